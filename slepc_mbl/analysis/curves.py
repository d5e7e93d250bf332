"""The ensembles at one energy, as curves against h or L."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slepc_mbl.analysis.averages import Ensemble, Estimate
from slepc_mbl.analysis.controls import CONTROLLED
from slepc_mbl.analysis.fitting import spread
from slepc_mbl.analysis.reuse import with_shared_pools


class Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray
    ensembles: list[Ensemble]
    quantity: str
    plain: bool  # its means are not the controlled ones, even where those exist

    def trials(self) -> np.ndarray:
        """A row for each point: its mean, and then its resampled means."""
        resampled = [
            _derive(self.quantity, e, e.resampled(_source(self.quantity, e, self.plain)))
            for e in self.ensembles
        ]
        trials = np.column_stack((self.y, resampled))
        return np.where(np.isfinite(trials), trials, trials[:, :1])

    @property
    def samples(self) -> np.ndarray:
        return np.array([each.samples for each in self.ensembles])

    def covariance(self) -> np.ndarray:
        """Only points that share their fields correlate. Few samples tell that only roughly."""
        pools, correlation = np.array([e.pool.name for e in self.ensembles]), np.eye(len(self.x))
        if len(set(pools)) < len(pools):
            resampled = self.trials()[:, 1:]
            trust = 1 / (1 + len(pools) / min(self.samples.min(), resampled.shape[1]))
            correlation += (
                trust * (pools[:, None] == pools) * (np.corrcoef(resampled) - correlation)
            )
        return correlation * np.outer(self.error, self.error)

    def where(self, keep: np.ndarray) -> Curve:
        kept = [ensemble for ensemble, flag in zip(self.ensembles, keep, strict=True) if flag]
        return self._replace(x=self.x[keep], y=self.y[keep], error=self.error[keep], ensembles=kept)


class Exponent(NamedTuple):
    quantity: str
    against: str
    h: float
    estimate: Estimate
    lengths: tuple[int, int]  # the shortest and the longest in the fit


_BASE = {"S/L": "S", "1-z2": "z2"}


def _source(quantity: str, ensemble: Ensemble, plain: bool) -> str:
    base = _BASE.get(quantity, quantity)
    return CONTROLLED[base] if not plain and CONTROLLED.get(base) in ensemble.names else base


def _derive(quantity: str, ensemble: Ensemble, base: np.ndarray) -> np.ndarray:
    return (
        base / ensemble.point.L if quantity == "S/L" else 1 - base if quantity == "1-z2" else base
    )


def _curve(ensembles: list[Ensemble], quantity: str, against: str, plain: bool) -> Curve:
    x, y, error = [], [], []
    for ensemble in ensembles:
        mean, spread = ensemble.estimate(_source(quantity, ensemble, plain))
        value, moved = _derive(quantity, ensemble, np.array([mean, mean + spread]))
        x.append(ensemble.dimension if against == "n" else getattr(ensemble.point, against))
        y.append(value)
        error.append(abs(moved - value))
    curve = Curve(np.array(x, float), np.array(y), np.array(error), ensembles, quantity, plain)
    return curve.where(np.isfinite(curve.y))


class Family:
    """Finished ensembles with the same energy density, or the same absolute target."""

    def __init__(self, ensembles: list[Ensemble], plain: bool = False) -> None:
        self.ensembles, self._plain = with_shared_pools(ensembles), plain
        self.epsilon, self.target = ensembles[0].point.epsilon, ensembles[0].point.target

    @property
    def reuses_fields(self) -> bool:
        return len({each.pool.name for each in self.ensembles}) < len(self.ensembles)

    def holds(self, quantity: str) -> bool:
        return any(_BASE.get(quantity, quantity) in each.names for each in self.ensembles)

    def against_h(self, quantity: str) -> dict[int, Curve]:
        return {
            L: _curve([e for e in self.ensembles if e.point.L == L], quantity, "h", self._plain)
            for L in sorted({e.point.L for e in self.ensembles})
        }

    def against_size(self, quantity: str, size: str) -> dict[float, Curve]:
        """`size` is "L" or "n"."""
        return {
            h: _curve([e for e in self.ensembles if e.point.h == h], quantity, size, self._plain)
            for h in sorted({e.point.h for e in self.ensembles if e.point.h is not None})
        }

    def exponents(self, local: bool = False) -> Iterator[Exponent]:
        """|z|² falls as a power of n if thermal, and 1 − |z|² as a power of L if localized.

        A `local` exponent is that between two neighbouring lengths.
        """
        for quantity, size in (("z2", "n"), ("1-z2", "L")):
            for h, curve in self.against_size(quantity, size).items():
                curve = curve.where((curve.y > 0) & (curve.error > 0))
                places = np.arange(len(curve.x))
                pairs = (curve.where(np.isin(places, (at, at + 1))) for at in places)
                for part in pairs if local else [curve]:
                    if len(set(part.x)) >= 2:
                        ends = part.ensembles[0].point.L, part.ensembles[-1].point.L
                        yield Exponent(quantity, size, h, _power(part), ends)


def _power(curve: Curve) -> Estimate:
    logs = np.log(np.maximum(curve.trials(), 1e-300))
    slopes = np.polyfit(np.log(curve.x), logs, 1, w=curve.y / curve.error)[0]
    return Estimate(slopes[0], spread(slopes[1:]))


def families(ensembles: list[Ensemble], plain: bool) -> list[Family]:
    by_energy: dict[tuple[object, object], list[Ensemble]] = {}
    for ensemble in ensembles:
        if ensemble.samples and ensemble.point.h is not None:
            by_energy.setdefault((ensemble.point.epsilon, ensemble.point.target), []).append(
                ensemble
            )
    return [Family(members, plain) for members in by_energy.values()]
