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
    chain = [
        ("model", "chain"),
        ("operators", "chain"),
        ("tasks", "eigenpairs"),
        ("cli", "session"),
    ]
    places = [order.index(name[:depth]) for name in chain]
    assert places == sorted(places)


@pytest.mark.parametrize(
    ("parts", "unseen"),
    [
        ("observables parallel backends solvers tasks ensemble storage analysis cli", "up_spins"),
        ("parallel backends plugin solvers", r"slepc_mbl\.(model\.(chain|bonds)|\w+\.chain)"),
        (
            "ensemble storage analysis",
            r"Eigenpair|Problem|slepc_mbl\.(observables|solvers\.dispatch)",
        ),
        ("model kernels observables options storage analysis", "import.*(PETSc|MPI)"),
    ],
    ids=["a basis", "an operator", "a task", "no PETSc"],
)
def test_each_part_sees_only_its_seam(parts, unseen):
    sources = {path: path.read_text() for path in PACKAGE.rglob("*.py")}
    seeing = {
        path.relative_to(PACKAGE) for path, text in sources.items() if re.search(unseen, text)
    }
    assert seeing and [path for path in seeing if path.parts[0] in parts.split()] == []


def test_docs_list_every_option_as_the_code_does():
    page = (ROOT / "docs" / "options.md").read_text()
    for option in OPTIONS.values():
        default = f"`{option.default}` " if option.default else ""
        assert f"| `-{option.name}` | {default}| {option.meaning} |" in page


def test_docs_link_to_files_that_exist_and_name_real_options():
    for page in (*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")):
        text = page.read_text()
        for link, anchor in re.findall(r'(?:\]\(|src=")([^)#"]*)#?([^)"]*)', text):
            target = page.parent / link if link else page
            assert target.exists(), (page.name, link)
            headings = re.findall("^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            anchors = (re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings)
            assert anchor in anchors, (page.name, link, anchor)
        assert {name.lower() for name in re.findall(r"(?<![\w-])-(mbl_\w+)", text)} <= set(OPTIONS)


def test_troubleshooting_quotes_messages_that_exist():
    source = " ".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    source = re.sub(r'"\s+f?"', "", source)  # texts that go on in the next line
    quotes = re.findall('"(.*?)"', (ROOT / "docs/troubleshooting.md").read_text())
    parts = [part.strip(" ,") for quote in quotes for part in quote.split("…")]
    assert len(parts) > 20 and [part for part in parts if part not in source] == []
