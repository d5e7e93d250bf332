"""The tree keeps its shape, and the docs keep up with it."""

import ast
import re
from graphlib import TopologicalSorter

from launch import ROOT, python

from slepc_mbl.options.table import OPTIONS

PACKAGE = ROOT / "slepc_mbl"


def test_importing_starts_neither_petsc_nor_mpi():
    script = "import sys, slepc_mbl; slepc_mbl.Chain([1, 2]); slepc_mbl.load; print(*sys.modules)"
    modules = set(python(["-c", script]).split())
    assert "slepc_mbl.storage.reader" in modules
    assert not modules & {"petsc4py", "slepc4py", "mpi4py"}


def test_imports_run_one_way_between_parts():
    imports = {}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("slepc_mbl."):
                imports.setdefault(part, set()).update({node.module.split(".")[1]} - {part})
    order = list(TopologicalSorter(imports).static_order())  # raises on a cycle
    assert order.index("model") < order.index("operators") < order.index("solvers")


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
