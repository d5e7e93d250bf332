"""The block solver's basis on a GPU: one device array, which has no copy on the host."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import cuda

from slepc_mbl.kernels.cuda import basis
from slepc_mbl.kernels.cuda.launch import Launches, span_of
from slepc_mbl.kernels.step import LANES
from slepc_mbl.parallel.blocks import Block
from slepc_mbl.parallel.columns import no_room_to_grow
from slepc_mbl.parallel.cuda_device import CudaDevice
from slepc_mbl.parallel.layout import Layout

_FEWEST_STRANDS, _MOST_STRANDS = 32, 8192  # a warp; and as many as one thread soon adds up


class CudaColumns:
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
        strands = _FEWEST_STRANDS * max(1, min(wanted, _MOST_STRANDS) // _FEWEST_STRANDS)
        partial, totals = cuda.device_array(strands * products), cuda.device_array(products)
        shape = (count, others.start, len(others), strands)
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
