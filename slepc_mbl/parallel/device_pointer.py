"""The thin calls that lend the memory of a PETSc CUDA Vec to our kernels."""

from __future__ import annotations

from petsc4py import PETSc


def acquire(vector: PETSc.Vec, mode: str) -> int:
    """The address. `mode` is "r", "w" or "rw"."""
    # Only debug builds of PETSc check the type; others would hand over a host pointer.
    if "cuda" not in vector.getType():
        raise TypeError(
            f"A CUDA operator was given a vector of type {vector.getType()}. "
            "Make vectors with the matrix's createVecs()."
        )
    return vector.getCUDAHandle(mode)


def restore(vector: PETSc.Vec, address: int, mode: str) -> None:
    vector.restoreCUDAHandle(address, mode)
