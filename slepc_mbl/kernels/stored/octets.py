"""Off-diagonal entries by *octets* of eight adjacent rows.

Lattice models have many *runs*: eight equal entries along a diagonal, which need one index between
them. The other entries are *singles*, padded to the same number in each row of the octet. Rows keep
their order, since the CPU then fetches them ahead; sorting them by length measured slower.

Values go by *codes* into a table, so that samples can share everything but that table.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

OCTET = 8  # more rows have fewer runs, and fewer rows have more loops to end
_ROWS_AT_ONCE = 1024 * OCTET
Renumbering = Callable[[np.ndarray], np.ndarray]


class Pattern(NamedTuple):
    """The off-diagonal entries of some rows, as in the CSR format."""

    starts: np.ndarray
    columns: np.ndarray
    codes: np.ndarray

    def entries_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their places in `columns`; and for each, its row's place in `rows`."""
        lengths = self.starts[rows + 1] - self.starts[rows]
        owners = np.repeat(np.arange(len(rows)), lengths)
        skipped = self.starts[rows] - (np.cumsum(lengths) - lengths)
        return skipped[owners] + np.arange(len(owners)), owners


class Octets(NamedTuple):
    """An incomplete last octet repeats its last row. Codes count from 1, and padding has 0."""

    starts: np.ndarray  # (octets + 1, 2): of each octet's runs, and of its singles
    run_columns: np.ndarray  # those of the octet's first row
    run_codes: np.ndarray
    columns: np.ndarray  # (singles in a row, summed over octets, OCTET)
    codes: np.ndarray
    padding: np.ndarray  # the number of such entries in each row


class StoredTables(NamedTuple):
    octets: Octets  # padded with each row's own column
    values: np.ndarray  # by code, without the padding's
    diagonal: np.ndarray


def index_type(count: int) -> np.dtype:
    """For columns or codes. Each type needs a kernel of its own, so there are few."""
    return np.dtype("u2" if count <= 1 << 16 else "u4" if count <= 1 << 32 else "u8")


def code_type(count: int) -> np.dtype:
    """With room for the padding's code."""
    return np.dtype("u1") if count < 1 << 8 else index_type(count + 1)


def to_whole_octets(by_row: np.ndarray) -> np.ndarray:
    return np.concatenate((by_row, np.repeat(by_row[-1:], -len(by_row) % OCTET)))


def _runs(owners: np.ndarray, columns: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The entries that form runs, with the shape (runs, OCTET)."""
    keys = owners // OCTET * (columns.max(initial=0) + OCTET + 1) + columns - owners % OCTET
    order = np.argsort(keys, kind="stable")
    first = np.flatnonzero(keys[order[OCTET - 1 :]] == keys[order[: max(0, len(keys) + 1 - OCTET)]])
    runs = order[first[:, None] + np.arange(OCTET)]
    return runs[np.all(codes[runs] == codes[runs[:, :1]], axis=1)]


def _batch(
    pattern: Pattern, rows: np.ndarray, renumber: Renumbering, fillers: np.ndarray
) -> Octets:
    """With the octets' counts in place of their starts."""
    entries, owners = pattern.entries_of(rows)
    columns, codes = renumber(pattern.columns[entries].astype(np.int64)), pattern.codes[entries] + 1
    runs = _runs(owners, columns, codes)
    singles = np.delete(np.arange(len(entries)), runs.ravel())
    owner = owners[singles]
    lengths = np.bincount(owner, minlength=len(rows))
    widths = lengths.reshape(-1, OCTET).max(axis=1)
    within_row = np.arange(len(singles)) - (np.cumsum(lengths) - lengths)[owner]
    places = (np.cumsum(widths) - widths)[owner // OCTET] + within_row, owner % OCTET
    single_columns = np.repeat(fillers.reshape(-1, OCTET), widths, axis=0)
    single_codes = np.zeros(single_columns.shape, codes.dtype)
    single_columns[places], single_codes[places] = columns[singles], codes[singles]
    return Octets(
        np.column_stack((np.bincount(owners[runs[:, 0]] // OCTET, minlength=len(widths)), widths)),
        columns[runs[:, 0]].astype(fillers.dtype),
        codes[runs[:, 0]],
        single_columns,
        single_codes,
        (np.repeat(widths, OCTET) - lengths).astype(np.uint32),
    )


def in_octets(
    pattern: Pattern, rows: np.ndarray, renumber: Renumbering, fillers: np.ndarray, sources: int
) -> Octets:
    """Columns are renumbered to below `sources`, where `fillers` has each row's for padding."""
    whole, fillers = to_whole_octets(rows), to_whole_octets(fillers).astype(index_type(sources))
    spans = (
        slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(whole) or 1, _ROWS_AT_ONCE)
    )
    batches = [_batch(pattern, whole[span], renumber, fillers[span]) for span in spans]
    counts, *entries, padding = map(np.concatenate, zip(*batches, strict=True))
    starts = np.cumsum(np.vstack(([0, 0], counts)), axis=0, dtype=np.int64)
    return Octets._make((starts, *entries, padding[: len(rows)]))
