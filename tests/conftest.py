import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A rank that waits for another gives way to it at once, but not to another worker's test.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker[2:]) % len(cores) :: workers])

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")
pytest.register_assert_rewrite(
    "oracle",
    "launch",
    "chain_sweep",
    "numerics",
    "kernel_cases",
    "leapfrog_cases",
    "own_physics",
    "circuit_sweep",
)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def petsc_options():
    """Sets PETSc options, from a command-line string, for one test."""
    from petsc4py import PETSc

    options = PETSc.Options()
    before = set(options.getAll())
    yield options.insertString
    for name in set(options.getAll()) - before:
        options.delValue(name)
