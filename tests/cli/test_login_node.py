"""A CUDA build of PETSc, on a node that has the toolkit but no driver. Tools here are mocks."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from launch import ROOT, TIMEOUT, options_file, python, refused, slow

NO_DRIVER = "libcuda.so.1: cannot open shared object file: No such file or directory"
TOOLS = {
    "nvcc": """case "$*" in
        --list-gpu-code) printf 'sm_75\\nsm_80\\nsm_86\\nsm_90\\n' ;;
        --dryrun*) echo "LIBRARIES= \\"-L$HOME/stubs\\"" >&2 ;;
        *"-l$LACKING") exit 1 ;;
    esac""",
    "python": f"""case "$*" in
        "-m venv"*)
            mkdir -p "$3/bin"; cp "$0" "$3/bin/python"; echo "VIRTUAL_ENV=$3" >"$3/bin/activate" ;;
        -Ic*) [ -e elsewhere ] || echo {ROOT}/slepc_mbl/__init__.py ;;
        *"index versions"*) echo "slepc4py (3.26.0)" ;;
        *" wheel -q"*) echo "$PETSC_CONFIGURE_OPTIONS" $(ls "${{LD_LIBRARY_PATH##*:}}") >>builds ;;
        "-m pip"*) echo "$*" >>installs ;;
        *) exec {sys.executable} "$@" ;;
    esac""",
    "nvidia-smi": "exit 9",
    "dpkg-query": "printf installed",
    **dict.fromkeys(("apt-get", "mpicc", "mpicxx"), ""),
}


@pytest.fixture
def unloadable_petsc():
    files = {
        "__init__.py": "",
        "PETSc.py": f"raise ImportError({NO_DRIVER!r})",
        "lib.py": "def ImportPETSc():\n    from petsc4py import PETSc",
    }
    Path("site/petsc4py").mkdir(parents=True)
    for name, text in files.items():
        Path("site/petsc4py", name).write_text(text)
    return {"PYTHONPATH": str(Path("site").absolute())}


def set_up(env, lacking="nothing", options=("--cuda",)):
    here = Path.cwd()
    for folder in ("tools", "stubs"):
        Path(folder).mkdir(exist_ok=True)
    Path("stubs/libcuda.so").touch()
    for name, text in TOOLS.items():
        Path("tools", name).write_text(f"#!/bin/sh\n{text}\n")
        Path("tools", name).chmod(0o755)
    env = env | {"PATH": f"{here}/tools:{os.defpath}", "HOME": str(here), "LACKING": lacking}
    env |= {"PYTHON": f"{here}/tools/python", "SLEPC_MBL_VENV": f"{here}/venv"}
    Path("old-bash").write_text("enable -n mapfile readarray; BASH_COMPAT=3.2")
    command, env["BASH_ENV"] = [ROOT / "run/setup", *options], f"{here}/old-bash"
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=TIMEOUT)


def test_setup_finishes_there(unloadable_petsc):
    ended = set_up(unloadable_petsc)
    assert ended.returncode == 0 and "ready" in ended.stderr, ended.stderr
    assert "no NVIDIA driver" in ended.stdout
    builds = Path("builds").read_text().splitlines()
    assert len(builds) == 4
    assert all("--with-cuda-arch=80,90" in line and "libcuda.so.1" in line for line in builds)


def test_setup_names_a_missing_part_before_it_builds(unloadable_petsc):
    ended = set_up(unloadable_petsc, lacking="cusolver")
    assert ended.returncode == 2 and "cusolverDn.h" in ended.stderr and "cublas" not in ended.stderr
    assert not Path("builds").exists() and not Path("venv").exists()


@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_a_run_there_gets_one_message(unloadable_petsc, ranks):
    phrases = ("lacks libcuda.so.1", "Run on a GPU node")
    refused(options_file("gpu.opts"), *phrases, ranks=ranks, env=unloadable_petsc)


def test_a_script_there_gets_it_too(unloadable_petsc):
    script = ["-c", "import slepc_mbl; slepc_mbl.solve"]
    assert "Run on a GPU node" in python(script, status=1, env=unloadable_petsc).splitlines()[-1]


def test_after_setup_the_commands_for_a_gpu_node_install_nothing(unloadable_petsc):
    set_up(unloadable_petsc)
    before = Path("installs").read_text()
    for extras in ("test", "benchmark", "cuda,test"):
        assert set_up(unloadable_petsc, options=("--with", extras)).returncode == 0
    assert Path("installs").read_text() == before
    set_up(unloadable_petsc, options=("--with", "lint"))
    assert Path("installs").read_text() != before


def test_setup_repairs_an_environment_of_another_checkout(unloadable_petsc):
    def installs():
        assert set_up(unloadable_petsc, options=()).returncode == 0
        return Path("installs").read_text().count(f"-e {ROOT}")

    set_up(unloadable_petsc)
    assert installs() == 1
    Path("elsewhere").touch()
    assert installs() == 2
    Path("elsewhere").unlink()
    Path("venv/bin/activate").write_text("VIRTUAL_ENV=/")
    assert installs() == 3 and installs() == 3
    assert Path("venv/route").read_text() == "cuda\n"


def test_the_scripts_use_nothing_that_bash_3_lacks():
    newer = r"mapfile|readarray|declare -A|local -[An]|\[-1\]|,,\}|\^\^\}|\|&|&>>|;;&|\[\[ -v "
    scripts = [each for each in (ROOT / "run").iterdir() if each.is_file()]
    assert [each.name for each in scripts if re.search(newer, each.read_text())] == []
