"""The check that every result passes. It trusts nothing that a solver says."""

from __future__ import annotations

import numpy as np

from slepc_mbl.arrays import Array, beside, on_host, real_times, to_host
from slepc_mbl.errors import ConvergenceError
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import gram_matrix, overlapping, residual_norms

_ROUNDING = 1e-13  # of the bound on ‖H‖: what two correct products may differ by


def check_device(problem: Problem, vector: Array, claimed: Array, allowed: float) -> None:
    """A GPU can't vouch for itself, so the CPU repeats one product of a unit vector."""
    error = problem.layout.norm(problem.shifted_alone(to_host(vector)) - to_host(claimed))
    if not error <= allowed + _ROUNDING * problem.operator.norm_bound:
        raise ConvergenceError(
            f"The GPU's result fails a check on the CPU, by {error:.1e}. Run `run/tests -m gpu` "
            "on that GPU, or use -mbl_device cpu."
        )


def check(problem: Problem, pairs: Eigenpairs) -> Eigenpairs:
    """The pairs come back with their true residuals."""
    energies, vectors = pairs.energies, pairs.vectors
    tol, rounding = problem.request.tol, problem.spectrum.rounding
    if len(energies) != problem.nev:
        raise ConvergenceError(
            f"The eigensolver found {len(energies)} distinct pairs of {problem.nev}. "
            "Raise -eps_max_it, or try another -mbl_solver."
        )
    residuals = residual_norms(problem, energies, vectors)
    worst = residuals.max()
    if not worst <= tol:
        is_rounding = worst < 100 * rounding
        worst, tol = (each * problem.request.tol_unit for each in (worst, tol))
        if is_rounding:
            mend = f"That is rounding error at these energies: raise -eps_tol above {worst:.0e}."
        else:
            mend = problem.request.traits.if_inaccurate
        raise ConvergenceError(f"A true residual is {worst:.1e}, above -eps_tol {tol:g}. {mend}")
    gram = gram_matrix(problem, vectors[overlapping(problem, vectors)])
    overlap = np.abs(gram - np.eye(len(gram))).max(initial=0.0)
    if not overlap <= problem.largest_overlap:
        raise ConvergenceError(
            f"The eigenvectors are {overlap:.1e} from orthonormal. Try another -mbl_solver."
        )
    if np.any(np.diff(energies) < 0):
        raise ConvergenceError("The levels are out of order. Try another -mbl_solver.")
    if not on_host(vectors):
        mix = np.random.default_rng(0).choice([-1, 1], problem.nev) / np.sqrt(problem.nev)
        mixed, claimed = (
            real_times(vectors.T, beside(vectors, each))
            for each in (mix, mix * problem.eigenvalues(energies))
        )
        check_device(problem, mixed, claimed, np.abs(mix) @ residuals)
    return pairs._replace(residuals=residuals)
