"""A sample before it is solved, and the terms in which solvers state their needs for it."""

from __future__ import annotations

import math
from typing import NamedTuple

from slepc_mbl.request import Request

GUARD_LEVELS = 3  # found beyond the wanted ones, to mark where the window ends


class Job(NamedTuple):
    L: int
    up_spins: int
    request: Request

    @property
    def dimension(self) -> int:
        return math.comb(self.L, self.up_spins)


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


class Forecast(NamedTuple):
    seconds: float  # on one core
    scheme: str = ""


def krylov_basis_size(levels: int) -> int:
    return max(2 * (levels - GUARD_LEVELS), levels + 15)
