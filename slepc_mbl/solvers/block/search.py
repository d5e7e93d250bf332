"""The block Chebyshev solver, after Guan and Zhang's dual application of Chebyshev polynomials.

A *round* filters random vectors into a band around the target, then samples their Chebyshev
recurrence until the samples stop adding to the search space. One round is the rule. More follow
for degenerate levels, and a wider band if this one proves too narrow.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np
from petsc4py import PETSc

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.kernels.step import LANES, Step
from slepc_mbl.parallel.blocks import Block, Blocks
from slepc_mbl.parallel.columns import Columns, DeviceColumns, HostColumns
from slepc_mbl.solvers.block.band import Band, choose_band
from slepc_mbl.solvers.block.costs import basis_size, spare_levels
from slepc_mbl.solvers.block.search_space import SearchSpace
from slepc_mbl.solvers.filter import BandFilter
from slepc_mbl.solvers.polish import polish
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import distances, keep_nearest, rayleigh_ritz
from slepc_mbl.solvers.sizing import GUARD_LEVELS

if TYPE_CHECKING:
    from slepc_mbl.parallel.cuda_device import CudaDevice

_DAMPING = 29.0
_STRIDE_STRETCH = 1.12  # lets the band's faint rims alias, which saves basis vectors
_SATURATED = 5e-8  # novelty at which the pairs are worth testing
_PROGRESS = 2.0  # the least fall in the residual that is worth going on for
_WIDENINGS_FOR_ACCURACY = 2
_EXHAUSTED = 1e-6  # novelty of a fresh random block, below which the band has no unseen level
_SPENT = 1e-10  # and below which it no longer even cleans the levels that were seen faintly
_TRUSTED_GAIN = 1e-3  # a level that passes the filter less well than this could go unseen
_POLISHABLE = 1e-9  # of the spectrum's radius
_RESOLUTION = 2e-5  # of the band's half-width: the recurrence may not tell closer levels apart
_FAINT = 1e-3  # of the half-width: a smaller residual is noise, not a mix of unresolved levels
_UNSEEN_SPREAD = 10  # a few random mixes of a cluster's levels understate its width
_DEFAULT_MAX_IT = 100_000


def advance(
    blocks: Blocks, previous: Block, current: Block, step: Step, count: int
) -> tuple[Block, Block]:
    """The hot loop. It has no inner product, so it needs no reduction and no host round trip."""
    for _ in range(count):
        blocks.step(current, previous, step)
        previous, current = current, previous
    return previous, current


class _Search:
    """The rounds on one band."""

    def __init__(self, problem: Problem, blocks: Blocks, columns: Columns, band: Band) -> None:
        self._problem, self._blocks, self._band = problem, blocks, band
        self._filter = BandFilter(problem.spectrum, band.low, band.high, band.skirt, _DAMPING)
        self._stride = max(2, int(_STRIDE_STRETCH * 2 * math.pi * band.density / band.levels))
        self._batch = 2 * LANES * max(1, round(band.levels / 400))
        self._space = SearchSpace(problem, blocks, columns, panel=6 * self._batch)
        self._goal = min(problem.request.tol, _POLISHABLE * problem.spectrum.radius)
        self._max_it = PETSc.Options().getInt("eps_max_it", _DEFAULT_MAX_IT)
        self._extensions = 0
        self._starts = 0
        self._fresh_novelty = math.inf
        self._levels_seen = np.empty(0)
        half_angle = (band.high - band.low) / 2 + band.skirt
        slope = max(math.sin((band.high + band.low) / 2), half_angle)
        self._half_width = problem.spectrum.radius * slope * half_angle  # of the band, in energy

    @property
    def _exhausted(self) -> bool:
        return self._fresh_novelty < _EXHAUSTED

    def run(self) -> tuple[Eigenpairs | None, bool]:
        """The pairs, or None if the band is too narrow for them; and whether they converged."""
        problem = self._problem
        self._expect(sampled=self._band.levels)
        worst = math.inf
        while True:
            pairs = self._best_of_round()
            if pairs is None:
                return None, False
            if self._goal < pairs.residuals.max() <= _POLISHABLE * problem.spectrum.radius:
                pairs = polish(problem, pairs)
            before, worst = worst, pairs.residuals.max()
            converged = worst <= self._goal and len(pairs.energies) == problem.nev
            complete = converged and (self._exhausted or not self._may_hide_copies(pairs))
            if complete or (self._fresh_novelty < _SPENT and worst > before / _PROGRESS):
                return (pairs, converged) if self._covers_window(pairs) else (None, False)
            self._expect(sampled=2 * self._batch)

    def _best_of_round(self) -> Eigenpairs | None:
        """Samples for as long as that helps."""
        pairs, worst = None, math.inf
        for _ in self._round():
            pairs = self._pairs()
            before, worst = worst, pairs.residuals.max()
            if worst <= self._goal or worst > before / _PROGRESS:
                break
        return pairs

    def _expect(self, sampled: float) -> None:
        meter = self._problem.meter
        steps = self._filter.degree + self._stride * sampled / (2 * LANES)
        meter.expected = meter.products + int(LANES * steps)

    def _round(self) -> Iterator[None]:
        """Extends the search space, and yields whenever the pairs are worth testing."""
        blocks, space, spectrum = self._blocks, self._space, self._problem.spectrum
        blocks.load(
            blocks.work[0], self._problem.random.standard_normal((LANES, blocks.layout.rows))
        )
        previous = self._filter.apply(blocks)
        if blocks.dot(previous, previous) < _TRUSTED_GAIN:
            return
        current = next(block for block in blocks.work[-2:] if block is not previous)
        blocks.step(previous, current, spectrum.step(first=True))
        self._starts += LANES
        first_size = space.size
        while True:
            space.add(previous)
            space.add(current)
            fresh = space.size == first_size + 2 * LANES
            far_to_go = first_size == 0 and space.size < 0.8 * self._band.levels
            if fresh or space.unsettled >= (space.panel if far_to_go else self._batch):
                novelty = self._extend()
                if fresh:
                    self._fresh_novelty = novelty
                if self._exhausted or novelty < _SATURATED:
                    yield
            previous, current = advance(blocks, previous, current, spectrum.step(), self._stride)

    def _extend(self) -> float:
        self._extensions += 1
        if self._extensions > self._max_it:
            raise ConvergenceError(
                f"The Chebyshev solver stopped after {self._max_it} extensions of its basis. "
                "Raise -eps_max_it."
            )
        return self._space.settle()

    def _pairs(self) -> Eigenpairs:
        problem = self._problem
        vectors = self._space.nearest(problem.nev + GUARD_LEVELS, self._half_width)
        pairs = rayleigh_ritz(problem, vectors)
        self._levels_seen = pairs.energies
        return keep_nearest(problem, pairs, _FAINT * self._half_width)

    def _covers_window(self, pairs: Eigenpairs) -> bool:
        problem = self._problem
        if len(pairs.energies) < problem.nev:
            return False
        reach = distances(problem, pairs).max()
        ends = problem.spectrum.clamp(problem.sigma + np.array([-reach, reach]))
        return problem.layout.compute_on_root(
            lambda: min(map(self._filter.gain, ends)) >= _TRUSTED_GAIN
        )

    def _may_hide_copies(self, pairs: Eigenpairs) -> bool:
        """Each start vector reveals one level of a tight cluster, so a full count may be too low.

        The levels seen just beyond the window count too: they may be all that shows of a cluster.
        """
        problem, seen = self._problem, self._levels_seen
        unresolved = 100 * pairs.residuals.max() + problem.spectrum.rounding
        splits = np.flatnonzero(np.diff(seen) > unresolved + _RESOLUTION * self._half_width) + 1
        # Further copies of the farthest level would only tie with those we have.
        reach = np.abs(pairs.energies - problem.sigma).max() - problem.tie
        return any(
            len(cluster) >= self._starts
            and np.abs(cluster - problem.sigma).min() - _UNSEEN_SPREAD * np.ptp(cluster) < reach
            for cluster in np.split(seen, splits)
        )


def solve_block(problem: Problem) -> Eigenpairs:
    layout, blocks = problem.layout, problem.device_blocks
    wanted, spare = problem.nev + GUARD_LEVELS, spare_levels(layout.dimension, problem.nev)
    widenings = 0
    while True:
        band = choose_band(problem, blocks, wanted, spare)
        columns: Columns
        if problem.basis_device.name == "cpu":
            columns = HostColumns(blocks, 32 + basis_size(layout.dimension, wanted))
        else:
            columns = DeviceColumns(blocks, cast("CudaDevice", problem.device))
        pairs, converged = _Search(problem, blocks, problem.own(columns), band).run()
        if pairs is not None:
            at_rounding = pairs.residuals.max() < 100 * problem.spectrum.rounding
            if converged or at_rounding or widenings == _WIDENINGS_FOR_ACCURACY:
                return pairs  # if it is not good enough, the final check says why
            widenings += 1
        del pairs
        columns.destroy()
        if wanted > 2 * layout.dimension:
            raise ConvergenceError(
                "The Chebyshev solver found too few levels in the whole spectrum. "
                "Try -mbl_solver sinvert."
            )
        wanted = 2 * wanted + int(spare / 2)
