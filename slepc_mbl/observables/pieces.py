"""Sums over states where they lie: on a CPU or a GPU, and spread over ranks by rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.arrays import Array, beside, chunk_entries, module_of, real_times, to_host
from slepc_mbl.model.basis import popcount
from slepc_mbl.observables.tables import SchmidtBlock, Tables

_CACHED_ENTRIES = 1 << 17
_BATCH_ENTRIES = 1 << 17  # small Schmidt blocks go to LAPACK many at a time
_VECTORS_TO_TRADE = 16  # at a time, between ranks
_NEGLIGIBLE = 1e-13  # the weight that an entropy may leave out of a block, on each of its sides


def chances_of(amplitudes: Array) -> Array:
    is_complex = amplitudes.dtype.kind == "c"
    return amplitudes.real**2 + amplitudes.imag**2 if is_complex else amplitudes**2


def _conjugate(array: Array) -> Array:
    return array.conj() if array.dtype.kind == "c" else array


def _squared_singular_values(matrices: Array) -> Array:
    wide = matrices if matrices.shape[-2] <= matrices.shape[-1] else matrices.swapaxes(-1, -2)
    return module_of(wide).linalg.eigvalsh(wide @ _conjugate(wide.swapaxes(-1, -2)))


def _weights_of(whole: Array, block: SchmidtBlock, roughly: bool) -> Array:
    if block.places is not None:
        entries, size = whole, block.shape[0] * block.shape[1]
        whole = module_of(entries).zeros((len(entries), size), entries.dtype)
        whole[:, beside(whole, block.places)] = entries
    if len(whole) > 1:
        return _squared_singular_values(whole.reshape(-1, *block.shape))
    # A GPU takes a stack by Jacobi's method, which is slow for one large matrix.
    matrix = whole.reshape(block.shape)
    if roughly:  # until it has spread, an evolving state leaves most rows and columns empty
        chances = chances_of(matrix)
        rows, columns = (chances.sum(axis) > _NEGLIGIBLE / block.shape[1 - axis] for axis in (1, 0))
        matrix = matrix[rows][:, columns]
    return (_squared_singular_values(matrix) if matrix.size else matrix.real.reshape(-1))[None]


class Pieces(NamedTuple):
    """This rank's rows of k states. Every method is collective, and returns a NumPy array."""

    vectors: Array
    tables: Tables
    layout: Any  # a `Layout`; this module must load without MPI

    def _chunks(self, rows: int, width: int) -> list[slice]:
        """No rows make one empty chunk."""
        step = max(64, chunk_entries(self.vectors, _CACHED_ENTRIES) // (len(self.vectors) + width))
        return [slice(first, first + step) for first in range(0, rows or 1, step)]

    def total(self, term: Callable[[Array, Array], Array], width: int = 0) -> np.ndarray:
        """Of a function of some basis states and their amplitudes, `width` numbers for each."""
        states = beside(self.vectors, self.tables.states)
        chunks = self._chunks(len(states), width)
        return self.layout.sum(sum(term(states[some], self.vectors[:, some]) for some in chunks))

    def mean_of_rows(self, table: np.ndarray) -> np.ndarray:
        """Of diagonal operators, with a column for each."""
        values, chunks = beside(self.vectors, table), self._chunks(len(table), 0)
        return self.layout.sum(sum(chances_of(self.vectors[:, at]) @ values[at] for at in chunks))

    def mean_of_half(self, side: int, table: np.ndarray) -> np.ndarray:
        """Of diagonal operators on half of the chain, given for each of that half's words."""
        xp, (count, rows) = module_of(self.vectors), self.vectors.shape
        places, values = xp.asarray(self.tables.halves[side].places), xp.asarray(table)
        means = xp.zeros((count, table.shape[1]))
        step = max(1, chunk_entries(self.vectors, _CACHED_ENTRIES) // max(1, rows))
        for first in range(0, count * bool(rows), step):  # CuPy can't count no entries
            chances = chances_of(self.vectors[first : first + step])
            bins = places + len(table) * xp.arange(len(chances))[:, None]
            by_word = xp.bincount(bins.reshape(-1), chances.reshape(-1))
            means[first : first + step] = by_word.reshape(len(chances), -1) @ values
        return self.layout.sum(means)

    def _flipped(
        self, flips: int, masks: Sequence[int]
    ) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Some states, and for some rows: those rows, each mask's sign, and ⟨ψ|flipped row⟩."""
        vectors, xp, ranks = self.vectors, module_of(self.vectors), len(self.layout.row_counts)
        partners = self.tables.partners(flips)
        rows, sources, sent = map(xp.asarray, partners[:3])
        states, words = xp.asarray(self.tables.states), xp.asarray(np.array(masks, np.int64))
        at_once = len(vectors) if ranks == 1 else _VECTORS_TO_TRADE
        for some in (slice(first, first + at_once) for first in range(0, len(vectors), at_once)):
            known = vectors[some]
            if ranks > 1 and flips:
                received = self.layout.exchange(to_host(known.take(sent, 1)).T, partners.counts)
                known = xp.hstack((known, xp.asarray(received.T)))
            for chunk in self._chunks(len(rows), len(masks)):
                downs = words - (states.take(rows[chunk])[:, None] & words)
                signs = 1.0 - 2 * (popcount(downs) & 1)
                yield some, rows[chunk], signs, _conjugate(known.take(sources[chunk], 1))

    def string_means(self, flips: int, masks: Sequence[int]) -> np.ndarray:
        """⟨X^flips Z^mask⟩, with a column for each mask."""
        vectors = self.vectors
        means = module_of(vectors).zeros((len(vectors), len(masks)), vectors.dtype)
        for some, rows, signs, bras in self._flipped(flips, masks):
            means[some] += (bras * vectors[some].take(rows, 1)) @ signs
        return self.layout.sum(means)

    def elements(self, flips: int, family: dict[int, Any]) -> np.ndarray:
        """⟨m| Σ value X^flips Z^mask |n⟩, for the family's masks and values."""
        vectors, values = self.vectors, np.array([*family.values()])
        dtype, weights = np.result_type(vectors.dtype, values), beside(vectors, values)
        total = module_of(vectors).zeros((len(vectors),) * 2, dtype)
        for some, rows, signs, bras in self._flipped(flips, [*family]):
            total[some] += real_times(vectors.take(rows, 1), (bras * (signs @ weights)).T).T
        return self.layout.sum(total)

    def schmidt_weights(self, sites: int, roughly: bool) -> np.ndarray:
        """The eigenvalues of those sites' density matrix. The ranks take its blocks in turn."""
        vectors, xp, layout = self.vectors, module_of(self.vectors), self.layout
        blocks = self.tables.schmidt_blocks(sites)
        rows = [xp.asarray(block.rows) for block in blocks]
        weights = [xp.zeros((len(vectors), min(block.shape))) for block in blocks]
        entries = sum(block.shape[0] * block.shape[1] for block in blocks)
        batch = len(layout.row_counts) * max(1, _BATCH_ENTRIES // entries)
        for some in (slice(first, first + batch) for first in range(0, len(vectors), batch)):
            shares = [layout.redistribute(vectors[some].take(r, 1), n) for n, r in enumerate(rows)]
            for block, own, (mine, whole) in zip(blocks, weights, shares, strict=True):
                if len(whole):
                    found = _weights_of(whole, block, roughly)
                    own[some][mine, : found.shape[1]] = found
        return np.clip(layout.sum(xp.hstack(weights)), 0.0, 1.0)
