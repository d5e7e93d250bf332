"""Which rows each rank or team of ranks holds, and the collective steps built on that.

They take arrays on any device. MPI sees only the host's memory, so it need not know of GPUs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.arrays import Array, beside, module_of, to_host
from slepc_mbl.errors import InputError
from slepc_mbl.model.basis import Basis

Result = TypeVar("Result")
MAX_INDEX = int(np.iinfo(PETSc.IntType).max)
_MOST_TEAMS = 4  # each one repeats the filter, so further ranks divide the rows instead


class Layout:
    def __init__(self, comm: MPI.Intracomm, row_counts: np.ndarray) -> None:
        self.comm, self.row_counts = comm, row_counts
        self.rows = int(row_counts[comm.rank])
        self.first_row = int(row_counts[: comm.rank].sum())
        self.dimension = int(row_counts.sum())

    @classmethod
    def of(cls, basis: Basis, comm: MPI.Intracomm) -> Layout:
        if basis.dimension > MAX_INDEX:
            raise InputError(
                f"L = {basis.L} has {basis.dimension:,} states, which overflows PETSc's indices. "
                "Use a PETSc configured with --with-64-bit-indices."
            )
        return cls(comm, basis.row_counts(comm.size))

    @property
    def own(self) -> range:
        return range(self.first_row, self.first_row + self.rows)

    @property
    def matrix_sizes(self) -> tuple[tuple[int, int], ...]:
        return ((self.rows, self.dimension),) * 2

    def overlap(self, rows: range) -> slice:
        """Those of our rows that lie in this range of global rows."""
        return slice(*np.clip(np.array([rows.start, rows.stop]) - self.first_row, 0, self.rows))

    def sum(self, partial: Array) -> np.ndarray:
        """The sum over all ranks, on the host."""
        total = np.asarray(to_host(partial), order="C")
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def norm(self, pieces: Array) -> float:
        """The root of the sum of squares, over all entries on all ranks."""
        return math.sqrt(self.sum(module_of(pieces).vdot(pieces, pieces).real))

    def largest(self, values: np.ndarray) -> float:
        return max(self.comm.allgather(float(values.max(initial=-np.inf))))

    def joined(self, piece: np.ndarray) -> np.ndarray:
        """All ranks' pieces, end to end."""
        counts = self.comm.allgather(len(piece))
        whole = np.empty(sum(counts), piece.dtype)
        self.comm.Allgatherv(np.ascontiguousarray(piece), (whole, counts))
        return whole

    def whole(self, pieces: Array) -> np.ndarray:
        """Each rank holds a piece of every vector; give every host all of them whole."""
        vectors = np.empty((len(pieces), self.dimension), pieces.dtype)
        for piece, vector in zip(pieces, vectors, strict=True):
            vector[:] = self.joined(to_host(piece))
        return vectors

    def scatter(self, vectors: Array, count: int, dtype: np.dtype) -> Array:
        """The first rank holds that many whole vectors; give each rank its piece of them."""
        if self.comm.size == 1:
            return vectors
        pieces, leads = np.empty((count, self.rows), dtype), self.comm.rank == 0
        for number, piece in enumerate(pieces):  # MPI can't count the entries of all at once
            whole = np.ascontiguousarray(to_host(vectors[number])) if leads else None
            self.comm.Scatterv((whole, self.row_counts) if leads else None, piece)
        return pieces

    def exchange(self, sent: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Each rank gets the next `counts` rows of the array, and gives as many back."""
        received, sizes = np.empty(sent.shape, sent.dtype), counts * sent.shape[1]
        self.comm.Alltoallv((np.ascontiguousarray(sent), sizes), (received, sizes))
        return received

    def project_out(self, orthonormal: np.ndarray, vector: np.ndarray) -> None:
        vector -= self.sum(orthonormal @ vector) @ orthonormal

    def compute_on_root(self, compute: Callable[[], Result]) -> Result:
        """Compute on one rank for all, since LAPACK may pick different signs on different CPUs."""
        if self.comm.size == 1:
            return compute()
        return self.comm.bcast(compute() if self.comm.rank == 0 else None)

    def redistribute(self, pieces: Array, turn: int) -> tuple[slice, Array]:
        """Each rank holds a piece of every vector; give each rank a few of the vectors whole.

        Where they don't go evenly, the next `turn` gives the rest to other ranks.
        """
        comm = self.comm
        shares = np.bincount((turn + np.arange(len(pieces))) % comm.size, minlength=comm.size)
        bounds = np.append(0, np.cumsum(shares))
        mine = slice(bounds[comm.rank], bounds[comm.rank + 1])
        if comm.size == 1:
            return mine, pieces
        widths = np.array(comm.allgather(pieces.shape[1]))
        share = mine.stop - mine.start
        received = np.empty(share * widths.sum(), pieces.dtype)
        comm.Alltoallv(
            (np.ascontiguousarray(to_host(pieces)), shares * pieces.shape[1]),
            (received, share * widths),
        )
        parts = np.split(received, share * np.cumsum(widths)[:-1])
        wholes = np.hstack([p.reshape(share, w) for p, w in zip(parts, widths, strict=True)])
        return mine, beside(pieces, wholes)


def count_teams(ranks: int, items: int) -> int:
    """The most that share both the ranks and the items evenly. Any count divides 0 items."""
    return max(count for count in range(1, _MOST_TEAMS + 1) if not ranks % count + items % count)


def join_team(comm: MPI.Intracomm, count: int) -> MPI.Intracomm:
    return comm.Split(comm.rank * count // comm.size)


class Teams:
    """Each team of ranks holds whole vectors: its share of those that all ranks hold rows of.

    Vectors that evolve apart then need no exchange between teams. Every method is collective.
    """

    def __init__(self, layout: Layout, count: int, team: Layout) -> None:
        """`team` is on the communicator from `join_team`, which is ours to free."""
        self.layout, self.count, self.team = layout, count, team
        comm = layout.comm
        self._teams = [rank * count // comm.size for rank in range(comm.size)]
        self._theirs = list(map(layout.overlap, comm.allgather(team.own)))
        self._ours = list(map(team.overlap, comm.allgather(layout.own)))

    def _by_rank(self, vectors: np.ndarray, each: int) -> list[np.ndarray]:
        shares = (vectors[team * each :][:each] for team in self._teams)
        return [share[:, rows] for share, rows in zip(shares, self._theirs, strict=True)]

    def _exchange(self, sent: list[np.ndarray], received: list[np.ndarray]) -> None:
        sizes = [part.size for part in received]
        outgoing, buffer = np.concatenate([part.ravel() for part in sent]), np.empty(sum(sizes))
        self.layout.comm.Alltoallv((outgoing, [part.size for part in sent]), (buffer, sizes))
        for part, message in zip(received, np.split(buffer, np.cumsum(sizes)), strict=False):
            part[:] = message.reshape(part.shape)

    def _our_count(self, count: int, each: int) -> int:
        return len(range(count)[self._teams[self.layout.comm.rank] * each :][:each])

    def deal(self, vectors: Array, each: int) -> Array:
        """Each team gets the next `each` vectors, and zeros once they have run out."""
        share = np.zeros((each, self.team.rows))
        ours = share[: self._our_count(len(vectors), each)]
        self._exchange(self._by_rank(to_host(vectors), each), [ours[:, at] for at in self._ours])
        return beside(vectors, share)

    def collect(self, share: Array, count: int) -> Array:
        """The inverse of `deal`, for that many vectors."""
        vectors = np.empty((count, self.layout.rows))
        ours = to_host(share[: self._our_count(count, len(share))])
        self._exchange([ours[:, at] for at in self._ours], self._by_rank(vectors, len(share)))
        return beside(share, vectors)

    def destroy(self) -> None:
        self.team.comm.Free()


def each_alone(layout: Layout) -> Teams:
    alone = Layout(join_team(layout.comm, layout.comm.size), np.array([layout.dimension]))
    return Teams(layout, layout.comm.size, alone)
