"""The leapfrog's complex states, as solvers see them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

_FEWEST_WAVES = {4: 2, 8: 1}  # by itemsize: single precision needs more start vectors
_MOST_TEAMS = 4  # each one repeats the filter, so further ranks divide the rows instead


def count_waves(ranks: int, dtype: np.dtype, total: int | None = None) -> tuple[int, int]:
    """The number of teams of ranks, and of the waves that each team steps."""
    shared = math.gcd(ranks, total or 0)
    teams = max(count for count in range(1, _MOST_TEAMS + 1) if shared % count == 0)
    return teams, -(-(total or _FEWEST_WAVES[dtype.itemsize]) // teams)


def weights_by_half(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a sample, from the present time on.

    Half 1 is one step ahead, so its value at a time is the mean of the two around it.
    """
    return np.append(0.0, weights), np.convolve(weights, [0.5, 0.5])


class Waves(Protocol):
    """A *wave* is one complex vector under the leapfrog. Every method is collective.

    Waves evolve apart, so teams of ranks step them with no exchange between teams. Times count in
    double steps, which update both halves once.
    """

    @property
    def count(self) -> int:
        """Over all teams."""

    def randomize(self, random: np.random.Generator) -> None: ...

    def advance(self, times: int) -> None: ...

    def accumulate(self, weights: np.ndarray, spacing: int) -> None:
        """Add each state at the next evenly spaced times, with these weights, to its sum."""

    def restart_from_sums(self) -> None: ...

    def state(self) -> tuple[bool, Iterator[np.ndarray]]:
        """Whether sums are under way; and the states and those sums, as host vectors.

        Each wave gives its real part and then its imaginary part, on every device.
        """

    def restore(self, summing: bool, vectors: Iterator[np.ndarray]) -> None: ...

    def sample(self, weights: np.ndarray) -> np.ndarray:
        """Sum the vectors at the next consecutive times, with these weights.

        The real and imaginary parts come back as 2 × `count` host vectors.
        """

    def destroy(self) -> None: ...
