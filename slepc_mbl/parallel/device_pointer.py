"""The thin calls that lend the memory of a PETSc CUDA Vec to Numba."""

from __future__ import annotations

from typing import Any

from numba import cuda
from petsc4py import PETSc


def acquire(vector: PETSc.Vec, mode: str) -> tuple[int, Any]:
    # Only debug builds of PETSc check the type; others would hand over a host pointer.
    if "cuda" not in vector.getType():
        raise TypeError(
            f"A CUDA operator was given a vector of type {vector.getType()}. "
            "Make vectors with the matrix's createVecs()."
        )
    handle = vector.getCUDAHandle(mode)
    description = {
        "version": 3,
        "shape": (vector.getLocalSize(),),
        "typestr": "<f8",
        "data": (handle, mode == "r"),
    }
    return handle, cuda.from_cuda_array_interface(description, sync=False)


def restore(vector: PETSc.Vec, handle: int, mode: str) -> None:
    vector.restoreCUDAHandle(handle, mode)
