"""Blocks and waves that lie whole on one GPU."""

from __future__ import annotations

from collections.abc import Sequence

import cupy
import numpy as np

from slepc_mbl.arrays import Array
from slepc_mbl.kernels.cuda.launch import Graphs, MatrixKernel, Product, as_struct
from slepc_mbl.kernels.updates import Step, WaveStep
from slepc_mbl.operators.base import Operator
from slepc_mbl.parallel.blocks import Block, Blocks, Meter
from slepc_mbl.parallel.waves import EXTRA, EXTRA_SUMS, STATE, SUMS


class CudaBlocks(Blocks):
    def __init__(self, operator: Operator, meter: Meter, count: int, lanes: int) -> None:
        super().__init__(operator.layout, meter, lanes)
        self.work = [cupy.zeros(operator.layout.rows * lanes) for _ in range(count)]
        self._product, self._graphs = Product(operator.cuda_matrix(), lanes), Graphs()

    def step(self, x: Block, out: Block, step: Step, extra: Block = None) -> None:
        self._product((x, x, out, extra), step)
        self.meter.count(self.lanes)

    def recur(
        self,
        previous: Block,
        current: Block,
        step: Step,
        weights: Sequence[float],
        extra: Block = None,
    ) -> tuple[Block, Block]:
        turns = (current, current, previous, extra), (previous, previous, current, extra)

        def launch(number: int, weight_at: Array) -> None:
            self._product(turns[number % 2], step, weight_at)

        self._graphs.run((*map(id, turns[0]), step), launch, np.array(weights, float))
        self.meter.count(self.lanes * len(weights))
        return (current, previous) if len(weights) % 2 else (previous, current)

    def entries(self, block: Block) -> Array:
        return block

    def destroy(self) -> None:
        self.work.clear()
        del self._product, self._graphs


class CudaWaves:
    """Each part has the rows of half 0 and then those of half 1, with all waves in each row."""

    def __init__(self, operator: Operator, meter: Meter, step: WaveStep, count: int) -> None:
        self._meter, self._step, self._rows = meter, step, operator.layout.rows
        halves = operator.halves
        self.count, self.copies = count, 2 if halves is None else 1
        self.products_in_a_step = count * self.copies
        self._kernels, self._graphs = [], Graphs()
        for half, row in enumerate(step.halves):
            matrix = operator.cuda_matrix(None if halves is None else half).shifted(step.shift)
            extra = int(bool(row.extra_mass))
            kernel = MatrixKernel(matrix, "leapfrog", step.dtype, 2 * count, HAS_EXTRA=extra)
            self._kernels.append(kernel)
        second = self.copies * self._rows - matrix.rows
        self._spans = slice(second), slice(second, None)
        self._places = slice(None) if halves is None else cupy.asarray(_places(halves, second))
        types = {STATE: step.dtype, SUMS: np.dtype(float)}
        types |= {EXTRA: types[STATE], EXTRA_SUMS: types[SUMS]} if step.extra_states else {}
        shape = self.copies * self._rows, 2 * count
        self._parts = {part: cupy.zeros(shape, dtype) for part, dtype in types.items()}
        self._unrelaxed = cupy.zeros((second, 2 * count), step.dtype) if step.relaxed else None

    def _half(self, part: int, half: int) -> Array:
        return self._parts[part][self._spans[half]] if part in self._parts else None

    def _launch(self, number: int, weight_at: Array) -> None:
        step, half = self._step, number % 2
        other = self._unrelaxed if half and step.relaxed else self._half(STATE, 1 - half)
        row = np.array([*step.cycle[number % len(step.cycle)], step.centre], step.dtype)
        self._kernels[half](
            *(other, self._half(STATE, half), None if half else self._unrelaxed),
            *(self._half(part, half) for part in (SUMS, EXTRA, EXTRA_SUMS)),
            *(as_struct(row), weight_at),
        )

    def run(self, weights: np.ndarray) -> None:
        for part, sums in ((STATE, SUMS), (EXTRA, EXTRA_SUMS)) if weights[0] else ():
            if (total := self._half(sums, 1)) is not None:
                total += float(weights[0]) * self._half(part, 1).astype(float)
        self._graphs.run((), self._launch, weights[1:])
        self._meter.count((len(weights) - 1) * self.products_in_a_step)

    def get(self, part: int) -> Array:
        by_row = self._parts[part][self._places].reshape(self.copies, self._rows, self.count, 2)
        return by_row.transpose(2, 0, 3, 1).astype(float, order="C").reshape(-1, self._rows)

    def put(self, part: int, vectors: Array) -> None:
        by_wave = cupy.asarray(vectors).reshape(self.count, self.copies, 2, self._rows)
        by_row = by_wave.transpose(1, 3, 0, 2).astype(self._parts[part].dtype, order="C")
        self._parts[part][self._places] = by_row.reshape(-1, 2 * self.count)

    def clear_sums(self) -> None:
        for part in self._parts.keys() & {SUMS, EXTRA_SUMS}:
            self._parts[part].fill(0)

    def destroy(self) -> None:
        del self._parts, self._unrelaxed, self._places, self._kernels, self._graphs


def _places(halves: np.ndarray, second: int) -> np.ndarray:
    """Of each row, where half 1 begins at the place `second`."""
    earlier_ones = np.cumsum(halves) - halves
    return np.where(halves, second + earlier_ones, np.arange(len(halves)) - earlier_ones)
