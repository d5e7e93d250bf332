"""The CUDA side of the kernel and vector interface."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from numba import cuda
from petsc4py import PETSc

from slepc_mbl.kernels.chain import cuda as kernels
from slepc_mbl.kernels.chain.tables import Tables
from slepc_mbl.kernels.step import Step
from slepc_mbl.kernels.stored import cuda as stored_kernels
from slepc_mbl.kernels.stored.groups import StoredTables
from slepc_mbl.parallel import device_pointer
from slepc_mbl.parallel.device import Device


class CudaDevice(Device):
    name = "cuda"
    vector_type = "cuda"

    def __init__(self) -> None:
        # Once PETSc has used its GPU, Numba adopts that context instead of taking GPU 0.
        self.zeros(PETSc.COMM_SELF, 1).destroy()
        cuda.current_context()
        # By default both libraries use the NULL stream, which keeps their work in order.
        self._separate_streams = os.environ.get(
            "NUMBA_CUDA_PER_THREAD_DEFAULT_STREAM", "0"
        ) != "0" or any("stream" in name for name in PETSc.Options().getAll())

    def bind(self, tables: Tables | StoredTables, lanes: int) -> Callable[..., None]:
        if isinstance(tables, StoredTables):
            return stored_kernels.bind(tables, lanes)
        return kernels.bind(tables, lanes)

    def launch(
        self,
        kernel: Callable[..., None],
        x: PETSc.Vec,
        halo: PETSc.Vec | None,
        out: PETSc.Vec,
        extra: PETSc.Vec | None,
        step: Step,
    ) -> None:
        with (
            self.borrow(x, "r") as own,
            self.borrow(out, "rw" if step.subtract else "w") as result,
            nullcontext(own) if halo is None else self.borrow(halo, "r") as remote,
            nullcontext(own) if extra is None else self.borrow(extra, "r") as addend,
        ):
            kernel(own, remote, result, addend, *step)

    def free_bytes(self) -> float:
        return cuda.current_context().get_memory_info().free

    @contextmanager
    def borrow(self, vector: PETSc.Vec, mode: str) -> Iterator[Any]:
        """`mode` is "r", "w" or "rw". Never keep the array: BV and MINRES swap their vectors'."""
        handle, array = device_pointer.acquire(vector, mode)
        try:
            self._order_streams()
            yield array
            self._order_streams()
        finally:
            device_pointer.restore(vector, handle, mode)

    def _order_streams(self) -> None:
        if self._separate_streams:
            cuda.synchronize()

    def copy_lane(self, block: PETSc.Vec, lane: int, vector: PETSc.Vec, into_block: bool) -> None:
        block_mode, vector_mode = ("rw", "r") if into_block else ("r", "w")
        with self.borrow(block, block_mode) as lanes, self.borrow(vector, vector_mode) as entries:
            if entries.size:
                kernels.copy_lane(lanes, lane, entries, into_block)
