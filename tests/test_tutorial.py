"""The tutorial's commands and script run as they are written, and give what it shows."""

import os
import re
import shlex
from pathlib import Path

import pytest
from launch import ROOT, python

PAGE = (ROOT / "docs/tutorial.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def numbers(line):
    return [float(each) for each in re.findall(r"(?<![\w^=])-?\d+\.?\d*", line)]


@pytest.mark.slow
def test_tutorial():
    os.symlink(ROOT / "options", "options")
    setting_up, *commands = blocks("sh")
    assert setting_up.split() == ["run/setup", "source", ".venv/bin/activate"]
    output = ""
    for command in commands:
        words = shlex.split(command.replace("\\\n", ""))
        start = words.index("python")
        output += python(words[start + 1 :], launcher=words[:start])
    (script,) = blocks("python")
    output += python(["-c", script])
    assert Path("analysis/twist.png").exists()

    shown = [line for block in blocks("text") for line in block.splitlines() if "+-" in line]
    printed = list(map(numbers, output.splitlines()))
    assert len(shown) > 5 and any("h_c1" in line for line in shown)
    for line in shown:
        assert pytest.approx(numbers(line), rel=0.02) in printed, line
