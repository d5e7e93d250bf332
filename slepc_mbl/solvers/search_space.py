"""The span of the sampled vectors, and the vectors in it that lie nearest the target.

The samples are dependent to within rounding. A shifted Cholesky-like pass over each new panel
conditions them well enough for their Gram matrix to resolve the weakest direction. All of it is
matrix multiplication in place, and ranks exchange only small matrices.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from slepc_mbl.kernels.tables import LANES
from slepc_mbl.operators.blocks import Block, Blocks, Step
from slepc_mbl.operators.columns import Columns
from slepc_mbl.solvers.problem import Problem

_SHIFT = 1e-12  # of a sample's squared norm: safely above the rounding in a Gram matrix
_NULL = 1e-14  # eigenvalues of a Gram matrix of unit vectors are rounding below this


def _bordered(symmetric: np.ndarray, columns: np.ndarray) -> np.ndarray:
    old = len(symmetric)
    grown = np.empty((len(columns), len(columns)))
    grown[:old, :old] = symmetric
    grown[:, old:] = columns
    grown[old:, :] = columns.T
    return grown


class SearchSpace:
    def __init__(self, problem: Problem, blocks: Blocks, columns: Columns, panel: int) -> None:
        self._problem, self._blocks, self._columns = problem, blocks, columns
        self.panel = panel
        self.size = 0
        self._gram = self._folded = self._cholesky = np.empty((0, 0))
        self._unit = 0.0

    @property
    def unsettled(self) -> int:
        return self.size - len(self._gram)

    def add(self, block: Block) -> None:
        self._columns.put(self.size, block)
        self.size += LANES

    def settle(self) -> float:
        """Condition the new samples. Returns their *novelty*: how far they reach out of the older
        span, relative to a sample's norm."""
        new = range(len(self._gram), self.size)
        agree, columns = self._problem.layout.agree, self._columns
        overlaps = columns.inner(self.size, new)
        self._unit = self._unit or float(np.diagonal(overlaps).max())
        coefficients, scales = agree(lambda: self._conditioning(overlaps))
        columns.combine(new.start, coefficients)
        self._gram = _bordered(self._gram, columns.inner(self.size, new))
        return agree(lambda: self._novelty(scales))

    def _conditioning(self, overlaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        along, within = np.split(overlaps, [len(self._gram)])
        weights, directions = linalg.eigh(within - along.T @ along, driver="evd")
        scales = np.sqrt(np.abs(weights) + _SHIFT * self._unit)
        return np.vstack((-along @ directions, directions)) / scales, scales

    def _novelty(self, scales: np.ndarray) -> float:
        old = len(self._cholesky)
        along = self._gram[:old, old:]
        if old:
            along = linalg.solve_triangular(self._cholesky, along, lower=True, check_finite=False)
        weights, directions = linalg.eigh(self._gram[old:, old:] - along.T @ along, driver="evd")
        # QR turns any square root into a triangular one, even where rounding left it indefinite.
        root = np.sqrt(np.abs(weights) + _NULL)[:, None] * directions.T
        corner = np.linalg.qr(root, mode="r").T
        self._cholesky = np.block([[self._cholesky, np.zeros_like(along)], [along.T, corner]])
        novel = np.sqrt(np.abs(weights))[:, None] * directions.T * scales
        return float(np.linalg.norm(novel) / np.sqrt(self._unit))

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

    def nearest(self, count: int, band_width: float) -> np.ndarray:
        """At least `count` host vectors, if the span has them, that minimize ‖(H − σ)ψ‖.

        Minimizing this norm is variational, so no spurious vector can get ahead of a true one.
        Overwrites the first two work blocks.
        """
        self._update_folded()
        coefficients = self._problem.layout.agree(lambda: self._lowest_folded(count, band_width**2))
        self._columns.combine(self.size, coefficients)
        return self._columns.on_host(range(self.size, self.size + coefficients.shape[1]))

    def _lowest_folded(self, count: int, offset: float) -> np.ndarray:
        # The inverse pencil makes the wanted values its largest, and so its most accurate.
        metric = self._folded + offset * self._gram
        scales = (np.abs(np.diagonal(metric)) + np.finfo(float).tiny) ** -0.5
        metric, gram = (matrix * scales * scales[:, None] for matrix in (metric, self._gram))
        factor, pivots, rank, _ = linalg.lapack.dpstrf(metric, tol=_NULL, lower=True)
        kept, factor = pivots[:rank] - 1, factor[:rank, :rank]
        reduced, _ = linalg.lapack.dsygst(gram[np.ix_(kept, kept)], factor, lower=True)
        inverses, vectors = linalg.eigh(-reduced, lower=True, driver="evd", check_finite=False)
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
        return coefficients
