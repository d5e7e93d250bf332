import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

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
    "oracle", "launch", "sweep", "numerics", "kernel_cases", "leapfrog_cases"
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
