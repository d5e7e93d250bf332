"""Rayleigh–Ritz with H on a few host vectors, in place."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.kernels.arrays import copy_vectors
from slepc_mbl.kernels.step import LANES
from slepc_mbl.parallel.columns import combine_in_place
from slepc_mbl.solvers.problem import Eigenpairs, Problem

_DEPENDENT = 1e-6  # of the Gram matrix's largest eigenvalue


def residual_norms(problem: Problem, energies: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    squares = np.empty(len(vectors))
    for some, products in problem.host_blocks.products(vectors, 0.0):
        errors = energies[some, None] * vectors[some]
        errors -= products
        squares[some] = np.einsum("ij,ij->i", errors, errors)
    # Below the last digit of E, H·ψ and E·ψ may round to the same number and feign exactness.
    return np.hypot(np.sqrt(problem.layout.sum(squares)), np.spacing(energies))


def _projection(problem: Problem, vectors: np.ndarray) -> np.ndarray:
    """The lower triangle of V (H − σ) Vᵀ."""
    projected = np.zeros((len(vectors), len(vectors)))
    width = LANES * max(1, len(vectors) // 32)  # wide enough for BLAS, and small beside V
    for first in range(0, len(vectors), width):
        some = vectors[first : first + width]
        panel = np.empty(some.shape)
        for lanes, products in problem.host_blocks.products(some, problem.sigma):
            copy_vectors(products, panel[lanes])
        projected[first:, first : first + width] = vectors[first:] @ panel.T
    return problem.layout.sum(projected)


def rayleigh_ritz(problem: Problem, vectors: np.ndarray) -> Eigenpairs:
    """Copies of a vector are dropped, so fewer pairs may come back."""
    gram = problem.layout.sum(vectors @ vectors.T)
    lower = _projection(problem, vectors)
    if not (np.isfinite(gram).all() and np.isfinite(lower).all()):
        raise ConvergenceError("The eigensolver broke down: its vectors are not finite.")

    def diagonalize() -> tuple[np.ndarray, np.ndarray]:
        weights, directions = linalg.eigh(gram, driver="evd")
        independent = weights > _DEPENDENT * weights[-1]
        orthonormal = directions[:, independent] / np.sqrt(weights[independent])
        projected = np.tril(lower) + np.tril(lower, -1).T
        offsets, rotation = linalg.eigh(orthonormal.T @ projected @ orthonormal, driver="evd")
        return problem.sigma + offsets, orthonormal @ rotation

    energies, coefficients = problem.layout.compute_on_root(diagonalize)
    combine_in_place(vectors, 0, coefficients)
    vectors = vectors[: len(energies)]
    return Eigenpairs(energies, residual_norms(problem, energies, vectors), vectors)


def distances(problem: Problem, pairs: Eigenpairs) -> np.ndarray:
    """‖(H − σ)ψ‖: unlike |E − σ|, it is not small for a mix of levels on both sides of σ."""
    return np.hypot(pairs.energies - problem.sigma, pairs.residuals)


def keep_nearest(problem: Problem, pairs: Eigenpairs, faint: float = 0.0) -> Eigenpairs:
    """A residual below `faint` marks a true level yet to converge, so it doesn't lose its place."""
    by_energy = np.abs(pairs.energies - problem.sigma)
    nearness = np.where(pairs.residuals < faint, by_energy, distances(problem, pairs))
    chosen = np.sort(np.argsort(nearness, kind="stable")[: problem.nev])
    for place, index in enumerate(chosen):
        pairs.vectors[place] = pairs.vectors[index]
    vectors = pairs.vectors[: len(chosen)]
    return Eigenpairs(pairs.energies[chosen], pairs.residuals[chosen], vectors, pairs.known_reach)


def level_errors(problem: Problem, pairs: Eigenpairs) -> np.ndarray:
    """A level is within its residual r of the truth, and within r² / gap after Rayleigh–Ritz.

    The gap is that to the nearest level from which the projection did not separate it.
    """
    gaps = pairs.known_reach - np.abs(pairs.energies - problem.sigma)
    return pairs.residuals**2 / np.maximum(gaps, pairs.residuals)
