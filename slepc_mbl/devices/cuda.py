"""The CUDA side of a device: its kernels borrow the memory of PETSc's vectors."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import cuda
from petsc4py import PETSc

from slepc_mbl.devices.cpu import Device, Stencil, VecBlocks, host_array
from slepc_mbl.kernels.cuda import basis
from slepc_mbl.kernels.cuda.launch import Launches, Span, span_of
from slepc_mbl.kernels.cuda.plan import DOUBLES
from slepc_mbl.kernels.updates import LANES, Step, WaveStep
from slepc_mbl.operators.base import Operator
from slepc_mbl.parallel.blocks import Block, Blocks, Meter
from slepc_mbl.parallel.columns import Columns, no_room_to_grow
from slepc_mbl.parallel.halo import Halo
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.parallel.waves import EXTRA, EXTRA_SUMS, STATE, SUMS, Waves

Loan = tuple[PETSc.Vec | None, str]
_WHOLE = -1  # a further part of a relaxed wave: half 0 as a whole step would leave it
_FEWEST_PARTS, _MOST_PARTS = 32, 8192  # of an inner product: a warp; and what one thread soon adds
_most_free: dict[str, float] = {}  # the bytes that this process has seen on each GPU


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
                    address = acquire(vector, mode)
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
            restore(*held)


class _CudaStencil(Stencil):
    device: CudaDevice

    def _bind(self, operator: Operator, lanes: int) -> Launches:
        """With a slot for the even steps of a recurrence, and one for the odd steps."""
        return Launches([operator.cuda_step(lanes)] * 2)

    def step(self, x: PETSc.Vec, out: PETSc.Vec, step: Step, extra: PETSc.Vec = None) -> None:
        halo, mode = self._halo and self._halo.fill(x), "rw" if step.subtract else "w"
        with self.device.borrow((x, "r"), (halo, "r"), (out, mode), (extra, "r")) as spans:
            self._kernel(spans, step)

    def steps(
        self, x: PETSc.Vec, out: PETSc.Vec, step: Step, weights: Sequence[float], extra: PETSc.Vec
    ) -> None:
        """A step for each weight, on two vectors in turn that need no halo."""
        kernel: Any = self._kernel
        with self.device.borrow((x, "rw"), (out, "rw"), (extra, "r")) as (even, odd, addend):
            kernel.pack(0, (even, even, odd, addend), step)
            kernel.pack(1, (odd, odd, even, addend), step)
            kernel.run(np.arange(len(weights)) % 2, np.array(weights, float))


class _CudaBlocks(VecBlocks):
    _stencil: _CudaStencil

    def recur(
        self,
        previous: PETSc.Vec,
        current: PETSc.Vec,
        step: Step,
        weights: Sequence[float],
        extra: PETSc.Vec = None,
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        if self.layout.comm.size > 1:
            return super().recur(previous, current, step, weights, extra)
        self._stencil.steps(current, previous, step, weights, extra)
        self.meter.count(self._lanes * len(weights))
        return (current, previous) if len(weights) % 2 else (previous, current)


class CudaWaves:
    """All ranks form one team. A row of a vector has the waves and their copies side by side."""

    def __init__(
        self, operator: Operator, device: CudaDevice, meter: Meter, step: WaveStep, count: int
    ) -> None:
        layout, leapfrog = operator.layout, operator.cuda_waves(step, count)
        self._device, self._meter, self._places = device, meter, leapfrog.places
        # A slot for each step of the cycle, and a last one that only adds half 1 to the sums.
        self._scalars = [
            (True, step.relaxed and slot % 2 == 0, row.relaxation, 0.0)
            for slot, row in enumerate(step.cycle)
        ] + [(False, False, 1.0, 0.0)]
        self._halves = [0, 1] * len(step.relaxations) + [1]
        self._launches = Launches([leapfrog.plans[half] for half in self._halves])
        self._sources = STATE, _WHOLE if step.relaxed else STATE  # what each half reads
        self.count, self._lanes = leapfrog.waves, leapfrog.waves * leapfrog.copies
        self._types = dict.fromkeys(self._sources, step.dtype) | {SUMS: DOUBLES}
        self._types |= {EXTRA: step.dtype, EXTRA_SUMS: DOUBLES} if step.extra_states else {}
        self._parts = {
            part: device.zeros(layout.comm, layout.rows, self._lanes * dtype.itemsize // 4)
            for part, dtype in self._types.items()
        }
        self._halos, self._remote = [], None
        if layout.comm.size > 1:
            state, size = self._parts[STATE], max(1, operator.halo()[0])
            self._remote = device.zeros(PETSc.COMM_SELF, size, state.getBlockSize())
            self._halos = [Halo(state, self._remote, reads) for reads in leapfrog.reads]

    def _launch(self, order: np.ndarray, weights: np.ndarray) -> None:
        parts = STATE, EXTRA, SUMS, EXTRA_SUMS, _WHOLE
        loans = [(self._parts.get(part), "rw") for part in parts]
        with self._device.borrow(*loans, (self._remote, "r")) as (*spans, remote):
            for slot in set(order[: len(self._halves)].tolist()):
                source = spans[parts.index(self._sources[self._halves[slot]])]
                halo = remote if self._halos else source
                self._launches.pack(slot, (source, halo, *spans), self._scalars[slot])
            self._launches.run(order, weights)

    def run(self, weights: np.ndarray) -> None:
        steps, skipped, cycle = len(weights) - 1, int(not weights[0]), len(self._halves) - 1
        order, weights = np.append(cycle, np.arange(steps) % cycle)[skipped:], weights[skipped:]
        if self._halos:
            for slot, weight in zip(order[:, None], weights[:, None], strict=True):
                half = self._halves[slot[0]]
                self._halos[half].fill(self._parts[self._sources[half]])
                self._launch(slot, weight)
        else:
            self._launch(order, weights)
        self._meter.count(steps * self._lanes)

    def _by_row(self, part: int, mode: str) -> np.ndarray:
        entries = host_array(self._parts[part], mode).view(self._types[part])
        return entries.reshape(-1, 2 * self._lanes)

    def get(self, part: int) -> np.ndarray:
        return self._by_row(part, "r").take(self._places, 0).T.astype(float, "C")

    def put(self, part: int, vectors: np.ndarray) -> None:
        self._by_row(part, "w")[self._places] = vectors.T

    def clear_sums(self) -> None:
        for part in self._parts.keys() & {SUMS, EXTRA_SUMS}:
            self._parts[part].set(0)

    def destroy(self) -> None:
        for owned in (*self._halos, *self._parts.values()):
            owned.destroy()
        if self._remote is not None:
            self._remote.destroy()


class _CudaColumns:
    """One device array, which has no copy on the host."""

    def __init__(self, layout: Layout, device: CudaDevice, capacity: int) -> None:
        self._layout, self._device, self._capacity = layout, device, capacity
        self._move, self._multiply, self._add, self._combine = (
            Launches([plan]) for plan in basis.plans(layout.rows)
        )
        self._array = self._allocate(capacity)

    def _allocate(self, columns: int) -> Any:
        return cuda.device_array(max(1, columns * self._layout.rows))

    def _part(self, first: int, count: int) -> Any:
        return self._array[first * self._layout.rows : (first + count) * self._layout.rows]

    def _reserve(self, count: int) -> None:
        held = self._capacity
        if count <= held:
            return
        capacity = count + held // 2
        fits = 8 * capacity * self._layout.rows <= self._device.free_bytes()
        if not all(self._layout.comm.allgather(fits)):
            raise no_room_to_grow(held)
        old, self._array, self._capacity = self._array, self._allocate(capacity), capacity
        self._array[: old.size].copy_to_device(old)

    def put(self, first: int, block: Block) -> None:
        self._reserve(first + LANES)
        with self._device.borrow((block, "r")) as (lanes,):
            self._move((span_of(self._array), lanes), (first, False))

    def get(self, first: int, block: Block) -> None:
        with self._device.borrow((block, "w")) as (lanes,):
            self._move((span_of(self._array), lanes), (first, True))

    def inner(self, count: int, others: range) -> np.ndarray:
        products = count * len(others)
        wanted = min(LANES * basis.THREADS_TO_FILL_A_GPU // products, self._layout.rows)
        parts = _FEWEST_PARTS * max(1, min(wanted, _MOST_PARTS) // _FEWEST_PARTS)
        partial, totals = cuda.device_array(parts * products), cuda.device_array(products)
        shape = (count, others.start, len(others), parts)
        self._multiply((span_of(self._array), span_of(partial)), shape)
        self._add((span_of(partial), span_of(totals)), ())
        return self._layout.sum(totals.copy_to_host().reshape(count, -1))

    def combine(self, first: int, coefficients: np.ndarray) -> None:
        """Results that would overwrite their inputs go to spare columns first."""
        inputs, outputs = coefficients.shape
        spare = first if first >= inputs else max(inputs, first + outputs)
        self._reserve(spare + outputs)
        weights = cuda.to_device(np.pad(coefficients, ((0, 0), (0, -outputs % LANES))).ravel())
        self._combine((span_of(self._array), span_of(weights)), (inputs, outputs, spare))
        if spare != first and self._layout.rows:
            self._part(first, outputs).copy_to_device(self._part(spare, outputs))

    def on_host(self, columns: range) -> np.ndarray:
        vectors = np.empty((len(columns), self._layout.rows))
        if vectors.size:
            self._part(columns.start, len(columns)).copy_to_host(vectors.ravel())
        return vectors

    def destroy(self) -> None:
        self._array = None
        self._device.release()


class CudaDevice(Device):
    name = "cuda"
    vector_type = "cuda"
    speed = 20

    def __init__(self) -> None:
        # Once PETSc has used its GPU, Numba adopts that context instead of taking GPU 0.
        self.zeros(PETSc.COMM_SELF, 1).destroy()
        self._context = cuda.current_context()
        self.identity = self._context.device.uuid
        # By default both libraries use the NULL stream, which keeps their work in order.
        self._separate_streams = os.environ.get(
            "NUMBA_CUDA_PER_THREAD_DEFAULT_STREAM", "0"
        ) != "0" or any("stream" in name for name in PETSc.Options().getAll())
        Launches(basis.plans(1)[:1])  # what keeps kernels from loading shows before any work

    def borrow(self, *loans: Loan) -> _Borrowed:
        """Never keep the spans: BV and MINRES swap their vectors' arrays.

        The first vector stands in for any that is None.
        """
        return _Borrowed(loans, self._separate_streams)

    def release(self) -> None:
        """Numba holds on to freed memory for a while, and PETSc can't ask for it."""
        self._context.deallocations.clear()

    def free_bytes(self) -> float:
        self.release()
        return self._context.get_memory_info().free

    def usable_bytes(self) -> float:
        """PETSc keeps an earlier sample's memory in a pool, so that reads as taken, but is not."""
        _most_free[self.identity] = max(self.free_bytes(), _most_free.get(self.identity, 0.0))
        return _most_free[self.identity]

    def discard(self, vector: PETSc.Vec) -> None:
        """PETSc keeps its device memory in a pool."""

    def stencil(self, operator: Operator, lanes: int) -> Stencil:
        return _CudaStencil(operator, self, lanes)

    def blocks(
        self, operator: Operator, meter: Meter, count: int, in_teams: bool, lanes: int = LANES
    ) -> Blocks:
        return _CudaBlocks(operator, meter, self, count, lanes)

    def waves(
        self, operator: Operator, meter: Meter, step: WaveStep, count: int, exactly: bool
    ) -> Waves:
        return CudaWaves(operator, self, meter, step, count)

    def columns(self, blocks: Blocks, capacity: int) -> Columns:
        return _CudaColumns(blocks.layout, self, capacity)
