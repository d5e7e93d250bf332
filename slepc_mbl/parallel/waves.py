"""The leapfrog's complex states, and their sums over time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from slepc_mbl.arrays import Array
from slepc_mbl.kernels.arrays import add_multiple, aligned_zeros
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.layout import Layout, Teams

_ROWS_AT_ONCE = 2_000_000  # a few milliseconds, after which rank 0 serves the others
_STEPS_AT_ONCE = 64  # at least, so that Python costs little; a sample takes hundreds of times more
STATE, EXTRA, SUMS, EXTRA_SUMS = range(4)  # the parts of a wave


class Waves(Protocol):
    """A *wave* is one complex vector under the leapfrog. Every method is collective.

    Where the matrix is not bipartite, each half holds a *copy* of every row.
    """

    count: int
    copies: int
    products_in_a_step: int  # that it counts; teams multiply them

    def run(self, weights: np.ndarray) -> None:
        """Update half 0 and half 1 in turn, and add each to its sums with the next weight.

        The first weight is for half 1 as it stands, and the others fill whole cycles of the step.
        """

    def get(self, part: int) -> Array:
        """For each wave and each copy, the real part and then the imaginary part."""

    def put(self, part: int, vectors: Array) -> None: ...

    def clear_sums(self) -> None: ...

    def destroy(self) -> None: ...


class HostWaves(ABC):
    """Each state is a flat array. Its sums have the same places, but only for our own rows."""

    def __init__(
        self,
        layout: Layout,
        meter: Meter,
        states: list[np.ndarray],
        spans: list[slice],
        places: np.ndarray,
        copies: int,
    ) -> None:
        """`spans` are ours of a state: half 0, half 1, and then any extra states.

        `places` has a row for each real vector of a state, and counts in the spans laid end to end.
        """
        self._meter, self._states, self._spans, self._places = meter, states, spans, places
        self._ends = np.cumsum([span.stop - span.start for span in spans])
        self._sums = [aligned_zeros(self._ends[-1]) for _ in states]
        self._at_once = max(_STEPS_AT_ONCE, _ROWS_AT_ONCE // layout.dimension)
        self.count, self.copies = len(states) * len(places) // (2 * copies), copies
        self.products_in_a_step = len(places) // 2  # of one state

    @abstractmethod
    def _step(self, state: np.ndarray, sums: np.ndarray, first: int, weights: np.ndarray) -> None:
        """Even steps update half 0, and odd ones half 1. Each adds to the sums with its weight."""

    def _wait_for_readers(self) -> None:  # noqa: B027
        """Where other ranks read our rows in place."""

    def run(self, weights: np.ndarray) -> None:
        for state, sums in zip(self._states, self._sums, strict=True):
            self._add_to_sums(state, sums, 1, weights[0])
            for first in range(0, len(weights) - 1, self._at_once):
                some = weights[1 + first :][: self._at_once]
                self._step(state, sums, first, some)
                self._meter.count(len(some) * self.products_in_a_step)

    def _add_to_sums(self, state: np.ndarray, sums: np.ndarray, half: int, weight: float) -> None:
        for span in range(half, len(self._spans), 2) if weight else ():
            own = state[self._spans[span]]
            add_multiple(sums[self._ends[span] - len(own) : self._ends[span]], weight, own)

    def _places_of(self, part: int) -> tuple[np.ndarray, np.ndarray | slice]:
        """And the rows that have such a place."""
        if part in (STATE, SUMS):
            return self._places, slice(None)
        has_extra = self._places[0] < self._ends[-1] - self._ends[1]
        return self._places[:, has_extra] + self._ends[1], has_extra

    def _own_entries(self, part: int) -> list[np.ndarray]:
        if part in (SUMS, EXTRA_SUMS):
            return self._sums
        return [np.concatenate([state[span] for span in self._spans]) for state in self._states]

    def get(self, part: int) -> np.ndarray:
        places, rows = self._places_of(part)
        vectors = np.zeros((len(self._states), *self._places.shape))
        for some, entries in zip(vectors, self._own_entries(part), strict=True):
            some[:, rows] = entries[places]
        return vectors.reshape(len(vectors) * len(self._places), self._places.shape[1])

    def put(self, part: int, vectors: np.ndarray) -> None:
        (places, rows), owned = self._places_of(part), self._own_entries(part)
        self._wait_for_readers()
        by_state = np.split(vectors, len(owned))
        for state, entries, some in zip(self._states, owned, by_state, strict=True):
            entries[places] = some[:, rows]
            if part in (STATE, EXTRA):
                for span, piece in zip(self._spans, np.split(entries, self._ends), strict=False):
                    state[span] = piece

    def clear_sums(self) -> None:
        for sums in self._sums:
            sums.fill(0)

    def destroy(self) -> None:
        self._states = self._sums = []


class TeamWaves:
    """Each team steps some of the waves."""

    def __init__(self, teams: Teams, ours: Waves, count: int) -> None:
        """Where the teams have room for more than `count`, the last ones step zeros."""
        self._teams, self._ours, self.count, self.copies = teams, ours, count, ours.copies
        self.products_in_a_step = ours.products_in_a_step * count // ours.count
        ours.products_in_a_step = self.products_in_a_step

    def run(self, weights: np.ndarray) -> None:
        self._ours.run(weights)

    def get(self, part: int) -> Array:
        return self._teams.collect(self._ours.get(part), 2 * self.copies * self.count)

    def put(self, part: int, vectors: Array) -> None:
        self._ours.put(part, self._teams.deal(vectors, 2 * self.copies * self._ours.count))

    def clear_sums(self) -> None:
        self._ours.clear_sums()

    def destroy(self) -> None:
        self._ours.destroy()
        self._teams.destroy()
