"""The manual's commands and scripts run as they are written, and give what it shows."""

import os
import re
import shlex
from pathlib import Path

import pytest
from launch import ROOT, python

pytestmark = pytest.mark.slow


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)


def numbers(line):
    return [float(each) for each in re.findall(r"(?<![\w^=])-?\d+\.?\d*", line)]


def assert_commands_print_what_is_shown(page, commands):
    for folder in ("options", "docs"):
        os.symlink(ROOT / folder, folder)
    output = ""
    for command in filter(None, "".join(commands).replace("\\\n", "").splitlines()):
        words = shlex.split(command)
        start = words.index("python")
        output += python(words[start + 1 :], launcher=words[:start])
    shown = [line for block in blocks(page, "text") for line in block.splitlines() if "+-" in line]
    printed = list(map(numbers, output.splitlines()))
    assert any("h_c1" in line for line in shown)
    for line in shown:
        assert pytest.approx(numbers(line), rel=0.02) in printed, line


def test_tutorial():
    page = (ROOT / "docs/tutorial.md").read_text()
    setting_up, *commands = blocks(page, "sh")
    assert setting_up.split() == ["run/setup", "source", ".venv/bin/activate"]
    assert_commands_print_what_is_shown(page, commands)
    for script in blocks(page, "python"):
        python(["-c", script])
    assert Path("analysis/twist.png").exists() and Path("quench/entropy_in_time.png").exists()


def test_a_users_function_leads_to_a_crossing():
    page = (ROOT / "docs/models.md").read_text().split("### Your own function")[1].split("\n#")[0]
    assert blocks(page, "python")[0] in (ROOT / "docs/xyz.py").read_text()
    assert_commands_print_what_is_shown(page, blocks(page, "sh"))
