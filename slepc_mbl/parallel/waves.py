"""The leapfrog's complex states, as solvers see them."""

from __future__ import annotations

from typing import Protocol

import numpy as np

_FEWEST_WAVES = {4: 2, 8: 1}  # by itemsize: single precision needs more start vectors
_MOST_TEAMS = 4  # each one repeats the filter, so further ranks divide the rows instead


def count_waves(ranks: int, dtype: np.dtype) -> tuple[int, int]:
    """The number of teams of ranks, and of the waves that each team steps."""
    teams = max(count for count in range(1, _MOST_TEAMS + 1) if ranks % count == 0)
    return teams, -(-_FEWEST_WAVES[dtype.itemsize] // teams)


class Waves(Protocol):
    """A *wave* is one complex vector under the leapfrog. Every method is collective.

    Waves evolve apart, so teams of ranks step them with no exchange between teams. Times count in
    double steps, which update both halves once.
    """

    @property
    def count(self) -> int:
        """Over all teams."""

    def randomize(self, random: np.random.Generator) -> None: ...

    def average(self, weights: np.ndarray, spacing: int) -> None:
        """Replace each state by the weighted sum of its states at the next evenly spaced times."""

    def sample(self, delay: int, weights: np.ndarray) -> np.ndarray:
        """Wait, then sum the vectors at consecutive times with these weights.

        The real and imaginary parts come back as 2 × `count` host vectors.
        """

    def destroy(self) -> None: ...
