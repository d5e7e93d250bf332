"""The leapfrog's waves on GPUs. All ranks form one team.

A state lives in a PETSc Vec, so that PETSc's scatter fetches its halo. In single precision, each of
the Vec's doubles holds the bits of one complex number, and PETSc only ever copies or zeroes them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from slepc_mbl.kernels.chain.cuda import SortedSegments
from slepc_mbl.kernels.cuda.launch import Launches
from slepc_mbl.kernels.cuda.plan import DOUBLES, Plan
from slepc_mbl.kernels.leapfrog import Coefficients
from slepc_mbl.kernels.stored.cuda import plan_leapfrog
from slepc_mbl.parallel.chain_layout import ChainLayout
from slepc_mbl.parallel.cuda_device import CudaDevice
from slepc_mbl.parallel.device import host_array
from slepc_mbl.parallel.ghosts import Ghosts
from slepc_mbl.parallel.halo import Halo, HaloMap
from slepc_mbl.parallel.layout import MatrixLayout
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.stored_layout import StoredLayout
from slepc_mbl.parallel.waves import weights_by_half

_SUM_HALF_1 = 2  # the slot that only adds to the sums; those before it update the halves


class HalfSteps(NamedTuple):
    """How one rank steps its rows of a matrix."""

    layout: MatrixLayout
    waves: int
    dtype: np.dtype
    has_extra: bool
    plans: list[Plan]  # for each half
    reads: list[HaloMap]  # for each half
    places: np.ndarray  # of our rows in a state


def chain_steps(
    layout: ChainLayout, shift: float, rows: Sequence[Coefficients], dtype: np.dtype, waves: int
) -> HalfSteps:
    segments, tables = SortedSegments(layout.links), layout.tables()
    plans = [
        segments.plan_leapfrog(tables, half, shift, rows[half], waves, dtype) for half in (0, 1)
    ]
    sources, places = layout.halo_map()
    moves, halves = segments.describe(sources)
    reads = [((sources + moves)[halves != h], (places + moves)[halves != h]) for h in (0, 1)]
    own = np.arange(layout.rows)
    own += segments.describe(layout.first_row + own)[0]
    return HalfSteps(layout, waves, dtype, bool(rows[0].extra_mass), plans, reads, own)


def stored_steps(
    layout: StoredLayout,
    halves: np.ndarray,
    shift: float,
    rows: Sequence[Coefficients],
    dtype: np.dtype,
    waves: int,
) -> HalfSteps:
    """Collective."""
    tables, (sources, places) = layout.tables(), layout.halo_map()
    plans = [
        plan_leapfrog(tables, np.flatnonzero(halves == half), shift, rows[half], waves, dtype)
        for half in (0, 1)
    ]
    ghosts = Ghosts(layout, sources)
    of_sources = ghosts.extended(halves)[ghosts.places(sources)]
    reads = [(sources[of_sources != half], places[of_sources != half]) for half in (0, 1)]
    own = np.arange(layout.rows)
    return HalfSteps(layout, waves, dtype, bool(rows[0].extra_mass), plans, reads, own)


class CudaWaves:
    def __init__(self, steps: HalfSteps, device: CudaDevice, meter: Meter) -> None:
        self._steps, self._device, self._meter, self.count = steps, device, meter, steps.waves
        layout, lanes = steps.layout, 2 * steps.waves * steps.dtype.itemsize // DOUBLES.itemsize
        self._launches = Launches([*steps.plans, steps.plans[1]])
        self._halo = Halo(layout, device, lanes, steps.reads) if layout.comm.size > 1 else None
        kinds = range(1 + steps.has_extra)  # the vector, and the extra state
        self._states = [device.zeros(layout.comm, layout.rows, lanes) for _ in kinds]
        self._sums = [device.zeros(layout.comm, layout.rows, 2 * self.count) for _ in kinds]
        self._summing = False

    def _by_row(self, vector: PETSc.Vec, dtype: np.dtype, mode: str) -> np.ndarray:
        return host_array(vector, mode).view(dtype).reshape(-1, 2 * self.count)

    def _download(self, vector: PETSc.Vec, dtype: np.dtype = DOUBLES) -> np.ndarray:
        return self._by_row(vector, dtype, "r").take(self._steps.places, 0).T.astype(float, "C")

    def _upload(self, vector: PETSc.Vec, values: np.ndarray, dtype: np.dtype = DOUBLES) -> None:
        self._by_row(vector, dtype, "w")[self._steps.places] = values.T

    def _launch(self, order: np.ndarray, weights: np.ndarray, halo: PETSc.Vec | None) -> None:
        (state, *extra), (sums, *extra_sums) = self._states, self._sums
        vectors = (state, *(extra or [None]), sums, *(extra_sums or [None]))
        loans = [(vector, "rw") for vector in vectors]
        with self._device.borrow(loans[0], (halo, "r"), *loans[1:]) as spans:
            for slot in set(order[: _SUM_HALF_1 + 1].tolist()):
                self._launches.pack(slot, spans, (slot != _SUM_HALF_1, 0.0))
            self._launches.run(order, weights)

    def _run(self, order: np.ndarray, weights: np.ndarray) -> None:
        if self._halo is None:
            self._launch(order, weights, None)
        else:
            for slot, weight in zip(order[:, None], weights[:, None], strict=True):
                self._launch(slot, weight, self._halo.fill(self._states[0], min(slot[0], 1)))
        self._meter.count(len(order) // 2 * 2 * self.count)

    def _clear_sums(self) -> None:
        for sums in self._sums:
            sums.set(0)

    def randomize(self, random: np.random.Generator) -> None:
        values = random.standard_normal((2 * self.count, self._steps.layout.rows))
        self._upload(self._states[0], values, self._steps.dtype)
        for extra in self._states[1:]:
            extra.set(0)

    def advance(self, times: int) -> None:
        self._run(np.arange(2 * times) % 2, np.zeros(2 * times))

    def accumulate(self, weights: np.ndarray, spacing: int) -> None:
        if not self._summing:
            self._clear_sums()
        self._summing, by_launch = True, np.zeros((len(weights), spacing, 2))
        by_launch[:, -1] = weights[:, None]
        self._run(np.arange(by_launch.size) % 2, by_launch.ravel())

    def restart_from_sums(self) -> None:
        for state, sums in zip(self._states, self._sums, strict=True):
            self._by_row(state, self._steps.dtype, "w")[:] = self._by_row(sums, DOUBLES, "r")
        self._summing = False

    def state(self) -> tuple[bool, Iterator[np.ndarray]]:
        def vectors() -> Iterator[np.ndarray]:
            for state in self._states:
                yield from self._download(state, self._steps.dtype)
            for sums in self._sums if self._summing else ():
                yield from self._download(sums)

        return self._summing, vectors()

    def restore(self, summing: bool, vectors: Iterator[np.ndarray]) -> None:
        self._summing = summing
        for state in self._states:
            self._upload(state, np.array(list(islice(vectors, 2 * self.count))), self._steps.dtype)
        for sums in self._sums if summing else ():
            self._upload(sums, np.array(list(islice(vectors, 2 * self.count))))

    def sample(self, weights: np.ndarray) -> np.ndarray:
        by_launch = np.column_stack(weights_by_half(weights)).ravel()[1:]
        self._clear_sums()
        self._run(np.append(_SUM_HALF_1, np.arange(2 * len(weights)) % 2), by_launch)
        return self._download(self._sums[0])

    def destroy(self) -> None:
        for owned in (*self._states, *self._sums, *([self._halo] if self._halo else [])):
            owned.destroy()
