"""Rayleigh–Ritz with H on a few host vectors, in place, and polishing its pairs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.kernels.arrays import copy_vectors
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.parallel.columns import combine_in_place
from slepc_mbl.request import DEFAULT_TOL
from slepc_mbl.solvers.filter import BandFilter
from slepc_mbl.solvers.problem import Eigenpairs, Problem

_DEPENDENT = 1e-6  # of the largest squared norm
_CACHED_ENTRIES = 1 << 17
_MIXES = 8
_POLISH_DAMPING = 8.0


def _products(
    problem: Problem, vectors: np.ndarray, shift: float, least: int = 1
) -> Iterator[tuple[slice, np.ndarray]]:
    """(H − shift) V, in panels that overwrite each other: as many blocks as the cache holds."""
    width = LANES * max(1, least, _CACHED_ENTRIES // (LANES * problem.layout.dimension))
    room = np.empty(vectors[:width].shape)
    for first in range(0, len(vectors), width):
        some, panel = slice(first, first + width), room[: len(vectors) - first]
        for lanes, products in problem.host_blocks.products(vectors[some], shift):
            copy_vectors(products, panel[lanes])
        yield some, panel


def residual_norms(problem: Problem, energies: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    squares = np.empty(len(vectors))
    for some, errors in _products(problem, vectors, 0.0):
        for error, energy, vector in zip(errors, energies[some], vectors[some], strict=True):
            error -= energy * vector
        squares[some] = np.einsum("ij,ij->i", errors, errors)
    # Below the last digit of E, H·ψ and E·ψ may round to the same number and feign exactness.
    return np.hypot(np.sqrt(problem.layout.sum(squares)), np.spacing(energies))


def _projection(problem: Problem, vectors: np.ndarray) -> np.ndarray:
    """The lower triangle of V (H − σ) Vᵀ."""
    projected = np.zeros((len(vectors), len(vectors)))
    # Wide enough for BLAS, and small beside V.
    for some, panel in _products(problem, vectors, problem.sigma, least=len(vectors) // 32):
        projected[some.start :, some] = vectors[some.start :] @ panel.T
    return problem.layout.sum(projected)


def rayleigh_ritz(problem: Problem, vectors: np.ndarray) -> Eigenpairs:
    """Copies of a vector are dropped, so fewer pairs may come back."""
    gram = problem.layout.sum(vectors @ vectors.T)
    lower = _projection(problem, vectors)
    if not (np.isfinite(gram).all() and np.isfinite(lower).all()):
        raise ConvergenceError("The eigensolver broke down: its vectors are not finite.")

    def diagonalize() -> tuple[np.ndarray, np.ndarray]:
        least = _DEPENDENT * gram.diagonal().max()
        factor, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=least, lower=True)
        orthonormal = np.zeros((len(gram), rank))
        inverse, _ = linalg.lapack.dtrtri(np.tril(factor[:rank, :rank]), lower=True)
        orthonormal[pivots[:rank] - 1] = inverse.T
        projected = np.tril(lower) + np.tril(lower, -1).T
        offsets, rotation = np.linalg.eigh(orthonormal.T @ projected @ orthonormal)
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


def last_place(problem: Problem, pairs: Eigenpairs) -> float:
    """How much nearer the target the `nev` nearest levels surely are than the others."""
    errors, offsets = level_errors(problem, pairs), np.abs(pairs.energies - problem.sigma)
    kept, left = np.split(np.argsort(offsets), [problem.nev])
    return (offsets - errors)[left].min(initial=np.inf) - (offsets + errors)[kept].max()


def overlapping(problem: Problem, vectors: np.ndarray) -> np.ndarray:
    """Those that may be too far from orthonormal, as random mixes of all see it.

    Its work is linear in their number. It overlooks a pair at the limit twice in 10⁸ times.
    """
    mixes = np.random.default_rng(0).standard_normal((len(vectors), _MIXES))
    errors = problem.layout.sum(vectors @ (mixes.T @ vectors).T) - mixes
    return problem.layout.compute_on_root(
        lambda: np.flatnonzero(~(np.mean(errors**2, axis=1) < (problem.largest_overlap / 4) ** 2))
    )


def _polish_goal(problem: Problem) -> float:
    """The default tolerance at least, so that a loose one blurs no gap."""
    return min(DEFAULT_TOL, problem.request.tol)


def _filter_out(problem: Problem, pairs: Eigenpairs) -> Eigenpairs:
    low, high = problem.spectrum.angle(pairs.energies[[-1, 0]])
    skirt = min(max(50 / problem.layout.dimension, 0.01), 0.1)  # short beside the solve itself
    band_filter = BandFilter(problem.spectrum, low, high, skirt, _POLISH_DAMPING)
    rough = np.flatnonzero(pairs.residuals > _polish_goal(problem) / 10)
    band_filter.apply_to(problem.host_blocks, pairs.vectors, rough)
    return rayleigh_ritz(problem, pairs.vectors)


def _jacobi_correct(problem: Problem, pairs: Eigenpairs) -> Eigenpairs:
    """Corrects the rows whose diagonal is much further from the level than any hop reaches."""
    layout, energies, vectors = problem.layout, pairs.energies, pairs.vectors
    entries = problem.operator.diagonal()
    reach = 3 * problem.statistics.hopping_norm + 1
    corrections = np.empty(len(energies))
    for some, products in problem.host_blocks.products(vectors, 0.0):
        for index, product in enumerate(products, some.start):
            error, gaps = product - energies[index] * vectors[index], entries - energies[index]
            corrections[index] = error @ vectors[index]
            vectors[index] -= error * gaps / (gaps**2 + reach**2)
    energies = energies + layout.sum(corrections)
    return Eigenpairs(energies, residual_norms(problem, energies, vectors), vectors)


def polish(problem: Problem, pairs: Eigenpairs) -> Eigenpairs:
    """Remove the faint traces of distant levels, which weigh most in a residual.

    They come from inexact inner solves, or from rounding when the fields are huge.
    """
    known_reach = pairs.known_reach
    for improve in (_filter_out, _jacobi_correct, _jacobi_correct):
        if pairs.residuals.max() > _polish_goal(problem):
            pairs = improve(problem, pairs)
    # Levels that tie may have changed places by a rounding error.
    return pairs._replace(energies=np.maximum.accumulate(pairs.energies), known_reach=known_reach)
