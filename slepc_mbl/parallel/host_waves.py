"""The sums over time that the leapfrog takes, for states in the host's memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import islice

import numpy as np

from slepc_mbl.kernels.arrays import add_multiple
from slepc_mbl.parallel.waves import weights_by_half

ROWS_AT_ONCE = 2_000_000  # a few milliseconds, after which rank 0 serves the others


class HostWaves(ABC):
    count: int

    def __init__(self, states: list[np.ndarray], parts: list[slice], places: np.ndarray) -> None:
        """`parts` are ours of a state: half 0, half 1, and perhaps the extra state.

        `places` has a row for each real vector of a state, and counts in the parts laid end to end.
        """
        self._states, self._parts, self._places = states, parts, places
        self._bounds = np.cumsum([part.stop - part.start for part in parts])
        self._sums: list[np.ndarray] = []

    @abstractmethod
    def _advance(self, state: np.ndarray, times: int) -> None: ...

    def _wait_for_readers(self) -> None:  # noqa: B027
        """Where other ranks read our rows in place."""

    def _to_host(self, ours: np.ndarray) -> np.ndarray:
        return ours

    def _from_host(self, vectors: np.ndarray) -> np.ndarray:
        return vectors

    def _new_sum(self, parts: int) -> tuple[np.ndarray, list[np.ndarray]]:
        total = np.zeros(self._bounds[parts - 1])
        return total, np.split(total, self._bounds[: parts - 1])

    def _set(self, state: np.ndarray, pieces: list[np.ndarray]) -> None:
        self._wait_for_readers()
        for part, piece in zip(self._parts, pieces, strict=True):
            state[part] = piece

    def randomize(self, random: np.random.Generator) -> None:
        total, pieces = self._new_sum(len(self._parts))
        for state in self._states:
            total[self._places] = random.standard_normal(self._places.shape)
            self._set(state, pieces)

    def advance(self, times: int) -> None:
        for state in self._states:
            self._advance(state, times)

    def _pieces(self, total: np.ndarray) -> list[np.ndarray]:
        return np.split(total, self._bounds[:-1])

    def accumulate(self, weights: np.ndarray, spacing: int) -> None:
        self._sums = self._sums or [np.zeros(self._bounds[-1]) for _ in self._states]
        for state, pieces in zip(self._states, map(self._pieces, self._sums), strict=True):
            for weight in weights:
                self._advance(state, spacing)
                for part, piece in zip(self._parts, pieces, strict=True):
                    add_multiple(piece, weight, state[part])

    def restart_from_sums(self) -> None:
        for state, total in zip(self._states, self._sums, strict=True):
            self._set(state, self._pieces(total))
        self._sums = []

    def _all_places(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Of the vector, and then of any extra state; with the rows that have such a place."""
        yield self._places, np.ones(self._places.shape[1], bool)
        if len(self._parts) > 2:
            in_first_half = self._places[0] < self._bounds[0]
            yield self._places[:, in_first_half] + self._bounds[1], in_first_half

    def _exported(self, totals: list[np.ndarray]) -> Iterator[np.ndarray]:
        for places, rows in self._all_places():
            ours = np.zeros((len(totals), *self._places.shape))
            ours[:, :, rows] = [total[places] for total in totals]
            yield from self._to_host(np.concatenate(ours))

    def _imported(self, vectors: Iterator[np.ndarray]) -> list[np.ndarray]:
        totals = [np.zeros(self._bounds[-1]) for _ in self._states]
        for places, rows in self._all_places():
            ours = self._from_host(np.array(list(islice(vectors, 2 * self.count))))
            for total, values in zip(totals, np.split(ours, len(totals)), strict=True):
                total[places] = values[:, rows]
        return totals

    def state(self) -> tuple[bool, Iterator[np.ndarray]]:
        def vectors() -> Iterator[np.ndarray]:
            yield from self._exported(
                [np.concatenate([state[part] for part in self._parts]) for state in self._states]
            )
            yield from self._exported(self._sums) if self._sums else ()

        return bool(self._sums), vectors()

    def restore(self, summing: bool, vectors: Iterator[np.ndarray]) -> None:
        self._sums = self._imported(vectors)
        self.restart_from_sums()
        self._sums = self._imported(vectors) if summing else []

    def sample(self, weights: np.ndarray) -> np.ndarray:
        by_half, vectors = weights_by_half(weights), []
        for state in self._states:
            total, pieces = self._new_sum(2)
            for time, pair in enumerate(zip(*by_half, strict=True)):
                self._advance(state, min(time, 1))
                for part, piece, weight in zip(self._parts, pieces, pair, strict=False):
                    add_multiple(piece, weight, state[part])
            vectors.append(total[self._places])
        return self._to_host(np.vstack(vectors))
