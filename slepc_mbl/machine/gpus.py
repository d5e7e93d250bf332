"""What must be known about GPUs before PETSc starts."""

from __future__ import annotations

import ctypes
import os

from mpi4py import MPI

_CUDA_ERROR_NO_DEVICE = 100


def count_gpus() -> int | None:
    """None without a working driver. Creates no context, so it commits to no GPU."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
    status, count = driver.cuInit(0), ctypes.c_int(0)
    if status == _CUDA_ERROR_NO_DEVICE:
        return 0
    return None if status or driver.cuDeviceGetCount(ctypes.byref(count)) else count.value


def mpi_is_gpu_aware() -> bool:
    if os.environ.get("MPICH_GPU_SUPPORT_ENABLED") == "1" or os.environ.get("MV2_USE_CUDA") == "1":
        return True
    query = getattr(ctypes.CDLL(MPI.__file__), "MPIX_Query_cuda_support", None)
    return query is not None and query() == 1


def petsc_defaults(node_rank: int, gpus: int | None) -> dict[str, str]:
    """Left alone, PETSc deals GPUs by world rank, and aborts where MPI is not GPU-aware."""
    if not gpus:
        return {}
    return {
        "device_select": str(node_rank % gpus),
        "use_gpu_aware_mpi": str(int(mpi_is_gpu_aware())),
    }
