"""The block solver's four steps, for a window that fits one band."""

from __future__ import annotations

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.solvers.block.attempt import Attempt
from slepc_mbl.solvers.block.groups import rayleigh_ritz_in_groups
from slepc_mbl.solvers.block.judge import Verdict
from slepc_mbl.solvers.block.ladder import ladder
from slepc_mbl.solvers.problem import Eigenpairs, Problem


def solve_band(problem: Problem) -> Eigenpairs:
    mark = problem.mark()
    for attempt in ladder(problem):  # 1. Choose a band, and the cheapest scheme that should do.
        pairs = _search(problem, attempt)
        problem.release_to(mark)
        if pairs is not None:
            return pairs
    raise ConvergenceError(
        "The block solver found too few levels in the whole spectrum. Try -mbl_solver sinvert."
    )


def _search(problem: Problem, attempt: Attempt) -> Eigenpairs | None:
    basis, judge = attempt.basis, attempt.judge
    for snapshots in attempt.snapshots():  # 2. Filter random vectors into the band.
        novelty = basis.add(snapshots, judge.sheaf)  # 3. Span the band with their snapshots.
        if not judge.is_saturated(novelty):
            continue
        nearest = basis.nearest(judge.candidates)  # 4. Take the pairs out of that span.
        pairs = judge.select(rayleigh_ritz_in_groups(problem, *nearest, judge.goal))
        if not judge.is_settled:
            continue
        pairs = attempt.recurrence.refined(pairs, judge.goal, judge.stalled)
        if judge.weigh(pairs) is Verdict.DONE:
            return pairs._replace(scheme=attempt.scheme.name)
    return None
