"""The span of the snapshots, and the vectors in it that lie nearest the target.

The snapshots are dependent to within rounding. Each new sheaf is made roughly orthonormal by
shifted Cholesky-like passes: one as a rule, and more for the weak last sheaves. All of it is matrix
multiplication in place, and ranks exchange only small matrices. Noisy snapshots are far less
dependent, so their Gram matrix says all, and they stay as they are.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from slepc_mbl.arrays import Array, combine_in_place
from slepc_mbl.errors import ConvergenceError
from slepc_mbl.kernels.arrays import copy_vectors, inner_products
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.recurrence import MANY_PAIRS
from slepc_mbl.solvers.block.schemes import columns_for
from slepc_mbl.solvers.problem import Problem

_SHIFT = 1e-14  # of a squared norm: above the rounding in a Gram matrix
_SLIGHT = 3.0  # a pass that would lengthen no vector by more is left to the Gram matrix
_MOST_PASSES = 5
_SHEAVES_FOR_ONE_PASS = 32, 48  # for few pairs and for many; more snapshots are too dependent
_NULL = 1e-14  # eigenvalues of a Gram matrix of unit vectors are rounding below this
_LEAST_RAW_NOISE = 5e-7  # its square is well above that
_RAW_NULL = 1e-13  # raw snapshots overlap so much that they round more
_DEFAULT_MAX_IT = 100_000


def no_room_to_grow(held: int) -> ConvergenceError:
    return ConvergenceError(
        f"The block solver needs more than {held} basis vectors, as levels crowd at the target, "
        "and memory is short. Give the sample more nodes or GPUs, or move the target."
    )


def _bordered(hermitian: np.ndarray, columns: np.ndarray) -> np.ndarray:
    old = len(hermitian)
    grown = np.empty((len(columns), len(columns)), columns.dtype)
    grown[:old, :old] = hermitian
    grown[old:, :] = columns.conj().T
    grown[:, old:] = columns
    return grown


def _scaled(hermitian: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """In place, and in the order that LAPACK can overwrite: for many pairs, each copy is large."""
    hermitian *= scales
    hermitian *= scales[:, None]
    return hermitian.T.conj()


def _orthonormalizer(
    gram: np.ndarray, inverse: np.ndarray, overlaps: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """One pass's coefficients, and the matrix that undoes their action within the sheaf."""
    across, within = np.split(overlaps, [len(gram)])
    along = inverse @ across
    along += inverse @ (across - gram @ along)  # it is then right to rounding
    weights, directions = np.linalg.eigh(within - across.conj().T @ along)
    scales = np.sqrt(np.abs(weights) + shift)
    return np.vstack((-along @ directions, directions)) / scales, (directions * scales).conj().T


def _novelty(gram: np.ndarray, new: range) -> float:
    shifted = gram + 10 * _RAW_NULL * np.eye(len(gram))  # without pivots, rounding grows
    cholesky = linalg.get_lapack_funcs("potrf", (gram,))
    factor, failed = cholesky(shifted.T, lower=True, overwrite_a=True)
    return 0.0 if failed else float(np.linalg.norm(factor[new.start :, new.start :]))


class Basis:
    """One array, on the backend or else on the host. Every method is collective."""

    def __init__(self, problem: Problem, band: Band, noise: float) -> None:
        self._problem, self._band, self._raw = problem, band, noise >= _LEAST_RAW_NOISE
        self.batch = 2 * LANES * max(1, round(band.levels / 400))  # snapshots between two looks
        for_one_pass = _SHEAVES_FOR_ONE_PASS[problem.nev >= MANY_PAIRS]
        self.widest_sheaf = 6 * self.batch if self._raw else for_one_pass
        self._array, self.size = np.empty((0, problem.layout.rows)), 0
        self._gram = self._inverse_gram = self._folded = np.empty((0, 0))
        self.snapshot_unit = 0.0  # the squared norm of the first ones
        self._extensions, self._max_it = 0, PETSc.Options().getInt("eps_max_it", _DEFAULT_MAX_IT)

    @property
    def vectors(self) -> Array:
        return self._array[: self.size]

    @property
    def settled(self) -> int:
        """So many vectors never change again."""
        return len(self._gram)

    def destroy(self) -> None:
        """The array lives on for as long as any pairs that lie in it."""
        self._array = self._gram = self._inverse_gram = self._folded = np.empty((0, 0))

    def _beyond(self, count: int, dtype: np.dtype) -> Array:
        """Room for that many vectors after the last one."""
        problem, held, needed = self._problem, len(self._array), self.size + count
        if needed > held:
            backend = problem.basis_backend
            capacity = max(needed + held // 2, columns_for(self._band.levels, problem.nev))
            if held and not backend.has_room(problem.layout, problem.parts * capacity):
                raise no_room_to_grow(held)
            grown = backend.empty((capacity, problem.layout.rows), dtype)
            copy_vectors(self.vectors, grown[: self.size])
            self._array = grown
        return self._array[self.size : needed]

    def _append(self, parts: Iterable[Array]) -> None:
        for vectors in parts:
            copy_vectors(vectors, self._beyond(len(vectors), vectors.dtype))
            self.size += len(vectors)

    def _overlaps(self, count: int, others: Array) -> np.ndarray:
        return self._problem.layout.sum(inner_products(self._array[:count], others))

    def facts(self) -> dict[str, Any]:
        return {"size": self.size, "settled": self.settled, "unit": self.snapshot_unit}

    def restore(self, facts: dict[str, Any], vectors: Iterator[np.ndarray]) -> None:
        self._append(vector[None] for vector in islice(vectors, facts["size"]))
        self.snapshot_unit, settled = facts["unit"], facts["settled"]
        if settled:
            self._gram = self._overlaps(settled, self._array[:settled])
        if not self._raw:
            self._inverse_gram = np.linalg.inv(self._gram + _SHIFT * np.eye(settled))

    def add(self, snapshots: Iterable[Array], sheaf: int) -> float | None:
        """They wait until so many have come. Then it returns their *novelty*.

        That is how far they reach out of the older span, relative to a snapshot's norm.
        """
        self._append(snapshots)
        if self.size - self.settled < sheaf:
            return None
        self._extensions += 1
        if self._extensions > self._max_it:
            raise ConvergenceError(
                f"The block solver stopped after {self._max_it} extensions of its basis. "
                "Raise -eps_max_it."
            )
        new, on_root = range(self.settled, self.size), self._problem.layout.compute_on_root
        overlaps = self._overlaps(self.size, self.vectors[new.start :])
        unit = self.snapshot_unit = self.snapshot_unit or float(overlaps.diagonal().real.max())
        if self._raw:
            self._gram = _bordered(self._gram, overlaps)
            return on_root(lambda: _novelty(self._gram / unit, new))
        remainder = np.eye(len(new))  # the snapshots' new part, in terms of the current vectors
        coefficients, root = self._next_pass(overlaps, unit)
        for _ in range(_MOST_PASSES):
            combine_in_place(self._array, new.start, coefficients)
            overlaps = self._overlaps(self.size, self.vectors[new.start :])
            remainder = root @ remainder
            coefficients, root = self._next_pass(overlaps, 1.0)
            if np.linalg.norm(coefficients, axis=0).max() < _SLIGHT:
                break
        self._gram = _bordered(self._gram, overlaps)
        update = coefficients @ coefficients.conj().T
        self._inverse_gram = np.pad(self._inverse_gram, (0, len(new))) + update
        square = abs(np.vdot(remainder, overlaps[new.start :] @ remainder)) / unit
        return on_root(lambda: math.sqrt(square))

    def _next_pass(self, overlaps: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
        return self._problem.layout.compute_on_root(
            lambda: _orthonormalizer(self._gram, self._inverse_gram, overlaps, _SHIFT * unit)
        )

    def nearest(self, count: int) -> tuple[np.ndarray, Array]:
        """The least values of ‖(H − σ)ψ‖², and their vectors: `count` or more, if it has them.

        Minimizing this norm is variational, so no spurious vector can get ahead of a true one.
        It overwrites the first two work blocks, and the next snapshots overwrite the vectors.
        """
        problem, dtype = self._problem, self._array.dtype
        while (first := len(self._folded)) < self.size:
            stop = min(first + self.widest_sheaf, self.size)
            products = self._beyond(stop - first, dtype)
            problem.folded(self._array[first:stop], products)
            self._folded = _bordered(self._folded, self._overlaps(stop, products))
        squares, coefficients = problem.layout.compute_on_root(lambda: self._lowest_folded(count))
        vectors = self._beyond(len(squares), dtype)
        combine_in_place(self._array, self.size, coefficients)
        return squares, vectors

    def _lowest_folded(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        # The inverse pencil makes the wanted values its largest, and so its most accurate.
        offset, null = self._band.half_width**2, _RAW_NULL if self._raw else _NULL
        metric = self._folded + offset * self._gram
        scales = (np.abs(np.diagonal(metric)) + np.finfo(float).tiny) ** -0.5
        names = "pstrf", "hegst" if np.iscomplexobj(metric) else "sygst"
        cholesky, reduce = linalg.get_lapack_funcs(names, (metric,))
        factor, pivots, rank, _ = cholesky(
            _scaled(metric, scales), tol=null, lower=True, overwrite_a=True
        )
        kept, factor = pivots[:rank] - 1, factor[:rank, :rank]
        gram = _scaled(-self._gram[np.ix_(kept, kept)], scales[kept])
        reduced, _ = reduce(gram, factor, lower=True, overwrite_a=True)
        inverses, vectors = linalg.eigh(reduced, driver="evd", overwrite_a=True, check_finite=False)
        inverses = -inverses[inverses < _NULL * inverses[0]]
        squares = 1 / inverses - offset
        # Levels at σ ± d are mixed unless both are kept, so cut at a clear gap.
        clear = np.diff(squares) > 0.05 * squares[1:] / count + 1e-6 * offset
        cuts = np.flatnonzero(clear[count - 1 :])
        taken = count + cuts[0] if len(cuts) else len(inverses)
        solved = linalg.solve_triangular(
            factor, vectors[:, :taken], lower=True, trans="C", check_finite=False
        )
        coefficients = np.zeros((self.size, taken), solved.dtype)
        coefficients[kept] = solved * scales[kept, None] / np.sqrt(inverses[:taken])
        return squares[:taken], coefficients
