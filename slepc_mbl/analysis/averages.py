"""The samples of one point, and their means with errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from slepc_mbl.analysis.quantities import SCALARS
from slepc_mbl.campaign import Physics, Point
from slepc_mbl.model.basis import Basis
from slepc_mbl.model.circuit import System

QUANTITIES = ("r", "S", "z2")  # those of eigenpairs that every table has, and has first
_RESAMPLINGS = 400
_ROUNDING, _NOISE = 1e-11, 1e-14  # samples that differ by less, relatively or at all, are alike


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


def means_and_errors(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the finite values, over the first axis."""
    finite, mean = np.isfinite(values), finite_mean(values, 0)
    count, offsets = finite.sum(axis=0), np.abs(np.where(finite, values - mean, 0))
    with np.errstate(all="ignore"):
        error = np.sqrt((offsets**2).sum(axis=0) / (count * (count - 1)))
    alike = offsets.max(axis=0, initial=0) <= _ROUNDING * np.abs(mean) + _NOISE
    return mean, np.where(count > 1, np.where(alike, 0.0, error), math.nan)


def estimate_from(values: np.ndarray) -> Estimate:
    """The mean of the finite values, and its standard error."""
    return Estimate(*map(float, means_and_errors(values)))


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
    curves: dict[str, np.ndarray] = field(default_factory=dict)  # the samples' own, for a fit
    physics: Physics | None = None
    model: System | None = None  # its first sample's
    repeats: int = 0  # samples that were left out, since another file holds them too
    fitted: dict[str, Estimate] = field(default_factory=dict)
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
        if quantity in self.fitted:
            return self.fitted[quantity]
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
