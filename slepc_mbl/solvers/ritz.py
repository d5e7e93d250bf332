"""Rayleigh–Ritz with H on a few vectors, in place and where they lie, and its pairs' errors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from slepc_mbl.arrays import (
    Array,
    beside,
    chunk_entries,
    column_chunks,
    combine_in_place,
    module_of,
    real_times,
)
from slepc_mbl.errors import ConvergenceError
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.solvers.problem import Eigenpairs, Problem

_DEPENDENT = 1e-6  # of the largest squared norm
_CACHED_ENTRIES = 1 << 17
_MIXES = 8
_FEWEST = 48  # vectors that take a step together; BLAS is slow for fewer


def products(problem: Problem, vectors: Array, least: int = 1) -> Iterator[tuple[slice, Array]]:
    """(H − σ) V, in chunks of at least that many blocks, which overwrite each other."""
    entries = chunk_entries(vectors, _CACHED_ENTRIES)
    width = LANES * max(1, least, entries // (LANES * problem.layout.dimension))
    dtype = vectors.dtype if problem.is_hermitian else complex
    room = module_of(vectors).empty(vectors[:width].shape, dtype)
    for first in range(0, len(vectors), width):
        some, chunk = slice(first, first + width), room[: len(vectors) - first]
        problem.shifted(vectors[some], chunk)
        yield some, chunk


def residual_norms(problem: Problem, energies: np.ndarray, vectors: Array) -> np.ndarray:
    xp, values = module_of(vectors), problem.eigenvalues(energies).tolist()
    squares = xp.empty(len(vectors))
    for some, errors in products(problem, vectors):
        for index, error in enumerate(errors, some.start):
            error -= values[index] * vectors[index]
            squares[index] = xp.vdot(error, error).real
    # Below the last digit of E, H·ψ and E·ψ may round to the same number and feign exactness.
    return np.hypot(np.sqrt(problem.layout.sum(squares)), np.spacing(energies))


def gram_matrix(problem: Problem, vectors: Array) -> np.ndarray:
    gram = module_of(vectors).zeros((len(vectors),) * 2, vectors.dtype)
    for chunk in column_chunks(vectors, 2048 * len(vectors)):  # a conjugate is a copy
        gram += (chunk.conj() if chunk.dtype.kind == "c" else chunk) @ chunk.T
    return problem.layout.sum(gram)


def _projection(problem: Problem, vectors: Array) -> np.ndarray:
    """⟨v_i| H − σ |v_j⟩. Of a Hermitian one, only the lower triangle is computed."""
    halved = problem.is_hermitian
    projected = module_of(vectors).zeros((len(vectors),) * 2, vectors.dtype if halved else complex)
    # Wide enough for BLAS, and small beside V.
    for some, chunk in products(problem, vectors, least=len(vectors) // 32):
        rows = slice(some.start * halved, None)
        projected[rows, some] = real_times(vectors[rows], chunk.conj().T)
    whole = problem.layout.sum(projected).conj()
    return np.tril(whole) + np.tril(whole, -1).conj().T if halved else whole


def rayleigh_ritz(problem: Problem, vectors: Array) -> Eigenpairs:
    """Copies of a vector are dropped, so fewer pairs may come back."""
    gram, projected = gram_matrix(problem, vectors), _projection(problem, vectors)
    if not (np.isfinite(gram).all() and np.isfinite(projected).all()):
        raise ConvergenceError("The eigensolver broke down: its vectors are not finite.")

    def diagonalize() -> tuple[np.ndarray, np.ndarray]:
        cholesky, invert = linalg.get_lapack_funcs(("pstrf", "trtri"), (gram,))
        least = _DEPENDENT * gram.diagonal().real.max()
        factor, pivots, rank, _ = cholesky(gram, tol=least, lower=True)
        orthonormal = np.zeros((len(gram), rank), gram.dtype)
        inverse, _ = invert(np.tril(factor[:rank, :rank]), lower=True)
        orthonormal[pivots[:rank] - 1] = inverse.conj().T
        levels, rotation = problem.levels_within(orthonormal.conj().T @ projected @ orthonormal)
        return levels, orthonormal @ rotation

    energies, coefficients = problem.layout.compute_on_root(diagonalize)
    combine_in_place(vectors, 0, coefficients)
    vectors = vectors[: len(energies)]
    return Eigenpairs(energies, residual_norms(problem, energies, vectors), vectors)


def split_at_gaps(ascending: np.ndarray, least: float) -> list[slice]:
    """Parts of a few dozen values each, which end at the widest gaps, and at none under `least`."""
    gaps = np.diff(ascending, prepend=0.0)

    def split(first: int, stop: int) -> list[slice]:
        cut = max(range(first + _FEWEST, stop - _FEWEST + 1), key=gaps.item, default=None)
        if cut is None or gaps[cut] < least:
            return [slice(first, stop)]
        return split(first, cut) + split(cut, stop)

    return split(0, len(ascending))


def distances(problem: Problem, pairs: Eigenpairs) -> np.ndarray:
    """‖(H − σ)ψ‖: unlike |E − σ|, it is not small for a mix of levels on both sides of σ."""
    return np.hypot(pairs.energies - problem.sigma, pairs.residuals)


def nearest_places(problem: Problem, pairs: Eigenpairs, faint: float = 0.0) -> np.ndarray:
    """A residual below `faint` marks a true level yet to converge, so it doesn't lose its place."""
    by_energy = np.abs(pairs.energies - problem.sigma)
    nearness = np.where(pairs.residuals < faint, by_energy, distances(problem, pairs))
    return np.sort(np.argsort(nearness, kind="stable")[: problem.nev])


def kept(pairs: Eigenpairs, places: np.ndarray) -> Eigenpairs:
    """The pairs at those ascending places. Their vectors overwrite the others."""
    for place, index in enumerate(places.tolist()):
        pairs.vectors[place] = pairs.vectors[index]
    vectors = pairs.vectors[: len(places)]
    return Eigenpairs(pairs.energies[places], pairs.residuals[places], vectors, pairs.known_reach)


def keep_nearest(problem: Problem, pairs: Eigenpairs) -> Eigenpairs:
    return kept(pairs, nearest_places(problem, pairs))


def level_errors(problem: Problem, pairs: Eigenpairs) -> np.ndarray:
    """A level is within its residual r of the truth, and within r² / gap after Rayleigh–Ritz.

    The gap is that to the nearest level from which the projection did not separate it.
    """
    gaps = pairs.known_reach - np.abs(pairs.energies - problem.sigma)
    return pairs.residuals**2 / np.maximum(gaps, pairs.residuals)


def last_place(problem: Problem, pairs: Eigenpairs) -> float:
    """How much nearer the target the `nev` nearest levels surely are than the others."""
    errors, offsets = level_errors(problem, pairs), np.abs(pairs.energies - problem.sigma)
    inside, left = np.split(np.argsort(offsets), [problem.nev])
    return (offsets - errors)[left].min(initial=np.inf) - (offsets + errors)[inside].max()


def overlapping(problem: Problem, vectors: Array) -> np.ndarray:
    """Those that may be too far from orthonormal, as random mixes of all see it.

    Its work is linear in their number. It overlooks a pair at the limit twice in 10⁸ times.
    """
    mixes = np.random.default_rng(0).standard_normal((len(vectors), _MIXES))
    mixed = beside(vectors, mixes.T) @ vectors
    errors = np.abs(problem.layout.sum(vectors @ mixed.conj().T) - mixes)
    return problem.layout.compute_on_root(
        lambda: np.flatnonzero(~(np.mean(errors**2, axis=1) < (problem.largest_overlap / 4) ** 2))
    )
