"""The span of the snapshots, and the vectors in it that lie nearest the target.

The snapshots are dependent to within rounding. Each new panel is made roughly orthonormal by
shifted Cholesky-like passes: one as a rule, and more for the weak last panels. All of it is matrix
multiplication in place, and ranks exchange only small matrices. Noisy snapshots are far less
dependent, so their Gram matrix says all, and they stay as they are.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from slepc_mbl.kernels.updates import LANES, Step
from slepc_mbl.parallel.blocks import Block
from slepc_mbl.parallel.columns import Columns
from slepc_mbl.solvers.block.recurrence import MANY_PAIRS
from slepc_mbl.solvers.problem import Problem

_SHIFT = 1e-14  # of a squared norm: above the rounding in a Gram matrix
_SLIGHT = 3.0  # a pass that would stretch no vector by more is left to the Gram matrix
_MOST_PASSES = 5
_PANELS_FOR_ONE_PASS = 32, 48  # for few pairs and for many; more snapshots are too dependent
_PROBES = 2 * LANES  # they give a residual to about a quarter
_NULL = 1e-14  # eigenvalues of a Gram matrix of unit vectors are rounding below this
_LEAST_RAW_NOISE = 5e-7  # its square is well above that
_RAW_NULL = 1e-13  # raw snapshots overlap so much that they round more


class Nearest(NamedTuple):
    """Orthonormal vectors of the space, in ascending order of ‖(H − σ)ψ‖²."""

    squares: np.ndarray
    coefficients: np.ndarray


def _bordered(symmetric: np.ndarray, columns: np.ndarray) -> np.ndarray:
    old = len(symmetric)
    grown = np.empty((len(columns), len(columns)))
    grown[:old, :old] = symmetric
    grown[:, old:] = columns
    grown[old:, :] = columns.T
    return grown


def _scaled(symmetric: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """In place, and in the order that LAPACK can overwrite: for many pairs, each copy is large."""
    symmetric *= scales
    symmetric *= scales[:, None]
    return symmetric.T


def _orthonormalizer(
    gram: np.ndarray, inverse: np.ndarray, overlaps: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """One pass's coefficients, and the matrix that undoes their action within the panel."""
    across, within = np.split(overlaps, [len(gram)])
    along = inverse @ across
    along += inverse @ (across - gram @ along)  # it is then right to rounding
    weights, directions = np.linalg.eigh(within - across.T @ along)
    scales = np.sqrt(np.abs(weights) + shift)
    return np.vstack((-along @ directions, directions)) / scales, (directions * scales).T


def _novelty(gram: np.ndarray, new: range) -> float:
    shifted = gram + 10 * _RAW_NULL * np.eye(len(gram))  # without pivots, rounding grows
    factor, failed = linalg.lapack.dpotrf(shifted.T, lower=True, overwrite_a=True)
    return 0.0 if failed else float(np.linalg.norm(factor[new.start :, new.start :]))


class SearchSpace:
    def __init__(self, problem: Problem, columns: Columns, panel: int, noise: float) -> None:
        self._problem, self._blocks, self._columns = problem, problem.device_blocks, columns
        self._raw = noise >= _LEAST_RAW_NOISE
        self.panel = panel if self._raw else _PANELS_FOR_ONE_PASS[problem.nev >= MANY_PAIRS]
        self.size = 0
        self._gram = self._inverse_gram = self._folded = np.empty((0, 0))
        self._snapshot_unit = 0.0

    @property
    def unsettled(self) -> int:
        return self.size - len(self._gram)

    def add(self, block: Block) -> None:
        self._columns.put(self.size, block)
        self.size += LANES

    @property
    def settled(self) -> int:
        """Those columns never change again."""
        return len(self._gram)

    def vectors(self, first: int, stop: int) -> Iterator[np.ndarray]:
        return (self._columns.on_host(range(place, place + 1))[0] for place in range(first, stop))

    def facts(self) -> dict[str, Any]:
        return {"size": self.size, "settled": self.settled, "unit": self._snapshot_unit}

    def restore(
        self, facts: dict[str, Any], settled: Iterator[np.ndarray], others: Iterator[np.ndarray]
    ) -> None:
        """Overwrites the first work block."""
        while self.size < facts["size"]:
            source = settled if self.size < facts["settled"] else others
            self._blocks.load(self._blocks.work[0], np.array(list(islice(source, LANES))))
            self.add(self._blocks.work[0])
        self._snapshot_unit = facts["unit"]
        if facts["settled"]:
            self._gram = self._columns.inner(facts["settled"], range(facts["settled"]))
        if not self._raw:
            self._inverse_gram = np.linalg.inv(self._gram + _SHIFT * np.eye(self.settled))

    def settle(self) -> float:
        """Take in the new snapshots. Returns their *novelty*: how far they reach out of the older
        span, relative to a snapshot's norm."""
        new = range(len(self._gram), self.size)
        overlaps = self._columns.inner(self.size, new)
        unit = self._snapshot_unit = self._snapshot_unit or float(np.diagonal(overlaps).max())
        if self._raw:
            self._gram = _bordered(self._gram, overlaps)
            return self._problem.layout.compute_on_root(lambda: _novelty(self._gram / unit, new))
        remainder = np.eye(len(new))  # the snapshots' new part, in terms of the current columns
        coefficients, root = self._next_pass(overlaps, unit)
        for _ in range(_MOST_PASSES):
            self._columns.combine(new.start, coefficients)
            overlaps, remainder = self._columns.inner(self.size, new), root @ remainder
            coefficients, root = self._next_pass(overlaps, 1.0)
            if np.linalg.norm(coefficients, axis=0).max() < _SLIGHT:
                break
        self._gram = _bordered(self._gram, overlaps)
        self._inverse_gram = np.pad(self._inverse_gram, (0, len(new)))
        self._inverse_gram += coefficients @ coefficients.T
        square = abs(np.vdot(remainder, overlaps[new.start :] @ remainder)) / self._snapshot_unit
        return self._problem.layout.compute_on_root(lambda: math.sqrt(square))

    def _next_pass(self, overlaps: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
        return self._problem.layout.compute_on_root(
            lambda: _orthonormalizer(self._gram, self._inverse_gram, overlaps, _SHIFT * unit)
        )

    def _update_folded(self) -> None:
        """Extend the projection of (H − σ)², with the columns past the last as scratch."""
        blocks, columns, shifted = self._blocks, self._columns, Step(self._problem.sigma)
        vectors, products = blocks.work[:2]
        while len(self._folded) < self.size:
            first = len(self._folded)
            width = min(self.panel, self.size - first)
            for offset in range(0, width, LANES):
                columns.get(first + offset, vectors)
                blocks.step(vectors, products, shifted)
                blocks.step(products, vectors, shifted)
                columns.put(self.size + offset, vectors)
            overlaps = columns.inner(first + width, range(self.size, self.size + width))
            self._folded = _bordered(self._folded, overlaps)

    def nearest(self, count: int, band_width: float) -> Nearest:
        """`count` or more vectors, if it has them, that minimize ‖(H − σ)ψ‖.

        Minimizing this norm is variational, so no spurious vector can get ahead of a true one.
        Overwrites the first two work blocks.
        """
        self._update_folded()
        return self._problem.layout.compute_on_root(
            lambda: self._lowest_folded(count, band_width**2)
        )

    def combined(self, coefficients: np.ndarray) -> np.ndarray:
        """As host vectors."""
        self._columns.combine(self.size, coefficients)
        return self._columns.on_host(range(self.size, self.size + coefficients.shape[1]))

    def likely_residuals(self, coefficients: np.ndarray) -> np.ndarray:
        """How far H takes each of those vectors out of their span, as random probes see it.

        It forms none of the vectors. Overwrites the first two work blocks.
        """
        problem, blocks, columns = self._problem, self._blocks, self._columns
        probes, (block, product) = range(self.size, self.size + _PROBES), blocks.work[:2]
        for first in probes[::LANES]:
            blocks.load(block, problem.random.standard_normal((LANES, problem.layout.rows)))
            columns.put(first, block)
        inside = coefficients @ (coefficients.T @ columns.inner(self.size, probes))
        columns.combine(self.size, np.vstack((-inside, np.eye(_PROBES))))
        for first in probes[::LANES]:
            columns.get(first, block)
            blocks.step(block, product, Step(problem.sigma))
            columns.put(first, product)
        overlaps = columns.inner(self.size, probes)
        return problem.layout.compute_on_root(
            lambda: np.linalg.norm(coefficients.T @ overlaps, axis=1) / math.sqrt(_PROBES)
        )

    def _lowest_folded(self, count: int, offset: float) -> Nearest:
        # The inverse pencil makes the wanted values its largest, and so its most accurate.
        metric = self._folded + offset * self._gram
        scales = (np.abs(np.diagonal(metric)) + np.finfo(float).tiny) ** -0.5
        null = _RAW_NULL if self._raw else _NULL
        factor, pivots, rank, _ = linalg.lapack.dpstrf(
            _scaled(metric, scales), tol=null, lower=True, overwrite_a=True
        )
        kept, factor = pivots[:rank] - 1, factor[:rank, :rank]
        gram = _scaled(-self._gram[np.ix_(kept, kept)], scales[kept])
        reduced, _ = linalg.lapack.dsygst(gram, factor, lower=True, overwrite_a=True)
        inverses, vectors = linalg.eigh(reduced, driver="evd", overwrite_a=True, check_finite=False)
        inverses = -inverses[inverses < _NULL * inverses[0]]
        squares = 1 / inverses - offset
        # Levels at σ ± d are mixed unless both are kept, so cut at a clear gap.
        clear = np.diff(squares) > 0.05 * squares[1:] / count + 1e-6 * offset
        cuts = np.flatnonzero(clear[count - 1 :])
        taken = count + cuts[0] if len(cuts) else len(inverses)
        solved = linalg.solve_triangular(
            factor, vectors[:, :taken], lower=True, trans="T", check_finite=False
        )
        coefficients = np.zeros((self.size, taken))
        coefficients[kept] = solved * scales[kept, None] / np.sqrt(inverses[:taken])
        return Nearest(squares[:taken], coefficients)
