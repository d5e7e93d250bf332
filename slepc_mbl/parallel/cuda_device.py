"""The CUDA side of the kernel and vector interface."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import cuda
from petsc4py import PETSc

from slepc_mbl.kernels.chain import cuda as chain_kernels
from slepc_mbl.kernels.chain.tables import Tables
from slepc_mbl.kernels.cuda.launch import Launches, Span
from slepc_mbl.kernels.step import Step
from slepc_mbl.kernels.stored import cuda as stored_kernels
from slepc_mbl.kernels.stored.groups import StoredTables
from slepc_mbl.parallel import device_pointer
from slepc_mbl.parallel.device import Device

Loan = tuple[PETSc.Vec | None, str]


class _Borrowed:
    """A class, since a generator would cost as much time as the launch that it surrounds."""

    def __init__(self, loans: Sequence[Loan], separate_streams: bool) -> None:
        self._loans, self._separate_streams = loans, separate_streams
        self._held: list[tuple[PETSc.Vec, int, str]] = []

    def __enter__(self) -> list[Span]:
        spans: list[Span] = []
        try:
            for vector, mode in self._loans:
                if vector is None:
                    spans.append(spans[0])
                else:
                    address = device_pointer.acquire(vector, mode)
                    self._held.append((vector, address, mode))
                    spans.append((address, 8 * vector.getLocalSize()))
        except TypeError:
            self.__exit__()
            raise
        if self._separate_streams:
            cuda.synchronize()
        return spans

    def __exit__(self, *_error: object) -> None:
        if self._separate_streams:
            cuda.synchronize()
        for held in self._held:
            device_pointer.restore(*held)


class CudaDevice(Device):
    name = "cuda"
    vector_type = "cuda"
    pace = 20

    def __init__(self) -> None:
        # Once PETSc has used its GPU, Numba adopts that context instead of taking GPU 0.
        self.zeros(PETSc.COMM_SELF, 1).destroy()
        self._context = cuda.current_context()
        self.identity = self._context.device.uuid
        # By default both libraries use the NULL stream, which keeps their work in order.
        self._separate_streams = os.environ.get(
            "NUMBA_CUDA_PER_THREAD_DEFAULT_STREAM", "0"
        ) != "0" or any("stream" in name for name in PETSc.Options().getAll())

    def bind(self, tables: Tables | StoredTables, lanes: int) -> Launches:
        """With a slot for the even steps of a recurrence, and one for the odd steps."""
        if isinstance(tables, StoredTables):
            return Launches([stored_kernels.plan_step(tables, lanes)] * 2)
        return Launches([chain_kernels.plan_step(tables, lanes)] * 2)

    def borrow(self, *loans: Loan) -> _Borrowed:
        """Never keep the spans: BV and MINRES swap their vectors' arrays.

        The first vector stands in for any that is None.
        """
        return _Borrowed(loans, self._separate_streams)

    def launch(
        self,
        kernel: Any,
        x: PETSc.Vec,
        halo: PETSc.Vec | None,
        out: PETSc.Vec,
        extra: PETSc.Vec | None,
        step: Step,
    ) -> None:
        mode = "rw" if step.subtract else "w"
        with self.borrow((x, "r"), (halo, "r"), (out, mode), (extra, "r")) as spans:
            kernel(spans, step)

    def recur(
        self,
        kernel: Any,
        previous: PETSc.Vec,
        current: PETSc.Vec,
        extra: PETSc.Vec | None,
        step: Step,
        weights: Sequence[float],
    ) -> None:
        """A step for each weight, on two vectors in turn that need no halo."""
        with self.borrow((current, "rw"), (previous, "rw"), (extra, "r")) as (even, odd, addend):
            kernel.pack(0, (even, even, odd, addend), step)
            kernel.pack(1, (odd, odd, even, addend), step)
            kernel.run(np.arange(len(weights)) % 2, np.array(weights, float))

    def release(self) -> None:
        """Numba holds on to freed memory for a while, and PETSc can't ask for it."""
        self._context.deallocations.clear()

    def free_bytes(self) -> float:
        self.release()
        return self._context.get_memory_info().free
