"""Off-diagonal entries in *groups*: four nearby rows of equal length, entry by entry.

This is the idea of Kreutzer et al.'s SELL-C-σ. Four sums then hide each other's latency, and loops
of one length follow each other, so their ends are predicted. Values go by *codes* into a table,
which keeps an entry to three or five bytes and lets samples share all but that table.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

GROUP = 4
_WINDOW = 1024  # rows sorted by length at a time: longer pads less, and shorter stays in the cache
_ROWS_AT_ONCE = 32 * _WINDOW


class Pattern(NamedTuple):
    """The off-diagonal entries of some rows, as in the CSR format."""

    starts: np.ndarray
    columns: np.ndarray
    codes: np.ndarray

    def entries_of(self, rows: np.ndarray) -> np.ndarray:
        lengths = np.diff(self.starts)[rows]
        before = np.cumsum(lengths) - lengths
        return np.repeat(self.starts[rows] - before, lengths) + np.arange(lengths.sum())


class Groups(NamedTuple):
    rows: np.ndarray  # (groups, GROUP); an incomplete group repeats its last row
    starts: np.ndarray  # of each group in `columns`, and the end of the last
    columns: np.ndarray  # (entries of a row, summed over groups, GROUP)
    codes: np.ndarray  # likewise


class StoredTables(NamedTuple):
    groups: Groups
    values: np.ndarray  # by code
    diagonal: np.ndarray  # by row


def index_type(count: int) -> np.dtype:
    """For columns or codes. Each type needs a kernel of its own, so there are few."""
    return np.dtype("u2" if count <= 1 << 16 else "u4" if count <= 1 << 32 else "u8")


def code_type(count: int) -> np.dtype:
    return np.dtype("u1") if count <= 1 << 8 else index_type(count)


def _grouped(lengths: np.ndarray) -> np.ndarray:
    """Positions in `lengths`, with the shape (groups, GROUP)."""
    keys = np.arange(len(lengths)) // _WINDOW * (lengths.max(initial=0) + 1) + lengths
    order = np.argsort(keys, kind="stable")
    _, first, counts = np.unique(keys[order], return_index=True, return_counts=True)
    padded = -(-counts // GROUP) * GROUP
    within = np.arange(padded.sum()) - np.repeat(np.cumsum(padded) - padded, padded)
    places = np.repeat(first, padded) + np.minimum(within, np.repeat(counts - 1, padded))
    return order[places].reshape(-1, GROUP)


def _batches(count: int, size: int) -> Iterator[slice]:
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


def group_rows(
    pattern: Pattern, rows: np.ndarray, renumber: Callable[[np.ndarray], np.ndarray], sources: int
) -> Groups:
    """The result counts rows by their position in `rows`, and columns below `sources`."""
    lengths = np.diff(pattern.starts)[rows]
    members = _grouped(lengths)
    starts = np.concatenate(([0], np.cumsum(lengths[members[:, 0]])))
    columns = np.empty((starts[-1], GROUP), index_type(sources))
    codes = np.empty(columns.shape, pattern.codes.dtype)
    for batch in _batches(len(members), _ROWS_AT_ONCE // GROUP):
        span = slice(starts[batch.start], starts[batch.stop])
        for member in range(GROUP):
            entries = pattern.entries_of(rows[members[batch, member]])
            columns[span, member] = renumber(pattern.columns[entries])
            codes[span, member] = pattern.codes[entries]
    return Groups(members.astype(np.int32), starts.astype(np.int64), columns, codes)
