"""Whether the snapshots are enough, and whether the pairs from them are all there and right."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from slepc_mbl.request import DEFAULT_TOL
from slepc_mbl.solvers.block.band import Band, most_snapshots
from slepc_mbl.solvers.block.basis import Basis
from slepc_mbl.solvers.block.recurrence import Recurrence, polishable
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import distances, kept, last_place, level_errors, nearest_places
from slepc_mbl.solvers.sizing import GUARD_LEVELS

# Each pair of numbers is a threshold for exact snapshots, and its least multiple of their noise.
_SATURATED = 5e-8, 25  # novelty at which the snapshots have all but stopped adding levels
_EXHAUSTED = 1e-6, 300  # novelty of a round's first ones, below which no level is still unseen
_SPENT = 1e-10, 300  # and below which they no longer even clean the levels that were seen faintly
_TRUSTED_GAIN = 1e-3, 1e4  # a level that passes the filter less well than this could go unseen
_RESOLUTION = 2e-5, 100  # of the band's half-width: closer levels may not be told apart

_LOOSE_GUARD_LEVELS = 10  # they keep unknown levels away from pairs with large residuals
_ROUND_PROGRESS = 2.0  # the least fall in the residual that is worth another round
_FAINT = 1e-3  # of the half-width: a smaller residual is noise, not a mix of unresolved levels
_OF_CLEARANCE = 2.5e-4  # S, z and ⟨Sz⟩ may be off by a tenth of a residual over the clearance
_UNSEEN_SPREAD = 10  # a few random mixes of a cluster's levels understate its width
_CLEAR_GAP = 10  # times the levels' errors, which also bounds the mixing of their vectors


class Verdict(Enum):
    GO_ON = auto()
    NEW_ROUND = auto()
    DONE = auto()
    DOUBTFUL = auto()  # the goal is met, but is too loose for these gaps
    INACCURATE = auto()
    NARROW = auto()  # the band doesn't cover the window
    UNSTABLE = auto()


@dataclass
class Tally:
    rounds: int = 0
    fresh_novelty: float | None = None  # of this round's first snapshots, once they have come


class Judge:
    def __init__(
        self,
        problem: Problem,
        band: Band,
        recurrence: Recurrence,
        basis: Basis,
        goal: float,
        last_resort: bool,
    ) -> None:
        self._problem, self._band, self._recurrence, self._basis = problem, band, recurrence, basis
        self.goal, self._last_resort = goal, last_resort
        loose = goal > polishable(problem)
        self.candidates = problem.nev + (_LOOSE_GUARD_LEVELS if loose else GUARD_LEVELS)
        self.tally, self.verdict = Tally(), Verdict.NEW_ROUND
        self.worst = math.inf  # the largest residual at the end of the last round
        self._roughest = math.inf  # and the latest in this round, before any refining
        self.stalled = False  # more snapshots of this round would not help

    def begin_round(self) -> None:
        self.tally = Tally(self.tally.rounds + 1)
        self.verdict, self._roughest = Verdict.GO_ON, math.inf

    def _threshold(self, rule: tuple[float, float]) -> float:
        return max(rule[0], rule[1] * self._recurrence.noise)

    def _fresh_ones_were(self, rule: tuple[float, float]) -> bool:
        novelty = self.tally.fresh_novelty
        return novelty is not None and novelty < self._threshold(rule)

    @property
    def _overgrown(self) -> bool:
        """More noisy snapshots would only span the noise, and a true multiplet needs few."""
        full = self._basis.size + self._basis.batch > most_snapshots(self._band.levels)
        return full and (self._recurrence.noise > 0 or self._band.multiplet)

    @property
    def sheaf(self) -> int:
        """The snapshots that the basis should take in together."""
        if self.tally.fresh_novelty is None:
            return 1
        far_to_go = self.tally.rounds == 1 and self._basis.size < 0.8 * self._band.levels
        return self._basis.widest_sheaf if far_to_go else self._basis.batch

    def is_saturated(self, novelty: float | None) -> bool:
        """Whether the pairs are worth a look."""
        if novelty is None:
            return False
        if self._basis.snapshot_unit < self._threshold(_TRUSTED_GAIN):  # the band is empty
            self.verdict = Verdict.NARROW
            return False
        if self.tally.fresh_novelty is None:
            self.tally.fresh_novelty = novelty
        saturated = novelty < self._threshold(_SATURATED)
        return saturated or self._fresh_ones_were(_EXHAUSTED) or self._overgrown

    def select(self, found: Eigenpairs) -> Eigenpairs:
        """The window's pairs. The levels of the others are kept, since they bound it."""
        problem, faint = self._problem, max(_FAINT * self._band.half_width, self.goal)
        known = np.abs(found.energies - problem.sigma)[found.residuals < 10 * faint]
        places = nearest_places(problem, found, faint)
        self._others = np.delete([found.energies, found.residuals], places, axis=1)
        before, self._roughest = self._roughest, found.residuals[places].max()
        self.stalled = self._roughest > before / self._recurrence.progress or self._overgrown
        return kept(found, places)._replace(known_reach=known.max(initial=0.0))

    @property
    def is_settled(self) -> bool:
        """While the residuals fall, they come from levels at the band's rim.

        Those lie only a small *clearance* beyond the window, so even a residual that meets the
        goal is then a large admixture. Refining would hide it, and only more snapshots remove it.
        """
        clearance = self._band.half_width - self._band.reach
        return self.stalled or self._roughest <= _OF_CLEARANCE * clearance

    def weigh(self, pairs: Eigenpairs) -> Verdict:
        """They are the selected ones, refined."""
        levels = np.hstack(([pairs.energies, pairs.residuals], self._others))
        energies, residuals = levels[:, np.argsort(levels[0], kind="stable")]
        self.verdict = self._verdict(pairs, pairs._replace(energies=energies, residuals=residuals))
        return self.verdict

    def _verdict(self, pairs: Eigenpairs, seen: Eigenpairs) -> Verdict:
        problem, worst = self._problem, pairs.residuals.max()
        # A few more snapshots may clear a doubt that would otherwise cost a whole new attempt.
        doubtful = DEFAULT_TOL < worst <= self.goal and self._leaves_doubt(seen)
        if (worst > self.goal or doubtful) and not self.stalled:
            return Verdict.GO_ON
        before, self.worst = self.worst, worst
        converged = worst <= self.goal and len(pairs.energies) == problem.nev
        complete = converged and (
            self._fresh_ones_were(_EXHAUSTED) or not self._may_hide_copies(pairs, seen.energies)
        )
        spent = self._fresh_ones_were(_SPENT) and worst > before / _ROUND_PROGRESS
        if not (complete or spent):
            return Verdict.INACCURATE if self._overgrown else Verdict.NEW_ROUND
        if not self._covers_window(pairs):
            return Verdict.NARROW
        if converged:
            return Verdict.DOUBTFUL if doubtful else Verdict.DONE
        at_best = self._last_resort or worst < 100 * problem.spectrum.rounding
        improvable = self._recurrence.noise or self._band.multiplet or not at_best
        return Verdict.INACCURATE if improvable else Verdict.DONE

    def _covers_window(self, pairs: Eigenpairs) -> bool:
        problem = self._problem
        if len(pairs.energies) < problem.nev:
            return False
        reach = distances(problem, pairs).max()
        ends = problem.spectrum.clamp(problem.sigma + np.array([-reach, reach]))
        gain = problem.layout.compute_on_root(lambda: min(map(self._recurrence.gain, ends)))
        return gain >= self._threshold(_TRUSTED_GAIN)

    def _may_hide_copies(self, pairs: Eigenpairs, seen: np.ndarray) -> bool:
        """Each start vector reveals one level of a tight cluster, so a full count may be too low.

        The levels seen just beyond the window count too: they may be all that shows of a cluster.
        """
        problem, starts = self._problem, self.tally.rounds * self._recurrence.starts
        unresolved = 100 * min(pairs.residuals.max(), polishable(problem))
        unresolved += self._threshold(_RESOLUTION) * self._band.half_width
        splits = np.flatnonzero(np.diff(seen) > unresolved + problem.spectrum.rounding) + 1
        # Further copies of the farthest level would only tie with those we have.
        reach = np.abs(pairs.energies - problem.sigma).max() - problem.tie
        return any(
            len(cluster) >= starts
            and np.abs(cluster - problem.sigma).min() - _UNSEEN_SPREAD * np.ptp(cluster) < reach
            for cluster in np.split(seen, splits)
        )

    def _leaves_doubt(self, seen: Eigenpairs) -> bool:
        """About any gap, or about the last place, because the pairs are only loosely right.

        Gaps that the default tolerance can't resolve always leave some.
        """
        problem = self._problem
        errors, offsets = level_errors(problem, seen), np.abs(seen.energies - problem.sigma)
        window = np.sort(np.argsort(offsets)[: problem.nev])
        blur = _CLEAR_GAP * (errors[window][1:] + errors[window][:-1])
        margins = np.diff(seen.energies[window]) - blur
        return not margins.min(initial=last_place(problem, seen)) > 2 * DEFAULT_TOL
