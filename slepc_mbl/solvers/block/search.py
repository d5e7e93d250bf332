"""The search for the wanted pairs in one band, with one recurrence.

A *round* filters random vectors into the band, then takes snapshots of their recurrence until
those stop adding to the search space. One round is the rule; more follow for degenerate levels.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from petsc4py import PETSc

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.parallel.columns import Columns
from slepc_mbl.request import DEFAULT_TOL
from slepc_mbl.solvers.block.band import Band, most_snapshots
from slepc_mbl.solvers.block.groups import merged, separate_groups
from slepc_mbl.solvers.block.recurrence import LOOSE_GUARD_LEVELS, Recurrence
from slepc_mbl.solvers.block.search_space import Nearest, SearchSpace
from slepc_mbl.solvers.block.smoothing import smooth
from slepc_mbl.solvers.checkpoints import Checkpoint
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import (
    distances,
    keep_nearest,
    last_place,
    level_errors,
    polish,
    rayleigh_ritz,
)
from slepc_mbl.solvers.sizing import GUARD_LEVELS

# Each pair of numbers is a threshold for exact snapshots, and its least multiple of their noise.
_SATURATED = 5e-8, 50  # novelty at which the snapshots have all but stopped adding levels
_EXHAUSTED = 1e-6, 300  # novelty of a fresh random block, below which the band has no unseen level
_SPENT = 1e-10, 300  # and below which it no longer even cleans the levels that were seen faintly
_TRUSTED_GAIN = 1e-3, 1e4  # a level that passes the filter less well than this could go unseen
_RESOLUTION = 2e-5, 100  # of the band's half-width: closer levels may not be told apart

_PROGRESS = 2.0  # the least fall in the residual that is worth going on for
_NOISY_PROGRESS = 1.2  # noise falls slowly, but a new round would cost as much as many snapshots
_PAIRS_FOR_PROBES = 100  # from so many on, they cost far less than a Rayleigh–Ritz step
_PRODUCTS_FOR_PROBES = 20  # for each level; a batch that takes more costs far more than they do
_PROMISING = 5e-3  # novelty from which the pairs may be good, though the space still grows
_PROBE_ERROR = 1.5  # they overstate the largest of many like residuals
_POLISHABLE = 1e-9  # of the spectrum's radius
_FAINT = 1e-3  # of the half-width: a smaller residual is noise, not a mix of unresolved levels
_UNSEEN_SPREAD = 10  # a few random mixes of a cluster's levels understate its width
_CLEAR_GAP = 10  # times the levels' errors, which also bounds the mixing of their vectors

_BLOWN_UP = 1e6  # a snapshot's squared norm, over that of a random vector
_DEFAULT_MAX_IT = 100_000
_SAVED = ("_extensions", "_starts", "_fresh_novelty", "_first_round", "_in_round")


class UnstableError(ConvergenceError):
    """A failure that a safer scheme cures."""


class Search:
    def __init__(
        self,
        problem: Problem,
        recurrence: Recurrence,
        columns: Columns,
        band: Band,
        goal: float,
        attempt: dict[str, Any],
    ) -> None:
        """Checkpoints will hold the facts of the `attempt`, besides our own."""
        self._attempt = attempt
        self._problem, self._recurrence, self._band, self._goal = problem, recurrence, band, goal
        self._batch = 2 * LANES * max(1, round(band.levels / 400))
        self._space = SearchSpace(problem, columns, 6 * self._batch, recurrence.noise)
        self._polishable = _POLISHABLE * problem.spectrum.radius
        self._guards = LOOSE_GUARD_LEVELS if goal > self._polishable else GUARD_LEVELS
        self._max_it = PETSc.Options().getInt("eps_max_it", _DEFAULT_MAX_IT)
        self._extensions = 0
        self._starts = 0
        self._fresh_novelty = math.inf
        self._first_round, self._in_round = True, False
        self._seen = Eigenpairs(np.empty(0), np.empty(0), np.empty(0))

    def _pause(self) -> None:
        checkpoints, space = self._problem.checkpoints, self._space
        if checkpoints.is_due():
            position, vectors = self._recurrence.state()
            own = {name: getattr(self, name) for name in _SAVED}
            facts = {"search": own, "space": space.facts(), "recurrence": position}
            basis = space.vectors(checkpoints.basis_saved(), space.settled)
            unsettled = space.vectors(space.settled, space.size)
            checkpoints.save(Checkpoint(self._attempt | facts, basis, chain(unsettled, vectors)))

    def restore(self, saved: Checkpoint) -> None:
        self._space.restore(saved.facts["space"], saved.basis, saved.vectors)
        self._recurrence.restore(saved.facts["recurrence"], saved.vectors)
        for name in _SAVED:
            setattr(self, name, saved.facts["search"][name])

    def _threshold(self, rule: tuple[float, float]) -> float:
        return max(rule[0], rule[1] * self._recurrence.noise)

    @property
    def _exhausted(self) -> bool:
        return self._fresh_novelty < self._threshold(_EXHAUSTED)

    @property
    def _overgrown(self) -> bool:
        """More noisy snapshots would only span the noise, and a true multiplet needs few."""
        full = self._space.size + self._batch > most_snapshots(self._band.levels)
        return full and (self._recurrence.noise > 0 or self._band.multiplet)

    def run(self) -> tuple[Eigenpairs | None, bool]:
        """The pairs, or None if the band is too narrow for them; and whether they converged."""
        problem = self._problem
        if not problem.meter.expected:  # or else it comes from a checkpoint
            self._expect(snapshots=self._band.levels)
        worst = math.inf
        while True:
            pairs = self._best_of_round()
            if pairs is None:
                return None, False
            if (
                self._goal < pairs.residuals.max() <= self._polishable
                and not self._recurrence.noise
            ):
                pairs = polish(problem, pairs)
            before, worst = worst, pairs.residuals.max()
            converged = worst <= self._goal and len(pairs.energies) == problem.nev
            complete = converged and (self._exhausted or not self._may_hide_copies(pairs))
            spent = self._fresh_novelty < self._threshold(_SPENT) and worst > before / _PROGRESS
            if complete or spent:
                return (pairs, converged) if self._covers_window(pairs) else (None, False)
            if self._overgrown:
                return pairs, False
            self._expect(snapshots=2 * self._batch)

    def _best_of_round(self) -> Eigenpairs | None:
        """Takes snapshots for as long as that helps."""
        problem, space = self._problem, self._space
        pairs, worst, likely = None, math.inf, math.inf
        progress = _NOISY_PROGRESS if self._recurrence.noise else _PROGRESS
        for saturated in self._round():
            nearest = space.nearest(problem.nev + self._guards, self._band.half_width)
            if not saturated:  # so a lack of progress means nothing yet
                if self._likely_residual(nearest) <= _PROBE_ERROR * self._goal:
                    pairs, _ = self._pairs(nearest)
                    if self._suffice(pairs):
                        break
                continue
            if problem.nev >= _PAIRS_FOR_PROBES and not self._overgrown:
                before, likely = likely, self._likely_residual(nearest)
                if self._goal < likely < before / progress:
                    continue
            before, (pairs, worst) = worst, self._pairs(nearest)
            if self._suffice(pairs) or worst > before / progress or self._overgrown:
                break
        self._in_round = False
        return pairs

    def _suffice(self, pairs: Eigenpairs) -> bool:
        """A few more snapshots may clear a doubt that would otherwise cost a whole new solve."""
        return pairs.residuals.max() <= self._goal and not self.leaves_doubt(pairs)

    def _likely_residual(self, nearest: Nearest) -> float:
        return self._space.likely_residuals(nearest.coefficients)[: self._problem.nev].max()

    def _expect(self, snapshots: float) -> None:
        meter, products = self._problem.meter, self._recurrence.products
        later = self._problem.later_slices * products(self._band.levels)
        meter.expected = meter.products + int(products(snapshots) + later)

    def _round(self) -> Iterator[bool]:
        """Extends the space. Whenever the pairs are worth testing, yields if it is saturated."""
        recurrence, space, blocks = self._recurrence, self._space, self._problem.device_blocks
        fresh, blown_up = not self._in_round, _BLOWN_UP * blocks.layout.dimension
        batch_products = recurrence.products(self._batch) - recurrence.products(0)
        dear = batch_products > _PRODUCTS_FOR_PROBES * self._band.levels
        if fresh:
            recurrence.filter_into_band(self._pause)
            first = next(recurrence.snapshots())
            if blocks.dot(first, first) < self._threshold(_TRUSTED_GAIN):
                return
            self._starts += recurrence.starts
            self._first_round, self._in_round = space.size == 0, True
        else:  # from a checkpoint
            recurrence.advance(self._pause)
        while True:
            for block in recurrence.snapshots():
                if recurrence.noise and not blocks.dot(block, block) < blown_up:
                    raise UnstableError(
                        "The block solver broke down: its snapshots grow without bound."
                    )
                space.add(block)
            far_to_go = self._first_round and space.size < 0.8 * self._band.levels
            if fresh or space.unsettled >= (space.panel if far_to_go else self._batch):
                novelty = self._extend()
                if fresh:
                    self._fresh_novelty, fresh = novelty, False
                if self._exhausted or self._overgrown or novelty < self._threshold(_SATURATED):
                    yield True
                elif dear and self._first_round and novelty < _PROMISING:
                    yield False
            recurrence.advance(self._pause)

    def _extend(self) -> float:
        self._extensions += 1
        if self._extensions > self._max_it:
            raise ConvergenceError(
                f"The block solver stopped after {self._max_it} extensions of its basis. "
                "Raise -eps_max_it."
            )
        return self._space.settle()

    def _pairs(self, nearest: Nearest) -> tuple[Eigenpairs, float]:
        """And their worst residual before any smoothing, which would hide the search's progress."""
        problem, band, goal = self._problem, self._band, self._goal
        vectors, parts, worst = self._space.combined(nearest.coefficients), [], 0.0
        groups = separate_groups(nearest.squares, goal, problem.spectrum.rounding)
        for group in groups:
            pairs = rayleigh_ritz(problem, vectors[group])
            window = np.argsort(distances(problem, pairs))[: max(0, problem.nev - group.start)]
            worst = pairs.residuals[window].max(initial=worst)
            if self._recurrence.allows_smoothing and smooth(problem, band, pairs, window, goal):
                pairs = rayleigh_ritz(problem, pairs.vectors)
            parts.append(pairs)
        pairs, faint = merged(vectors, groups, parts), max(_FAINT * band.half_width, goal)
        known = np.abs(pairs.energies - problem.sigma)[pairs.residuals < 10 * faint]
        self._seen = pairs._replace(known_reach=known.max(initial=0.0))
        return keep_nearest(problem, self._seen, faint), worst

    def _covers_window(self, pairs: Eigenpairs) -> bool:
        problem = self._problem
        if len(pairs.energies) < problem.nev:
            return False
        reach = distances(problem, pairs).max()
        ends = problem.spectrum.clamp(problem.sigma + np.array([-reach, reach]))
        gain = problem.layout.compute_on_root(lambda: min(map(self._recurrence.gain, ends)))
        return gain >= self._threshold(_TRUSTED_GAIN)

    def _may_hide_copies(self, pairs: Eigenpairs) -> bool:
        """Each start vector reveals one level of a tight cluster, so a full count may be too low.

        The levels seen just beyond the window count too: they may be all that shows of a cluster.
        """
        problem, seen = self._problem, self._seen.energies
        unresolved = 100 * min(pairs.residuals.max(), self._polishable) + problem.spectrum.rounding
        unresolved += self._threshold(_RESOLUTION) * self._band.half_width
        splits = np.flatnonzero(np.diff(seen) > unresolved) + 1
        # Further copies of the farthest level would only tie with those we have.
        reach = np.abs(pairs.energies - problem.sigma).max() - problem.tie
        return any(
            len(cluster) >= self._starts
            and np.abs(cluster - problem.sigma).min() - _UNSEEN_SPREAD * np.ptp(cluster) < reach
            for cluster in np.split(seen, splits)
        )

    def leaves_doubt(self, pairs: Eigenpairs) -> bool:
        """About any gap, or about the last place, because the latest pairs are only loosely right.

        Gaps that the default tolerance can't resolve always leave some.
        """
        if pairs.residuals.max() <= DEFAULT_TOL:
            return False
        problem, seen = self._problem, self._seen
        errors, offsets = level_errors(problem, seen), np.abs(seen.energies - problem.sigma)
        kept = np.sort(np.argsort(offsets)[: problem.nev])
        margins = np.diff(seen.energies[kept]) - _CLEAR_GAP * (errors[kept][1:] + errors[kept][:-1])
        return not margins.min(initial=last_place(problem, seen)) > 2 * DEFAULT_TOL
