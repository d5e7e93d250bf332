"""What is asked of a solver for one sample, and how it may go about it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

AUTO, SHIFT_INVERT, BLOCK = "auto", "sinvert", "chebyshev"  # as users name them
DEFAULT_TOL = 1e-9
REACHABLE = 2e-13  # the least residual that rounding surely allows, over a bound on the norm
ALL_LEVELS = 2**62  # as a number of pairs
MEAN = "mean"  # as a target: Tr H / n
Forms = tuple[tuple[int, str, tuple[int, ...], str], ...]  # L, a name, its shape and its type


def forms_at(forms: Forms, L: int) -> dict[str, tuple[tuple[int, ...], str]]:
    return {name: (shape, dtype) for length, name, shape, dtype in forms if length == L}


class Traits(NamedTuple):
    """What other parts must know of a solver, also before PETSc starts."""

    work_blocks: int
    uses_teams: bool  # its ranks may each step whole vectors
    takes_petsc_matrix: bool  # and so heeds -mbl_mat_type
    has_checkpoints: bool
    if_inaccurate: str
    if_slow: str = ""


# A filter needs three blocks. The block solver keeps two while its checks use two more.
TRAITS = {
    SHIFT_INVERT: Traits(
        work_blocks=3,
        uses_teams=False,
        takes_petsc_matrix=True,
        has_checkpoints=False,
        if_inaccurate=f"Lower -st_ksp_rtol, or try -mbl_solver {BLOCK}.",
        if_slow=f"-mbl_solver {BLOCK} gives the same answer much faster.",
    ),
    BLOCK: Traits(
        work_blocks=4,
        uses_teams=True,
        takes_petsc_matrix=False,
        has_checkpoints=True,
        if_inaccurate=f"Raise -eps_tol, or try -mbl_solver {SHIFT_INVERT}.",
    ),
}


@dataclass(frozen=True)
class Request:
    nev: int = 50
    epsilon: float = 0.5
    target: float | str | None = None  # an absolute energy or MEAN, in place of epsilon
    tol: float = DEFAULT_TOL
    solver: str = SHIFT_INVERT
    mat_type: str = "shell"
    device: str = "cpu"
    basis_memory: str = "device"
    factorizes: bool = False  # the user's preconditioner is a direct solver
    observables: tuple[str | Callable[..., Any], ...] = ()  # names, file.py:function or functions
    forms: Forms = ()  # of users' observables, once they have been rehearsed
    reads_vectors: bool = False  # one of those does
    levels_only: bool = False
    tol_unit: float = 1.0  # the user's tolerance over `tol`, where the solver has its own unit
    bounds_may_be_rough: bool = False  # since the edges of the spectrum are no part of the result
    returns_vectors: bool = False  # whole, on every rank
    needs_small_amplitudes: bool = False  # so solvers aim at the default tolerance or better

    def target_energy(self, at_epsilon: float, mean: float) -> float:
        if self.target is None:
            return at_epsilon
        return mean if self.target == MEAN else float(self.target)

    def forms_at(self, L: int) -> dict[str, tuple[tuple[int, ...], str]]:
        return forms_at(self.forms, L)

    @property
    def aim(self) -> float:
        return min(self.tol, DEFAULT_TOL) if self.needs_small_amplitudes else self.tol

    @property
    def traits(self) -> Traits:
        return TRAITS[self.solver]
