"""All that the block solver knows of a recurrence."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from slepc_mbl.arrays import Array
from slepc_mbl.backends.rates import RATES, Rates
from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.request import Request
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.problem import Eigenpairs, Problem

_ROWS_BETWEEN_PAUSES = 150_000_000  # times products: tenths of a second, so a signal is soon heeded
_LARGE = 100_000  # rows, from which memory counts for more than time
MANY_PAIRS = 200  # among so many, some are so close or so faint that they magnify any noise
_TIGHT = 1e-7  # a tolerance below this needs a long filter


class UnstableError(Exception):
    """The snapshots grow without bound, which a safer scheme cures."""


def steps_between_pauses(problem: Problem, products_in_a_step: int) -> int:
    """An even number."""
    rows = max(1, problem.layout.dimension // problem.layout.comm.size)
    at_once = RATES[problem.backend.name].cores * _ROWS_BETWEEN_PAUSES
    return 2 * max(1, at_once // (2 * products_in_a_step * rows))


def polishable(problem: Problem) -> float:
    """A residual below this is rounding, from distant levels."""
    return 1e-9 * problem.spectrum.radius


class SchemeInputs(NamedTuple):
    """What a scheme predicts its cost and its error from."""

    statistics: MatrixStatistics
    dimension: int
    nev: int
    spare: float  # levels in the band, besides the wanted ones
    sigma: float
    density: float  # levels for each unit of energy, around the target
    reach: float  # the distance from the target within which the wanted levels should lie
    slope: float  # energy for each unit of the Chebyshev angle
    rates: Rates
    stretch: float | None = None  # of the proven bound on a step, once a trial has found it

    @property
    def energy_scale(self) -> float:
        variance = self.statistics.diagonal_variance + self.statistics.hopping_variance
        return math.sqrt(variance + self.sigma**2)


class Recurrence(Protocol):
    """It makes vectors that span a band, for one scheme. Every method is collective."""

    @property
    def starts(self) -> int:
        """The independent random vectors that each filtering brings in."""

    @property
    def noise(self) -> float:
        """The part of a snapshot that lies outside the band, roughly."""

    @property
    def progress(self) -> float:
        """The least fall in the residual for which more snapshots are worth taking."""

    def restart(self) -> None:
        """Begin to filter new random vectors."""

    def next_snapshots(self, pause: Callable[[], None]) -> Iterator[Array]:
        """A few arrays of vectors, to be read at once. During a `pause`, `state` may be called.

        Between calls, the first two work blocks are free for others to use.
        """

    def refined(self, pairs: Eigenpairs, goal: float, stalled: bool) -> Eigenpairs:
        """Cleans them of this recurrence's own errors. Once it has `stalled`, it must restart."""

    def state(self) -> tuple[dict[str, Any], Iterator[Array]]:
        """Plain facts and vectors, from which `restore` goes on."""

    def restore(self, facts: dict[str, Any], vectors: Iterator[np.ndarray]) -> None: ...

    def gain(self, energy: float) -> float:
        """The factor by which the filter passes a level there."""

    def products(self, snapshots: float) -> float:
        """For one filtering and that many snapshots."""

    def destroy(self) -> None: ...


class Scheme(Protocol):
    """A recurrence with its settings, and what it predicts for itself."""

    @property
    def name(self) -> str: ...

    @property
    def cost(self) -> float:
        """In the time of one product by the Chebyshev recurrence."""

    @property
    def error(self) -> float:
        """The largest residual that it should leave; 0 if that is rounding in double precision."""

    @property
    def trial(self) -> Callable[[Problem], float] | None:
        """If its step is beyond the proven bound of stability: what finds the inputs' `stretch`."""

    @classmethod
    def offers(cls, inputs: SchemeInputs, limit: float) -> Iterable[Scheme]:
        """The variants whose predicted error is within the limit."""

    def facts(self) -> dict[str, Any]:
        """Plain values, for a checkpoint."""

    @classmethod
    def restored(cls, facts: dict[str, Any]) -> Scheme: ...

    def start(self, problem: Problem, band: Band, starts: int = 0) -> Recurrence:
        """`starts` is that of an earlier run, which may have had other ranks."""


def spare_levels(dimension: int, request: Request) -> float:
    """A wider band shortens the filter, as 1/N, and lengthens the dense steps, as N².

    At a tight tolerance, the narrow band costs a twentieth in time and saves a third in memory.
    """
    most = 130 if request.tol < _TIGHT and dimension > _LARGE else 250
    return min(max(3.4 * dimension ** (3 / 8), 70), most) + 0.2 * max(0, request.nev - 50)
