"""What a model of terms and a circuit share: a sector, which follows from what they conserve."""

from __future__ import annotations

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from slepc_mbl.errors import InputError
from slepc_mbl.model.basis import Basis, Conserved, FreeBasis, sector_of
from slepc_mbl.model.connected import Move, connected_sector
from slepc_mbl.model.initial import product_state
from slepc_mbl.model.paulis import Strings, conserves_sz

ALL_STATES = "all"
Self = TypeVar("Self", bound="InSector")


def checked_length(L: int) -> int:
    try:
        L = operator.index(L)
    except TypeError:
        raise InputError(f"L is {L!r}, but it must be a whole number.") from None
    return sector_of(L, Conserved.NOTHING).L


def conserved_by(sums: Iterable[Strings]) -> Conserved:
    def by_one(strings: Strings) -> Conserved:
        if any(flips.bit_count() % 2 for flips, _ in strings):
            return Conserved.NOTHING
        return Conserved.SZ if conserves_sz(strings) else Conserved.PARITY

    return min(map(by_one, sums), default=Conserved.SZ)


class InSector(ABC):
    basis: Basis
    conserved: Conserved
    names_sector: bool

    @property
    @abstractmethod
    def moves(self) -> frozenset[Move]: ...

    def _choose_sector(
        self, L: int, sz: float | None, parity: str | None, sector: str | None
    ) -> None:
        self.names_sector = any(each is not None for each in (sz, parity, sector))
        if sector is None:
            self.basis = sector_of(L, self.conserved, sz, parity)
        elif sz is not None or parity is not None:
            raise InputError("sector is given beside sz or parity. Keep one of them.")
        elif not isinstance(sector, str):
            raise InputError(f"sector is {sector!r:.40}. Use 'all', or a state such as '0101'.")
        elif sector == ALL_STATES:
            self.basis = FreeBasis(L)
        else:
            self.basis = connected_sector(L, product_state(sector, L), self.moves)

    def within(self: Self, basis: Basis) -> Self:
        """The same in another basis, which it must keep to."""
        other = copy.copy(self)
        other.basis, other.names_sector = basis, True
        return other

    @property
    def L(self) -> int:
        return self.basis.L

    @property
    def sz(self) -> float | None:
        return self.basis.labels.get("sz")

    @property
    def parity(self) -> str | None:
        return self.basis.labels.get("parity")

    @property
    def dimension(self) -> int:
        return self.basis.dimension

    @property
    def states(self) -> np.ndarray:
        """The basis, as ascending integers in which bit j is set where site j is up."""
        return self.basis.states(range(self.dimension))
