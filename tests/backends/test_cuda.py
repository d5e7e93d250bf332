"""The CUDA path: on a real GPU if there is one, and always on the stand-in for CuPy."""

import re
import shlex
from contextlib import contextmanager
from operator import attrgetter

import numpy as np
import pytest
from launch import ROOT, kill, on_ranks, options_file, python, slow, started, wait_for
from oracle import Oracle, assert_matches_oracle

from slepc_mbl import load
from slepc_mbl.backends.select import cuda_obstacle

pytestmark = pytest.mark.petsc
COMMAND = [str(ROOT / "tests/support/gpu.py")]


def real(through_petsc=False):
    obstacle = cuda_obstacle(through_petsc)
    marks = pytest.mark.gpu, pytest.mark.skipif(bool(obstacle), reason=f"no GPU: {obstacle}")
    return pytest.param({"REAL_GPU": "1"}, id="gpu", marks=marks)


STAND_IN = pytest.param({}, id="stand-in")
on_both = pytest.mark.parametrize("env", [STAND_IN, real()])


@on_both
@pytest.mark.parametrize(
    ("ranks", "cases"),
    [
        (1, "products random_numbers"),
        (1, "leapfrogs"),
        slow(1, "beside_the_cpu"),
        slow(3, "products leapfrogs"),
    ],
)
def test_kernels_match_the_oracle(env, ranks, cases):
    assert "kernels match" in on_ranks("gpu_kernels.py", ranks, *cases.split(), env=env)


@on_both
@pytest.mark.parametrize(
    ("ranks", "cases"),
    [
        (1, "schemes quenches a_faulty_device"),
        slow(1, "sixteen_sites"),
        slow(1, "hard_windows observables users_matrices checkpoints"),
        slow(2, "sixteen_sites quenches"),
        slow(3, "sixteen_sites"),
        slow(3, "schemes observables quenches"),
        slow(3, "hard_windows checkpoints"),
    ],
)
def test_whole_samples_match_the_oracle(env, ranks, cases):
    assert "solvers match" in on_ranks("gpu_solvers.py", ranks, *cases.split(), env=env)


@on_both
@pytest.mark.parametrize(
    ("ranks", "cases"),
    [
        slow(1, "flux flux_quenches whole_spectra"),
        slow(1, "circuits circuit_quenches checkpoints"),
        slow(2, "flux circuits circuit_quenches"),
    ],
)
def test_own_physics_matches_the_oracle(env, ranks, cases):
    assert "all match" in on_ranks("physics.py", ranks, "cuda", *cases.split(), env=env)


@pytest.mark.parametrize("env", [STAND_IN, real(through_petsc=True)])
@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_the_papers_method_on_petscs_vectors(env, ranks):
    assert "solvers match" in on_ranks("gpu_solvers.py", ranks, "papers_method", env=env)


@pytest.mark.slow
def test_no_vector_visits_the_host():
    assert "solvers match" in on_ranks("gpu_solvers.py", 1, "traffic")


@pytest.mark.parametrize("ranks", [slow(1), slow(2)])
def test_the_planned_device_memory_is_an_upper_bound(ranks):
    assert "solvers match" in on_ranks("gpu_solvers.py", ranks, "memory")


def arguments(options):
    return [*COMMAND, *shlex.split(f"{options_file('gpu-ensemble.opts')} {options}")]


def run(options, ranks=1, status=0, **env):
    return python(arguments(options), ranks, status, env=env)


def results(path):
    return {(sample.L, sample.index): sample for sample in load(path)}


@on_both
@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_a_samples_result_is_the_same_beside_any_others(env, ranks):
    options = "-mbl_L 12 -eps_nev 6 -eps_tol 1e-9 -mbl_save_vectors"
    assert "each of 8 at once" in run(f"{options} -mbl_samples 30 -mbl_output a.h5", ranks, **env)
    run(f"{options} -mbl_samples 1 -mbl_output b.h5", **env)
    together, alone = results("a.h5"), results("b.h5")[12, 0]
    assert len(together) == 30 and np.array_equal(together[12, 0].vectors, alone.vectors)
    for sample in list(together.values())[::10]:
        assert_matches_oracle(sample, Oracle(sample.fields), 6)


FAILING = """
import gpu, runpy, cupy
from slepc_mbl.errors import ConvergenceError
from slepc_mbl.tasks import eigenpairs
measure, calls = eigenpairs.measure, iter(range(99))
def failing(*arguments):
    if next(calls) == 2:
        raise {}
    return measure(*arguments)
eigenpairs.measure = failing
try:
    runpy.run_module("slepc_mbl.run", run_name="__main__")
finally:
    streams = cupy.CARD.launched_on
    print("changes of stream:", sum(a is not b for a, b in zip(streams, streams[1:])))
"""


@pytest.mark.parametrize(
    ("error", "phrase", "stored"),
    [
        ("ConvergenceError('No luck.')", "No luck", 11),
        ("cupy.cuda.memory.OutOfMemoryError", "GPU ran out of memory", 11),
        slow("ZeroDivisionError", "unexpected fault", 7),
    ],
)
def test_a_sample_that_fails_takes_no_other_with_it(error, phrase, stored):
    options = arguments("-mbl_L 12 -eps_nev 6 -mbl_samples 12 -mbl_output a.h5")[1:]
    output = python(["-c", FAILING.format(error), *options], status=1)
    assert phrase in output and stored <= len(load("a.h5")) < 12
    if stored == 11:
        assert int(re.search(r"changes of stream: (\d+)", output)[1]) > 24


@pytest.mark.parametrize("ranks", [1, slow(2)])
def test_running_out_of_memory_is_clear_and_keeps_the_finished_samples(ranks):
    """Another program takes the memory after the plan was made."""
    options = f"-mbl_L 12,16 -mbl_output a.h5 -mbl_ranks_per_sample {ranks}"
    output = run(options, ranks, 1, STAND_IN_BYTES="1.2e7", STAND_IN_BOAST="1e10")
    assert "GPU ran out of memory" in output and "Traceback" not in output
    assert list(results("a.h5")) == [(12, 0)]


@pytest.mark.slow
def test_running_out_of_memory_keeps_the_checkpoint_for_the_cpu(tmp_path):
    options = "-mbl_L 16 -mbl_output a.h5 -mbl_checkpoint_minutes 0.002"
    with started(arguments(options)) as job:
        wait_for(lambda: list(tmp_path.rglob("*.state")))
        kill(job)
    assert "ran out of memory" in run(options, 1, 1, STAND_IN_BYTES="1e7", STAND_IN_BOAST="1e10")
    assert "goes on from its checkpoint" in run(f"{options} -mbl_device cpu")
    assert list(results("a.h5")) == [(16, 0)]


@pytest.mark.parametrize(
    ("options", "phrase"),
    [("-mbl_L 26", "It would fit with: 4 ranks"), ("-mbl_L 32", "kernels can count only")],
)
def test_a_sample_that_is_too_large_is_refused_before_it_starts(options, phrase):
    assert phrase in run(f"{options} -mbl_output a.h5", status=2, STAND_IN_BYTES="2.4e10")


@pytest.mark.slow
def test_ranks_that_share_a_gpu_divide_its_memory():
    options = "-mbl_L 22 -mbl_dry_run -mbl_ranks_per_sample 1"
    assert "share one GPU" not in run(options, 3, STAND_IN_BYTES="6e9")
    assert "each has 2.0 GB" in run(options, 3, 2, STAND_IN_BYTES="6e9", STAND_IN_GPUS="1")


@contextmanager
def real_cupy():
    cupy = pytest.importorskip("cupy")
    pytest.importorskip("cuda.pathfinder").load_nvidia_dynamic_lib("nvrtc")
    yield cupy


def test_the_stand_in_has_no_name_that_cupy_lacks():
    script = """
import gpu, cupy, inspect
def names(owner, path):
    for name, value in vars(owner).items():
        if not name.startswith("_") and getattr(value, "__name__", "") not in ("os", "numpy"):
            print(path + name)
            if name in "cuda linalg memory runtime Device Stream Graph ndarray RawKernel".split():
                names(value, f"{path}{name}.")
names(cupy, "")
"""
    own = r"CARD|SimpleNamespace|on_device|wrapped|^arrays|^kernels|^cuda\.OutOf"
    names = [name for name in python(["-c", script]).split() if not re.search(own, name)]
    with real_cupy() as cupy:
        assert len(names) > 50 and attrgetter(*names)(cupy)
