"""The manual's commands and scripts run as they are written, and print what it shows."""

import doctest
import os
import re
import sys
from importlib import import_module
from pathlib import Path

import pytest
from launch import ROOT, python, slow
from oracle import Oracle

import slepc_mbl

# These install, or need SLURM or a GPU, or are the tests and the benchmarks themselves.
ELSEWHERE = re.compile(r"run/(setup|tests|quickstart|benchmark)|conda|sbatch|gpu|FILE…|-mbl_L 24")
FRAGMENTS = re.compile(r"def xyz|eigsh\(A,")


def text_of(page):
    return (ROOT / ("README.md" if page == "README" else f"docs/{page}.md")).read_text()


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)


def numbers(line):
    return [float(each) for each in re.findall(r"(?<![\w^=])-?\d+\.?\d*(?:e-\d+)?", line)]


def shell(commands):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = {"PATH": path, "SLEPC_MBL_VENV": sys.prefix}
    return python([], launcher=["bash", "-ec", commands], env=env)


@pytest.mark.parametrize(
    "pages",
    [
        *map(
            slow, ("README file-format", "tutorial", "models", "observables", "circuits", "recipes")
        )
    ],
)
def test_a_page_prints_what_it_shows(pages):
    for folder in ("options", "docs", "run"):
        os.symlink(ROOT / folder, folder)
    os.symlink(sys.prefix, ".venv")
    found = [block for page in pages.split() for block in blocks(page)]
    output = "".join(shell(t) for kind, t in found if kind == "sh" and not ELSEWHERE.search(t))
    scripts = [text for kind, text in found if kind == "python" and not FRAGMENTS.search(text)]
    output += python(["-c", "\n".join(scripts)])
    printed = [*map(numbers, output.splitlines())]
    shown = [line for kind, text in found if kind == "text" for line in text.splitlines()]
    assert shown
    for line in filter(numbers, shown):
        assert pytest.approx(numbers(line), rel=0.02, abs=1e-9) in printed, (line, output)


def test_the_function_on_the_page_of_models_is_that_of_its_file():
    (shown,) = (text for _, text in blocks("models") if text.startswith("def xyz"))
    assert shown in (ROOT / "docs/xyz.py").read_text()


def test_the_recipe_for_quspins_basis():
    """With its site 0 as the highest bit, the chain is our own with its sites reversed."""
    exec(blocks("recipes")[0][1], names := {})
    sample, psi = names["sample"], names["psi"]
    mirrored = Oracle(sample.fields[::-1])
    assert names["states"].tolist() == mirrored.states[::-1].tolist()
    assert mirrored.matrix()[::-1, ::-1] @ psi == pytest.approx(psi * sample.energies, abs=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", slepc_mbl.__all__)
def test_each_public_name_has_an_example_that_holds(name):
    public = getattr(slepc_mbl, name)
    (test, *_) = doctest.DocTestFinder().find(
        public, globs=dict(vars(import_module(public.__module__)))
    )
    assert test.examples and not doctest.DocTestRunner().run(test).failed
