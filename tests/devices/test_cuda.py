import re
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from launch import ROOT, on_ranks, options_file, refused, run, slow
from mpi4py import MPI
from oracle import Oracle, assert_matches_oracle
from strategies import disordered, with_random_bonds

import slepc_mbl
from slepc_mbl.cli.session import _Console
from slepc_mbl.devices import cuda, select
from slepc_mbl.devices.cpu import CPU
from slepc_mbl.machine.gpus import petsc_defaults
from slepc_mbl.machine.memory import Machine
from slepc_mbl.operators.spins import operator_of
from slepc_mbl.options.settings import settings_from
from slepc_mbl.options.sources import gather_options
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.solvers.edges import edges_by_recurrence
from slepc_mbl.solvers.problem import Problem
from slepc_mbl.solvers.sizing import Pace
from slepc_mbl.tasks.eigenpairs import EigenpairTask

OBSTACLE = select.cuda_obstacle()
needs_gpu = [pytest.mark.gpu, pytest.mark.skipif(bool(OBSTACLE), reason=f"no GPU: {OBSTACLE}")]
without_gpu = pytest.mark.skipif(not OBSTACLE, reason="CUDA works here")
REAL = pytest.param({"REAL_GPU": "1"}, id="gpu", marks=needs_gpu)


@pytest.mark.parametrize("env", [pytest.param({"NUMBA_ENABLE_CUDASIM": "1"}, id="simulator"), REAL])
def test_kernels_match_oracle(env):
    assert "kernels match" in on_ranks("cuda_kernels.py", env=env)


@pytest.mark.petsc
@pytest.mark.parametrize("env", [pytest.param({}, id="stand-in", marks=without_gpu), REAL])
@pytest.mark.parametrize(
    ("ranks", "cases"),
    [
        (1, "leapfrog"),
        slow(1, "both_solvers a_growing_basis probes stored terms"),
        slow(1, "other_leapfrogs checkpoints"),
        slow(3, "both_solvers leapfrog"),
        slow(2, "other_leapfrogs"),
        slow(2, "checkpoints"),
        slow(1, "quenches"),
        slow(3, "quenches"),
    ],
)
def test_solvers_match_oracle_with_no_copy_in_hot_loops(env, ranks, cases):
    assert "solvers match" in on_ranks("cuda_solvers.py", ranks, *cases.split(), env=env)


@without_gpu
@pytest.mark.slow
def test_stand_in_catches_misuse():
    assert "all caught" in on_ranks("cuda_misuse.py")


@without_gpu
@pytest.mark.slow
def test_a_script_works_beside_an_older_linker():
    (older,) = Path(sys.prefix).glob("older-cuda/nvidia/nvjitlink/lib/libnvJitLink.so.12")
    assert "it ran" in on_ranks("cuda_script.py", 1, older)


@without_gpu
@pytest.mark.slow
def test_only_ranks_that_share_a_gpu_divide_its_memory():
    assert "it ran" in on_ranks("cuda_script.py", 3)


@pytest.mark.parametrize(
    "chain",
    [
        disordered(12),
        disordered(10, 0, delta=-1),
        disordered(11, 1e-7, delta=0),
        disordered(12, 100, boundary="open"),
        disordered(9, sz=3.5),
        with_random_bonds(11, extra=8)[0],
    ],
)
def test_three_vectors_find_the_edges(chain):
    operator = operator_of(chain, MPI.COMM_SELF)
    with Problem(operator, Request(), CPU, Meter()) as problem:
        found = edges_by_recurrence(problem, 1e-12 * operator.norm_bound)
    expected = Oracle.of(chain).levels()[[0, -1]]
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-12 * operator.norm_bound)


def test_pinned_copies_count_as_host_memory():
    on_host, on_device = (
        EigenpairTask(Request(device="cuda", basis_memory=place)).memory(disordered(26), 4)
        for place in ("host", "device")
    )
    assert on_device[0] == pytest.approx(on_host[0]) and on_device[1] > 5 * on_host[1]


def test_gpu_job_would_end_in_time_even_on_slow_cores():
    script = (
        (ROOT / "run/gpu.slurm")
        .read_text()
        .replace("\\\n", "")
        .replace("options/", f"{ROOT}/options/")
    )
    words = shlex.split(script.split("slepc_mbl.run")[-1])[:-1]
    settings = settings_from(gather_options(words, {}))
    hours, ranks = (int(re.search(rf"{name}=(\d+)", script)[1]) for name in ("time", "per-node"))
    (point,), xeon = settings.campaign.points, Pace(row=5e-9, flop=3e-11)
    each = EigenpairTask(settings.request).forecast(settings.campaign.model(point, 0), xeon).seconds
    assert 1.5 * each * settings.campaign.samples / ranks < 3600 * hours


def test_only_one_function_reads_a_vec_on_the_host():
    """The count of copies relies on it."""
    access = re.compile(r"getArray\b|\.array(_[rw])?\b(?!\()|getValues\(|setValues\(")
    sources = (ROOT / "slepc_mbl").rglob("*.py")
    assert [path.name for path in sources if access.search(path.read_text())] == ["cpu.py"]


@without_gpu
@pytest.mark.slow
def test_kernels_assemble_without_spills_or_atomics():
    assert "all assembled" in on_ranks("cuda_assembly.py")


def test_real_pointer_call_restores_in_its_mode_and_refuses_a_host_vector():
    calls = []
    vector = SimpleNamespace(
        getType=lambda: "mpicuda",
        getCUDAHandle=lambda mode: calls.append(mode) or 4096,
        restoreCUDAHandle=lambda *arguments: calls.append(arguments),
    )
    cuda.restore(vector, cuda.acquire(vector, "r"), "r")
    assert calls == ["r", (4096, "r")]
    vector.getType = lambda: "mpi"
    with pytest.raises(TypeError, match="createVecs"):
        cuda.acquire(vector, "r")


@pytest.mark.parametrize(
    ("in_petsc", "numba_cuda", "gpus", "phrase"),
    [
        (False, True, 1, "run/setup --cuda"),
        (True, None, 1, "numba-cuda is not installed"),
        (True, True, None, "driver was found"),
        (True, True, 0, "sees no GPU"),
    ],
)
def test_each_obstacle_is_named(monkeypatch, in_petsc, numba_cuda, gpus, phrase):
    build = SimpleNamespace(Sys=SimpleNamespace(hasExternalPackage=lambda _: in_petsc))
    monkeypatch.setattr(select, "PETSc", build)
    monkeypatch.setattr(select, "find_spec", lambda _: numba_cuda)
    monkeypatch.setattr(select, "count_gpus", lambda: gpus)
    assert phrase in select.cuda_obstacle()


def test_ranks_are_dealt_over_their_nodes_gpus(monkeypatch):
    assert [petsc_defaults(rank, 2)["device_select"] for rank in range(4)] == list("0101")
    assert petsc_defaults(0, None) == {}
    monkeypatch.setenv("MPICH_GPU_SUPPORT_ENABLED", "1")
    assert petsc_defaults(0, 1)["use_gpu_aware_mpi"] == "1"


def gpu_command(ranks, device):
    output = run(f"{options_file('gpu.opts')} -mbl_L 9 -eps_nev 4 -mbl_output a.h5", ranks)
    (sample,) = slepc_mbl.load("a.h5")
    assert_matches_oracle(sample, Oracle(sample.fields), 4)
    with h5py.File("a.h5") as file:
        assert file["runs/device"][0] == device.encode()
    return output


@without_gpu
@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_gpu_command_falls_back_and_says_so_once(ranks):
    assert gpu_command(ranks, "cpu").count("Running on the CPU") == 1
    refused(f"{options_file('gpu.opts')} -mbl_cpu_fallback false", "CUDA can't", ranks=ranks)


@pytest.mark.parametrize("ranks", [pytest.param(ranks, marks=needs_gpu) for ranks in (1, 2)])
def test_gpu_command_on_a_gpu(ranks):
    assert "Running on the CPU" not in gpu_command(ranks, "cuda")


@pytest.mark.parametrize("fallback", [False, True])
def test_any_failure_to_load_the_kernels_is_a_message_or_the_fallback(monkeypatch, fallback):
    def broken():
        raise AttributeError("module 'numpy' has no attribute 'row_stack'\nand much more")

    monkeypatch.setattr(select, "cuda_obstacle", lambda: None)
    monkeypatch.setattr(cuda, "CudaDevice", broken)
    said = []
    try:
        assert (
            select.select_device(Request(device="cuda"), fallback, MPI.COMM_SELF, said.append)
            is CPU
        )
    except ValueError as error:
        assert not fallback
        said.append(str(error))
    assert len(said) == 1 and re.search(r"row_stack'\).*pip install", said[0])


@pytest.mark.parametrize(
    ("ranks_on_a_gpu", "chosen", "groups"), [(1, "", 4), (1, "4", 1), (4, "", 4)]
)
def test_a_sample_spans_gpus_only_if_asked(capsys, ranks_on_a_gpu, chosen, groups):
    words = f"{options_file('gpu-ensemble.opts')} -mbl_L 14 -mbl_dry_run"
    settings = settings_from(
        gather_options((words + f" -mbl_ranks_per_sample {chosen}" * bool(chosen)).split(), {})
    )
    console, machine = _Console(settings), Machine(4, 1e10, 1e10, 2**31 - 1, False, ranks_on_a_gpu)
    console.prepare(settings, EigenpairTask(settings.request), machine)
    assert [phase.groups for phase in console.phases] == [groups]
    assert ("ranks share one GPU" in capsys.readouterr().err) == (ranks_on_a_gpu > 1)
    assert (settings.request.solver, settings.request.basis_memory) == ("chebyshev", "device")


def test_memory_in_petscs_pool_counts_as_free_for_the_next_sample(monkeypatch):
    monkeypatch.setattr(cuda, "_most_free", {})
    devices = (SimpleNamespace(identity="a", free_bytes=lambda free=free: free) for free in (9, 2))
    assert list(map(cuda.CudaDevice.usable_bytes, devices)) == [9, 9]
