"""PETSc's vectors on a GPU, whose memory our kernels borrow. Only the paper's method needs them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar

import cupy
import numpy as np
from petsc4py import PETSc

from slepc_mbl.backends.cuda import CudaBackend
from slepc_mbl.kernels.cuda.launch import Product
from slepc_mbl.kernels.updates import Step
from slepc_mbl.operators.base import Operator
from slepc_mbl.plugin.vectors import Vecs


@contextmanager
def borrowed(vector: PETSc.Vec, mode: str) -> Iterator[int]:
    """Its address, which must never be kept: BV and MINRES swap their vectors' arrays."""
    # Only debug builds of PETSc check the type; others would hand over a host pointer.
    if "cuda" not in vector.getType():
        raise TypeError(
            f"A CUDA operator was given a vector of type {vector.getType()}. "
            "Make vectors with the matrix's createVecs()."
        )
    address = vector.getCUDAHandle(mode)
    try:
        yield address
    finally:
        vector.restoreCUDAHandle(address, mode)


class CudaVecs(Vecs):
    name = vector_type = "cuda"

    def __init__(self) -> None:
        # PETSc works on the null stream, which keeps its kernels and ours in order, unless told to
        # take another.
        self._other_stream = any("stream" in name for name in PETSc.Options().getAll())

    def discard(self, vector: PETSc.Vec) -> None:
        """PETSc keeps its device memory in a pool."""

    def bind(self, operator: Operator) -> Product:
        product = Product(operator.cuda_matrix(), lanes=1)
        cupy.cuda.get_current_stream().synchronize()
        return product

    def multiply(
        self, kernel: Any, x: PETSc.Vec, halo: PETSc.Vec | None, out: PETSc.Vec, step: Step
    ) -> None:
        with ExitStack() as stack:
            own = stack.enter_context(borrowed(x, "r"))
            remote = own if halo is None else stack.enter_context(borrowed(halo, "r"))
            result = stack.enter_context(borrowed(out, "w"))
            if self._other_stream:
                cupy.cuda.runtime.deviceSynchronize()
                stack.callback(cupy.cuda.runtime.deviceSynchronize)
            with cupy.cuda.Stream.null:
                kernel((*map(np.uint64, (own, remote, result)), None), step)


class PetscGpu(CudaBackend):
    """The GPU that PETSc has chosen."""

    most_rows = 2**31 - 1
    _most_free: ClassVar[dict[str, float]] = {}

    def __init__(self) -> None:
        CudaVecs().zeros(PETSc.COMM_SELF, 1).destroy()  # that makes it the current one
        super().__init__(None)

    def free_bytes(self) -> float:
        """PETSc never gives an earlier sample's memory back, but uses it again."""
        seen = max(super().free_bytes(), self._most_free.get(self.identity, 0.0))
        self._most_free[self.identity] = seen
        return seen
