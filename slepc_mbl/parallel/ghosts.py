"""Fetch other ranks' entries of an array of any type. PETSc's scatter moves only doubles."""

from __future__ import annotations

import numpy as np

from slepc_mbl.parallel.layout import Layout


class Ghosts:
    """The rows of other ranks that this one reads. Every method is collective."""

    def __init__(self, layout: Layout, read_rows: np.ndarray) -> None:
        """`read_rows` are global and ascending, and may include our own."""
        self._comm, self._layout = layout.comm, layout
        self.rows = read_rows[~self._is_own(read_rows)]
        wanted = np.split(self.rows, self.rows.searchsorted(np.cumsum(layout.row_counts)[:-1]))
        asked = self._comm.alltoall(wanted)
        self._incoming, self._outgoing = (np.array(list(map(len, by))) for by in (wanted, asked))
        self.lent = np.concatenate(asked) - layout.first_row  # our rows, in the order of sending

    def _is_own(self, rows: np.ndarray) -> np.ndarray:
        first = self._layout.first_row
        return (first <= rows) & (rows < first + self._layout.rows)

    def exchange(self, lent: np.ndarray, ghosts: np.ndarray) -> None:
        width = int(np.prod(lent.shape[1:]))
        self._comm.Alltoallv((lent, width * self._outgoing), (ghosts, width * self._incoming))

    def extended(self, own: np.ndarray) -> np.ndarray:
        """Our entries, then those of the ghosts."""
        ghosts = np.empty((len(self.rows), *own.shape[1:]), own.dtype)
        self.exchange(own[self.lent], ghosts)
        return np.concatenate((own, ghosts))

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Of global rows in an extended array. It needs no other rank."""
        rows, layout = rows.astype(np.int64), self._layout
        elsewhere = layout.rows + self.rows.searchsorted(rows)
        return np.where(self._is_own(rows), rows - layout.first_row, elsewhere)
