"""The power law t^(−β) of the mean imbalance after a quench."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from slepc_mbl.analysis.averages import Ensemble, Estimate
from slepc_mbl.analysis.fitting import OK, UNKNOWN, Window, estimate_of

_FEWEST_TIMES = 3
_DEFAULT_SPAN = 10  # the window's last time over its first


class Decay(NamedTuple):
    ensemble: Ensemble
    window: tuple[float, float]
    status: str = OK
    beta: Estimate = UNKNOWN
    amplitude: float = math.nan  # at t = 1


def fit_decay(ensemble: Ensemble, window: Window) -> Decay:
    """A sample's times are not independent, so each resampling takes whole samples."""
    assert ensemble.imbalances is not None
    times, means, _ = ensemble.profiles["imbalance"]
    low, high = window = window or (times[-1] / _DEFAULT_SPAN, times[-1])
    inside = np.flatnonzero((times > 0) & (low <= times) & (times <= high))
    if len(inside) < _FEWEST_TIMES:
        return Decay(ensemble, window, f"needs {_FEWEST_TIMES} times in the window")
    resampled = [ensemble.resampled_means(values) for values in ensemble.imbalances.T[inside]]
    trials = np.column_stack((means[inside], resampled))
    if trials.min() <= 0:
        return Decay(ensemble, window, "no power law: the imbalance is not clearly above 0")
    slopes, offsets = np.polyfit(np.log(times[inside]), np.log(trials), 1)
    beta = estimate_of(-slopes, 1.0 if ensemble.samples > 1 else math.nan)
    return Decay(ensemble, (times[inside[0]], times[inside[-1]]), OK, beta, math.exp(offsets[0]))
