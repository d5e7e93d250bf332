"""Start the product as a user would: in new processes, under a real mpirun, with a time-out."""

import os
import re
import shlex
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from slepc_mbl.machine.launcher import place_in_launch

ROOT = Path(__file__).parents[2]
HELPERS = [str(ROOT / "tests" / folder) for folder in ("support", "sweeps")]
RANK_SCRIPTS = ROOT / "tests" / "support" / "on_ranks"
TIMEOUT = 240
_OF_OUR_CALLS = re.compile(r"slepc_mbl/\S+\.py:\d+: \w+Warning")
_SHOWN = {"PYTHONWARNINGS": "default::DeprecationWarning"}
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # so that ranks keep to their worker's cores
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def options_file(name):
    return f"-options_file {shlex.quote(str(ROOT / 'options' / name))}"


@contextmanager
def started(arguments, ranks=1, env=None, launcher=(), **keywords):
    launcher = launcher or (["mpirun", "-n", str(ranks)] if ranks > 1 else [])
    search_path = os.pathsep.join([*HELPERS, os.environ.get("PYTHONPATH", "")])
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = subprocess.Popen(
        [*launcher, sys.executable, *arguments],
        env=os.environ | _OPEN_MPI | _SHOWN | {"PYTHONPATH": search_path} | (env or {}),
        text=True,
        **(streams | keywords),
    )
    try:
        yield process
    finally:
        kill(process)


def kill(process):
    """As a scheduler does at the wall-time limit: SIGKILL for every process of the job."""
    if process.poll() is None:
        family = psutil.Process(process.pid).children(recursive=True)
        for member in [*family, process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.communicate()
        wait_for(lambda: all(map(_has_ended, family)))


def rank_processes(job):
    family = psutil.Process(job.pid).children(recursive=True)
    return {
        place_in_launch(member.environ())[0]: member for member in family if not member.children()
    }


def _has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def python(arguments, ranks=1, status=0, **keywords):
    with started([str(argument) for argument in arguments], ranks, **keywords) as process:
        out, err = process.communicate(timeout=TIMEOUT)
    output = (out or "") + err
    assert process.returncode == status, output
    assert not _OF_OUR_CALLS.search(output), output
    return output


def on_ranks(script, ranks=1, *arguments, **keywords):
    scripts = [RANK_SCRIPTS / "aborting.py", RANK_SCRIPTS / script]
    return python([*scripts, *arguments], ranks, **keywords)


def run_arguments(options):
    return ["-m", "slepc_mbl.run", *shlex.split(options)]


def run(options, ranks=1, status=0, **keywords):
    output = python(run_arguments(options), ranks, status, **keywords)
    assert "Traceback" not in output and "PETSC ERROR" not in output, output
    return output


def refused(options, *phrases, ranks=1, status=2, **keywords):
    """One message, which holds all the phrases."""
    output = run(options, ranks, status, **keywords)
    (message,) = (line for line in output.splitlines() if line.startswith("Error: "))
    assert all(phrase in message for phrase in phrases), message


def wait_for(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
