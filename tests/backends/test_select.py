"""Choosing a backend, and planning for one."""

import re
import shlex
from types import SimpleNamespace

import h5py
import pytest
from launch import ROOT, options_file, refused, run, slow
from mpi4py import MPI
from oracle import Oracle, assert_matches_oracle
from strategies import disordered

import slepc_mbl
from slepc_mbl.backends import select
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.cli.session import _Console
from slepc_mbl.machine.gpus import petsc_defaults
from slepc_mbl.machine.memory import Machine
from slepc_mbl.options.settings import settings_from
from slepc_mbl.options.sources import gather_options
from slepc_mbl.request import Request
from slepc_mbl.solvers.sizing import Pace
from slepc_mbl.tasks.eigenpairs import EigenpairTask

OBSTACLE = select.cuda_obstacle(through_petsc=True)
needs_gpu = [pytest.mark.gpu, pytest.mark.skipif(bool(OBSTACLE), reason=f"no GPU: {OBSTACLE}")]
without_gpu = pytest.mark.skipif(not OBSTACLE, reason="CUDA works here")


def test_pinned_copies_count_as_host_memory():
    on_host, on_device = (
        EigenpairTask(Request(device="cuda", basis_memory=place)).memory(disordered(26), 4)
        for place in ("host", "device")
    )
    assert on_device[0] >= on_host[0] and on_device[1] > 5 * on_host[1]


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


@pytest.mark.parametrize(
    ("through_petsc", "cupy", "gpus", "phrase"),
    [
        (True, True, 1, "run/setup --cuda"),
        (False, None, 1, "run/setup --gpu"),
        (False, True, None, "driver was found"),
        (False, True, 0, "sees no GPU"),
    ],
)
def test_each_obstacle_is_named(monkeypatch, through_petsc, cupy, gpus, phrase):
    build = SimpleNamespace(Sys=SimpleNamespace(hasExternalPackage=lambda _: False))
    monkeypatch.setattr(select, "PETSc", build)
    monkeypatch.setattr(select, "find_spec", lambda _: cupy)
    monkeypatch.setattr(select, "count_gpus", lambda: gpus)
    assert phrase in select.cuda_obstacle(through_petsc)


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


@pytest.mark.skipif(not select.cuda_obstacle(), reason="CUDA works here")
def test_any_failure_to_load_the_kernels_is_a_message_or_the_fallback(monkeypatch):
    """The real CuPy is loaded here, and finds no driver."""
    monkeypatch.setattr(select, "cuda_obstacle", lambda _: None)
    request, said = Request(solver="chebyshev", device="cuda"), []
    assert select.select_backend(request, True, MPI.COMM_SELF, said.append) is CPU
    with pytest.raises(ValueError, match=r"can't be loaded \(.*\).*pip install"):
        select.select_backend(request, False, MPI.COMM_SELF, said.append)
    assert len(said) == 1 and "Running on the CPU" in said[0]


def test_a_gpus_own_rates_choose_its_scheme():
    """A short chain's step is quicker than its launch, so the fewest steps win."""
    pace, chain = Pace(1e-9, 1e-11), disordered(14)
    on_cpu, on_gpu = (
        EigenpairTask(Request(solver="chebyshev", tol=1e-5, device=device)).forecast(chain, pace)
        for device in ("cpu", "cuda")
    )
    assert on_cpu.scheme.startswith("leapfrog") and on_gpu.scheme == "chebyshev, double"


@pytest.mark.parametrize(
    ("ranks_on_a_gpu", "chosen", "crews"), [(1, "", 4), (1, "4", 1), (4, "", 4)]
)
def test_a_sample_spans_gpus_only_if_asked(capsys, ranks_on_a_gpu, chosen, crews):
    words = f"{options_file('gpu-ensemble.opts')} -mbl_L 14 -mbl_dry_run"
    settings = settings_from(
        gather_options((words + f" -mbl_ranks_per_sample {chosen}" * bool(chosen)).split(), {})
    )
    console, machine = _Console(settings), Machine(4, 1e10, 1e10, 2**31 - 1, False, ranks_on_a_gpu)
    console.prepare(settings, EigenpairTask(settings.request), machine)
    assert [phase.crews for phase in console.phases] == [crews]
    assert ("ranks share one GPU" in capsys.readouterr().err) == (ranks_on_a_gpu > 1)
    assert (settings.request.solver, settings.request.basis_memory) == ("chebyshev", "device")
