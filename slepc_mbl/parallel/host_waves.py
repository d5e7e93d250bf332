"""The sums over time that the leapfrog takes, for states in the host's memory."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from slepc_mbl.kernels.arrays import add_multiple

ROWS_AT_ONCE = 2_000_000  # a few milliseconds, after which rank 0 serves the others


class HostWaves(ABC):
    def __init__(self, states: list[np.ndarray], parts: list[slice], places: np.ndarray) -> None:
        """`parts` are ours of a state: half 0, half 1, and perhaps the extra state.

        `places` has a row for each real vector of a state, and counts in the parts laid end to end.
        """
        self._states, self._parts, self._places = states, parts, places
        self._bounds = np.cumsum([part.stop - part.start for part in parts])

    @abstractmethod
    def _advance(self, state: np.ndarray, times: int) -> None: ...

    def _wait_for_readers(self) -> None:  # noqa: B027
        """Where other ranks read our rows in place."""

    def _to_host(self, ours: np.ndarray) -> np.ndarray:
        return ours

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

    def average(self, weights: np.ndarray, spacing: int) -> None:
        for state in self._states:
            _, pieces = self._new_sum(len(self._parts))
            for weight in weights:
                self._advance(state, spacing)
                for part, piece in zip(self._parts, pieces, strict=True):
                    add_multiple(piece, weight, state[part])
            self._set(state, pieces)

    def sample(self, delay: int, weights: np.ndarray) -> np.ndarray:
        # Half 1 is one step ahead, so its value at a time is the mean of the two around it.
        by_half = np.append(0.0, weights), np.convolve(weights, [0.5, 0.5])
        vectors = []
        for state in self._states:
            total, pieces = self._new_sum(2)
            for time, pair in enumerate(zip(*by_half, strict=True)):
                self._advance(state, 1 if time else delay)
                for part, piece, weight in zip(self._parts, pieces, pair, strict=False):
                    add_multiple(piece, weight, state[part])
            vectors.append(total[self._places])
        return self._to_host(np.vstack(vectors))
