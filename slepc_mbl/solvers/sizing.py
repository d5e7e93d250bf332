"""A sample before it is solved, and the terms in which solvers state their needs for it."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

from slepc_mbl.request import Request

_ENTRIES_FOR_ONE_CHAIN_ROW = 7  # stored ones that take as long as a matrix-free row
GUARD_LEVELS = 3  # found beyond the wanted ones, to mark where the window ends
SCRATCH_COLUMNS = 32  # of the block solver's basis, beyond those that it expects to fill


class Job(NamedTuple):
    L: int
    up_spins: int
    request: Request
    stored_entries: float = 0.0  # in an average row; 0 for the matrix-free chain

    @property
    def dimension(self) -> int:
        return math.comb(self.L, self.up_spins)

    @property
    def entries_in_a_row(self) -> float:
        return self.stored_entries or self.L / 2 + 1


class MatrixJob(NamedTuple):
    """For a user's own matrix."""

    dimension: int
    request: Request
    stored_entries: float

    @property
    def entries_in_a_row(self) -> float:
        return self.stored_entries


Sized: TypeAlias = Job | MatrixJob


class Shares(NamedTuple):
    """The bytes that one rank holds."""

    ranks: int
    vector: float
    halo: float  # of one vector
    blocks: float  # all work blocks


class Needs(NamedTuple):
    """A solver's bytes on one rank, besides its basis and the host's work blocks."""

    host: float
    device: float


class Pace(NamedTuple):
    """Seconds on this machine."""

    row: float  # for each row of a product, in a Chebyshev step on the matrix-free chain
    flop: float  # in a product of dense matrices

    def stored_row(self, entries: float) -> float:
        """`entries` is 0 for the matrix-free chain."""
        return self.row * max(1.0, entries / _ENTRIES_FOR_ONE_CHAIN_ROW)


class Forecast(NamedTuple):
    seconds: float  # on one core
    scheme: str = ""


def krylov_basis_size(levels: int) -> int:
    return max(2 * (levels - GUARD_LEVELS), levels + 15)
