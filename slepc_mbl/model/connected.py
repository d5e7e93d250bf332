"""The states that terms or gates connect to a given one, and the basis that lists them."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import psutil

from slepc_mbl.errors import InputError
from slepc_mbl.model.basis import Basis, FreeBasis, SzBasis, popcount
from slepc_mbl.model.initial import spelled
from slepc_mbl.model.paulis import Strings, by_flips, entry_table, table_places

_STATES_AT_ONCE = 1 << 17
_BYTES_FOR_A_STATE = 1000  # of the leanest work on a stored matrix, which is a quench


class Move(NamedTuple):
    """A flip of some sites, which only some states may take."""

    flips: int
    masks: tuple[int, ...]
    allowed: bytes  # by the places of an entry table

    def apply(self, states: np.ndarray) -> np.ndarray:
        allowed = np.frombuffer(self.allowed, bool)[table_places(states, self.masks)]
        return states[allowed] ^ self.flips


def moves_of(strings: Strings) -> frozenset[Move]:
    tables = ((flips, *entry_table(family)) for flips, family in by_flips(strings).items())
    return frozenset(
        Move(flips, (*masks,), (table != 0).tobytes()) for flips, masks, table in tables
    )


@dataclass(frozen=True)
class ListedBasis(Basis):
    digest: bytes
    words: np.ndarray = field(compare=False, repr=False)

    @classmethod
    def of(cls, L: int, ascending: np.ndarray) -> ListedBasis:
        return cls(L, hashlib.sha256(ascending.tobytes()).digest(), ascending)

    @property
    def labels(self) -> dict[str, Any]:
        return {"sector": spelled(int(self.words[0]), self.L)}

    @property
    def dimension(self) -> int:
        return len(self.words)

    def states(self, rows: range) -> np.ndarray:
        return self.words[rows.start : rows.stop].copy()

    def contains(self, states: np.ndarray) -> np.ndarray:
        return self.words.take(self.rows(states), mode="clip") == states

    def rows(self, states: np.ndarray) -> np.ndarray:
        return self.words.searchsorted(states)

    def schmidt_blocks(self, sites: int) -> dict[int, tuple[int, int]]:
        return _schmidt_blocks(self, sites)

    def schmidt_labels(self, states: np.ndarray, sites: int) -> np.ndarray:
        return popcount(states & sites) * (not np.ptp(popcount(self.words)))


@lru_cache(maxsize=64)
def _schmidt_blocks(basis: ListedBasis, sites: int) -> dict[int, tuple[int, int]]:
    labels = basis.schmidt_labels(basis.words, sites)
    blocks = {label: basis.words[labels == label] for label in np.unique(labels).tolist()}
    return {
        label: (len(np.unique(words & ~sites)), len(np.unique(words & sites)))
        for label, words in blocks.items()
    }


def reachable(start: int, moves: Iterable[Move]) -> np.ndarray:
    """In ascending order. Every move must be one that can be taken back."""
    shells, most = [np.array([start])], psutil.virtual_memory().total // _BYTES_FOR_A_STATE
    while len(last := shells[-1]):
        found = [last[:0]]
        for some in np.split(last, range(_STATES_AT_ONCE, len(last), _STATES_AT_ONCE)):
            found.append(np.unique(np.concatenate([last[:0], *(m.apply(some) for m in moves)])))
        beyond = np.unique(np.concatenate(found))
        shells.append(np.setdiff1d(beyond, np.concatenate(shells[-2:]), assume_unique=True))
        if sum(map(len, shells)) > most:
            raise InputError(
                f"The sector has over {most:,} states, which is more than this machine's memory "
                "can work with. Lower L."
            )
    return np.sort(np.concatenate(shells))


@lru_cache(maxsize=4)
def connected_sector(L: int, start: int, moves: frozenset[Move]) -> Basis:
    """A whole sector of Sz or of the parity comes back as such, since those are faster."""
    words = reachable(start, moves)
    plain = SzBasis(L, start.bit_count()), FreeBasis(L, "even").holding(start), FreeBasis(L)
    whole = (each for each in plain if each.dimension == len(words) and each.contains(words).all())
    return next(whole, None) or ListedBasis.of(L, words)
