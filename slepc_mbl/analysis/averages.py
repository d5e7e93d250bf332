"""Merge files into ensembles: within a sample first, then between samples."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slepc_mbl.campaign import GIVEN_FIELDS, Point
from slepc_mbl.storage.reader import Results
from slepc_mbl.storage.schema import point_order

DAMAGED = "Its bytes in the file are damaged: they fail their checksum."
QUANTITIES = ("r", "S", "z2")
_RESAMPLINGS = 400
_ROUNDING = 1e-11  # samples that differ by less, relative to their size, are the same sample


class Estimate(NamedTuple):
    value: float
    error: float


def _finite_mean(values: np.ndarray, axis: int) -> np.ndarray:
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(finite, values, 0).sum(axis=axis) / finite.sum(axis=axis)


@dataclass(frozen=True)
class Ensemble:
    """The samples of one point."""

    point: Point
    dimension: int
    means: np.ndarray  # (QUANTITIES, samples)
    failures: list[str]
    pending: int
    degenerate: int  # samples in which some r is undefined

    @property
    def samples(self) -> int:
        return self.means.shape[1]

    def estimate(self, quantity: str) -> Estimate:
        """The mean, and its standard error between samples."""
        values = self.means[QUANTITIES.index(quantity)]
        values = values[np.isfinite(values)]
        error = values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
        if len(values) > 1 and np.ptp(values) <= _ROUNDING * max(np.abs(values).max(), 1e-3):
            error = 0.0
        return Estimate(float(values.mean()) if len(values) else math.nan, float(error))

    def resampled(self, quantity: str) -> np.ndarray:
        """Bootstrap means. Every fit uses the same ones, which keeps the fits' correlations."""
        return self._resampled[:, QUANTITIES.index(quantity)]

    @cached_property
    def _resampled(self) -> np.ndarray:
        random = np.random.default_rng(list(str(self.point).encode()))
        batches = np.array_split(range(_RESAMPLINGS), min(_RESAMPLINGS, 1 + self.samples // 500))
        draws = (random.integers(self.samples, size=(len(some), self.samples)) for some in batches)
        return np.hstack([_finite_mean(self.means.take(draw, axis=1), axis=2) for draw in draws]).T


def _identities(
    results: Results, point: Point, indices: np.ndarray, on_damage: Callable[[int], None]
) -> dict[int, Hashable]:
    if results.physics.disorder != GIVEN_FIELDS:
        return {index: (results.physics.seed, index) for index in indices.tolist()}
    names = ["fields"] + ["couplings"] * bool(results.physics.bond_disorder)
    return {
        index: b"".join(rows[name][row].tobytes() for name in names)
        for batch, rows in results.batches(point, names, indices, on_damage)
        for row, index in enumerate(batch.tolist())
    }


def _ensemble(point: Point, sources: list[Results]) -> Ensemble:
    seen: set[Hashable] = set()
    failures: dict[Hashable, str] = {}
    means, degenerate = [np.empty((len(QUANTITIES), 0))], 0
    rows_by_series: dict[Hashable, int] = {}
    started: set[tuple[Hashable, int]] = set()
    for results in sources:
        done, failed, rows = results.outcomes[point]
        damaged: list[int] = []
        identities, new = _identities(results, point, done, damaged.append), []
        for index, identity in identities.items():
            if identity not in seen:
                seen.add(identity)
                new.append(index)
        names = ("gap_ratios", "entropy", "twist")
        for _, batch in results.batches(point, names, np.array(new, dtype=int), damaged.append):
            by_state = (batch["gap_ratios"], batch["entropy"], np.abs(batch["twist"]) ** 2)
            means.append(np.array([_finite_mean(values, axis=1) for values in by_state]))
            degenerate += int(np.isnan(batch["gap_ratios"]).any(axis=1).sum())
        for index in damaged:
            seen.discard(identity := identities.get(index, (results, index)))
            failures[identity] = DAMAGED
        identities = _identities(results, point, np.array(list(failed), dtype=int), damaged.append)
        failures |= {identity: failed[index] for index, identity in identities.items()}
        # Files with one seed share their samples. Given fields are unknown until they are run.
        series = results if results.physics.disorder == GIVEN_FIELDS else results.physics.seed
        rows_by_series[series] = max(rows, rows_by_series.get(series, 0))
        started.update((series, index) for index in [*done.tolist(), *failed])
    return Ensemble(
        point,
        sources[0].physics.dimension(point.L),
        np.hstack(means),
        [reason for identity, reason in failures.items() if identity not in seen],
        sum(rows_by_series.values()) - len(started),
        degenerate,
    )


def merge(files: Sequence[Results], points: Sequence[Point] | None = None) -> list[Ensemble]:
    """A sample that several files hold counts once."""
    chosen = points or {point for results in files for point in results.outcomes}
    return [
        _ensemble(point, [results for results in files if point in results.outcomes])
        for point in sorted(chosen, key=point_order)
    ]
