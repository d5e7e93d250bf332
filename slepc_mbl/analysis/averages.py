"""The samples of one point, and their means with errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from slepc_mbl.analysis.quantities import SCALARS
from slepc_mbl.campaign import Point
from slepc_mbl.model.basis import Basis

QUANTITIES = ("r", "S", "z2")  # every ensemble has these, and has them first
_RESAMPLINGS = 400
_ROUNDING = 1e-11  # samples that differ by less, relative to their size, are the same sample


class Estimate(NamedTuple):
    value: float
    error: float


class Profile(NamedTuple):
    x: np.ndarray
    value: np.ndarray
    error: np.ndarray


class Pool(NamedTuple):
    """Draws of the disorder, which several points may share. They are resampled as one."""

    name: str
    size: int
    places: np.ndarray  # of one point's samples


def finite_mean(values: np.ndarray, axis: int) -> np.ndarray:
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(finite, values, 0).sum(axis=axis) / finite.sum(axis=axis)


def estimate_from(values: np.ndarray) -> Estimate:
    """The mean of the finite values, and its standard error."""
    values = values[np.isfinite(values)]
    error = values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
    if len(values) > 1 and np.ptp(values) <= _ROUNDING * max(np.abs(values).max(), 1e-3):
        error = 0.0
    return Estimate(float(values.mean()) if len(values) else math.nan, float(error))


@dataclass(frozen=True)
class Ensemble:
    point: Point
    dimension: int
    means: np.ndarray  # (names, samples), each within one sample; logarithms for a typical mean
    failures: list[str]
    pending: int
    degenerate: int  # samples in which some r is undefined
    names: tuple[str, ...] = QUANTITIES
    profiles: dict[str, Profile] = field(default_factory=dict)
    fields: np.ndarray | None = None  # (samples, L)
    residual: float = 0.0  # a usual one
    basis: Basis | None = None
    shared_pool: Pool | None = None
    imbalances: np.ndarray | None = None  # of quenches: (samples, times)
    _resampled: dict[str, np.ndarray] = field(default_factory=dict, init=False)

    @property
    def samples(self) -> int:
        return self.means.shape[1]

    @property
    def pool(self) -> Pool:
        return self.shared_pool or Pool(str(self.point), self.samples, np.arange(self.samples))

    def values(self, quantity: str) -> np.ndarray:
        """NaN for the samples that lack it."""
        if quantity not in self.names:
            return np.full(self.samples, math.nan)
        return self.means[self.names.index(quantity)]

    def with_values(self, quantity: str, values: np.ndarray) -> Ensemble:
        return replace(self, names=(*self.names, quantity), means=np.vstack((self.means, values)))

    def estimate(self, quantity: str) -> Estimate:
        """The mean, and its standard error between samples."""
        mean, error = estimate_from(self.values(quantity))
        if quantity in SCALARS and SCALARS[quantity].typical_order:
            return Estimate(math.exp(mean), math.exp(mean) * error)
        return Estimate(mean, error)

    def resampled(self, quantity: str) -> np.ndarray:
        """Bootstrap means of `values`. All fits use the same draws, which keeps correlations."""
        if quantity not in self._resampled:
            self._resampled[quantity] = self.resampled_means(self.values(quantity))
        return self._resampled[quantity]

    def resampled_means(self, of_samples: np.ndarray) -> np.ndarray:
        name, count, places = self.pool
        random, values = np.random.default_rng(list(name.encode())), np.full(count, math.nan)
        values[places] = of_samples
        batches = np.array_split(range(_RESAMPLINGS), min(_RESAMPLINGS, 1 + count // 500))
        draws = (random.integers(count, size=(len(some), count)) for some in batches)
        return np.hstack([finite_mean(values[each], 1) for each in draws])
