import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import pytest
from launch import ROOT, on_ranks, options_file, refused, run, slow
from oracle import Oracle, assert_matches_oracle

import slepc_mbl
from slepc_mbl.machine.gpus import petsc_defaults
from slepc_mbl.parallel import select

OBSTACLE = select.cuda_obstacle()
SIMULATOR = {"NUMBA_ENABLE_CUDASIM": "1"}
needs_gpu = [pytest.mark.gpu, pytest.mark.skipif(bool(OBSTACLE), reason=f"no GPU: {OBSTACLE}")]
without_gpu = pytest.mark.skipif(not OBSTACLE, reason="CUDA works here")
simulated_and_real = pytest.mark.parametrize(
    "env", [pytest.param(SIMULATOR, id="simulator"), pytest.param({}, id="gpu", marks=needs_gpu)]
)


@simulated_and_real
def test_kernels_match_oracle(env):
    assert "kernels match" in on_ranks("cuda_kernels.py", env=env)


@pytest.mark.petsc
@simulated_and_real
@pytest.mark.parametrize("ranks", [1, slow(2)])
def test_solvers_match_cpu_with_no_copy_in_hot_loops(env, ranks):
    env = env | {"PETSC_OPTIONS": "-use_gpu_aware_mpi 0"}
    assert "solvers match" in on_ranks("cuda_solvers.py", ranks, env=env)


def test_stand_in_catches_misuse():
    assert "all caught" in on_ranks("cuda_misuse.py", env=SIMULATOR)


def test_only_one_function_reads_a_vec_on_the_host():
    """The count of copies relies on it."""
    access = re.compile(r"getArray\b|\.array(_[rw])?\b(?!\()|getValues\(|setValues\(")
    sources = (ROOT / "slepc_mbl").rglob("*.py")
    assert [path.name for path in sources if access.search(path.read_text())] == ["device.py"]


@pytest.mark.parametrize("capability", [(7, 0), (8, 0), (9, 0)])
def test_kernels_assemble_without_spills_or_atomics(capability):
    from numba import boolean, cuda, float64, int64, uint8, uint32

    from slepc_mbl.kernels.chain import cuda as kernels
    from slepc_mbl.kernels.stored import cuda as stored

    vector = float64[::1]
    tables = (int64[:, ::1], vector, int64[::1], int64[::1], float64[:, ::1], int64, boolean)
    step = (*tables, vector, vector, vector, vector, float64, float64, boolean, float64)
    signatures = dict.fromkeys(kernels.STEP_KERNELS.values(), step)
    groups = (int64[:, ::1], uint32[::1], uint8[::1], uint32[:, ::1], uint8[:, ::1], vector, vector)
    signatures |= dict.fromkeys(stored.STEP_KERNELS.values(), (*groups, *step[len(tables) :]))
    signatures[kernels.lane_kernel] = (vector, int64, vector, boolean)
    # The wheel's ptxas: CUDA 13 no longer assembles for the V100.
    assembler = next(p for d in sys.path for p in Path(d).glob("nvidia/cuda_nvcc/bin/ptxas"))
    for kernel, signature in signatures.items():
        ptx, _ = cuda.compile_ptx(kernel.py_func, signature, cc=capability)
        assert ".entry" in ptx and not re.search(r"\b(atom|red)\.", ptx)
        assert not re.search(r"\b(mul|mad)\.lo\.[su]32", ptx)  # no 32-bit index arithmetic
        Path("kernel.ptx").write_text(ptx)
        command = [assembler, "-v", "-arch=sm_{}{}".format(*capability), "kernel.ptx"]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, report


def test_real_pointer_call_describes_the_vector_and_restores_in_its_mode(monkeypatch):
    from slepc_mbl.parallel import device_pointer

    calls = []
    vector = SimpleNamespace(
        getType=lambda: "mpicuda",
        getLocalSize=lambda: 7,
        getCUDAHandle=lambda mode: calls.append(mode) or 4096,
        restoreCUDAHandle=lambda *arguments: calls.append(arguments),
    )
    monkeypatch.setattr(device_pointer.cuda, "from_cuda_array_interface", lambda found, sync: found)
    handle, description = device_pointer.acquire(vector, "r")
    device_pointer.restore(vector, handle, "r")
    assert description == {"version": 3, "shape": (7,), "typestr": "<f8", "data": (4096, True)}
    assert calls == ["r", (4096, "r")]
    vector.getType = lambda: "mpi"
    with pytest.raises(TypeError, match="createVecs"):
        device_pointer.acquire(vector, "r")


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
