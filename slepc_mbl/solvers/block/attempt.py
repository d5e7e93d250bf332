"""One band with one scheme, and all that a checkpoint holds of the search in it.

A *round* filters random vectors into the band, then takes snapshots of their recurrence until
those stop adding to the basis. One round is the rule; more follow for degenerate levels.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import chain
from math import inf

from slepc_mbl.arrays import Array
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.solvers.block import schemes
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.basis import Basis
from slepc_mbl.solvers.block.judge import Judge, Tally, Verdict
from slepc_mbl.solvers.block.recurrence import Scheme, UnstableError
from slepc_mbl.solvers.block.schemes import SCHEMES
from slepc_mbl.solvers.checkpoints import Checkpoint
from slepc_mbl.solvers.problem import Problem

_LAPACKS_REACH = 10  # times the dimension that always goes to LAPACK; that takes 600 MB
_FLOPS_FOR_A_ROW, _FLOPS_FOR_A_LOOK, _LEAST_FLOPS = 100, 20, 3e9


class LapackIsQuicker(Exception):
    """All ranks raise it, and the dense solver then takes over."""


@dataclass
class Demands:
    """What the attempts so far have taught."""

    wanted: int  # levels in the band's window
    goal: float = inf  # for the residuals
    limit: float = inf  # for a scheme's predicted error
    stretch: float | None = None  # of the proven bound on a step
    multiplets: bool = True  # a spike in the density of levels may be one
    inexact_attempts: int = 0
    widenings: int = 0  # for the sake of accuracy
    last_resort: bool = False  # pairs that miss the goal then go to the check, which says why


class Attempt:
    def __init__(
        self, problem: Problem, demands: Demands, band: Band, scheme: Scheme, starts: int = 0
    ) -> None:
        self._problem, self.demands, self.band, self.scheme = problem, demands, band, scheme
        self.recurrence = problem.own(scheme.start(problem, band, starts))
        self.basis = problem.own(Basis(problem, band, self.recurrence.noise))
        self.judge = Judge(
            problem, band, self.recurrence, self.basis, demands.goal, demands.last_resort
        )

    def snapshots(self) -> Iterator[Iterator[Array]]:
        """Round after round, until the judge's verdict ends the attempt."""
        judge = self.judge
        while judge.verdict in (Verdict.NEW_ROUND, Verdict.GO_ON):
            if judge.verdict is Verdict.NEW_ROUND:
                self._expect(2 * self.basis.batch if self.basis.size else self.band.levels)
                self._yield_to_lapack()
                self.recurrence.restart()
                judge.begin_round()
            try:
                yield self.recurrence.next_snapshots(self._pause)
            except UnstableError:
                judge.verdict = Verdict.UNSTABLE

    def _expect(self, snapshots: float) -> None:
        meter, products = self._problem.meter, self.recurrence.products
        later = self._problem.later_slices * products(self.band.levels)
        meter.expected = meter.products + int(products(snapshots) + later)

    def _yield_to_lapack(self) -> None:
        """Degenerate or crowded levels take many rounds or long filters, which LAPACK ignores."""
        problem, n, size = self._problem, self._problem.layout.dimension, self.basis.size
        if n > _LAPACKS_REACH * schemes.LARGEST_DENSE:
            return
        looks = _FLOPS_FOR_A_LOOK * self.judge.tally.rounds * size**2 * (size + n)
        work = _FLOPS_FOR_A_ROW * n * problem.meter.expected + looks
        too_much = work > _LEAST_FLOPS + schemes.DENSE_FLOPS * problem.parts**2 * n**3
        vectors = 4 * problem.parts * n * problem.layout.comm.size  # all on the first rank
        if problem.layout.comm.bcast(too_much) and CPU.has_room(problem.layout, vectors):
            raise LapackIsQuicker

    def _pause(self) -> None:
        checkpoints, basis = self._problem.checkpoints, self.basis
        if not checkpoints.is_due():
            return
        position, vectors = self.recurrence.state()
        facts = {
            "demands": asdict(self.demands),
            "band": self.band,
            "kind": type(self.scheme).__name__,
            "scheme": self.scheme.facts(),
            "starts": self.recurrence.starts,
            "recurrence": position,
            "space": basis.facts(),
            "tally": asdict(self.judge.tally),
        }
        settled = iter(basis.vectors[checkpoints.basis_saved() : basis.settled])
        checkpoints.save(Checkpoint(facts, settled, chain(basis.vectors[basis.settled :], vectors)))

    @classmethod
    def restored(cls, problem: Problem, saved: Checkpoint) -> Attempt:
        facts = saved.facts
        scheme = problem.sole_scheme or SCHEMES[facts["kind"]].restored(facts["scheme"])
        demands, band = Demands(**facts["demands"]), Band(*facts["band"])
        attempt = cls(problem, demands, band, scheme, facts["starts"])
        attempt.basis.restore(facts["space"], chain(saved.basis, saved.vectors))
        attempt.recurrence.restore(facts["recurrence"], saved.vectors)
        attempt.judge.tally, attempt.judge.verdict = Tally(**facts["tally"]), Verdict.GO_ON
        return attempt
