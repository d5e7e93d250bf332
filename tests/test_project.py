"""The tree keeps its shape, and the docs keep up with it."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest
from launch import ROOT, python

from slepc_mbl.options.table import OPTIONS

PACKAGE = ROOT / "slepc_mbl"


def test_importing_starts_neither_petsc_nor_mpi():
    script = "import sys, slepc_mbl; slepc_mbl.Chain([1, 2]); slepc_mbl.load; print(*sys.modules)"
    modules = set(python(["-c", script]).split())
    assert "slepc_mbl.storage.reader" in modules
    assert not modules & {"petsc4py", "slepc4py", "mpi4py"}


@pytest.mark.parametrize("depth", [1, 2], ids=["parts", "modules"])
def test_imports_run_one_way(depth):
    imports = defaultdict(set)
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        importer = path.relative_to(PACKAGE).with_suffix("").parts[:depth]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("slepc_mbl."):
                names = (f"{node.module}.{alias.name}".split(".")[1:] for alias in node.names)
                imports[importer] |= {tuple(name[:depth]) for name in names} - {importer}
    order = list(TopologicalSorter(imports).static_order())  # raises on a cycle
    chain = [("model", "chain"), ("parallel", "chain_layout"), ("ensemble", "pipeline")]
    places = [order.index(name[:depth]) for name in chain]
    assert places == sorted(places)


def test_solvers_see_an_operator_and_never_a_chain():
    # The planner alone sizes the chain's tables, before there is an operator.
    sources = [path for path in (PACKAGE / "solvers").rglob("*.py") if path.stem != "planning"]
    chain_import = re.compile(r"^from slepc_mbl\.(model\.basis|\w+\.chain)", re.MULTILINE)
    assert len(sources) > 15
    assert [path.name for path in sources if chain_import.search(path.read_text())] == []


def test_docs_list_every_option_as_the_code_does():
    page = (ROOT / "docs" / "options.md").read_text()
    for option in OPTIONS.values():
        default = f"`{option.default}` " if option.default else ""
        assert f"| `-{option.name}` | {default}| {option.meaning} |" in page


def test_docs_link_to_files_that_exist_and_name_real_options():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        text = page.read_text()
        for link in re.findall(r"\]\(([^)#]+)", text):
            assert (page.parent / link).exists(), (page.name, link)
        assert {name.lower() for name in re.findall(r"(?<![\w-])-(mbl_\w+)", text)} <= set(OPTIONS)
