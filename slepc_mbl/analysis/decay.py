"""The power law t^(−β) of the mean imbalance after a quench."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from slepc_mbl.analysis.averages import Ensemble, Estimate
from slepc_mbl.analysis.fitting import OK, UNDETERMINED, UNKNOWN, Window, estimate_of
from slepc_mbl.model.circuit import Circuit
from slepc_mbl.model.matrix_statistics import statistics_of

_FEWEST_TIMES = 3
_DEFAULT_SPAN = 10  # the window's last time over its first
_THERMAL = 2.0  # over L: the conserved energy and Sz leave a thermal chain less imbalance
_LEVEL = 0.2  # of the imbalance: a smaller fall in a decade is a plateau
_VAGUE = 0.1  # an error of β that can't tell a localized chain from a thermal one


class Decay(NamedTuple):
    ensemble: Ensemble
    window: tuple[float, float]
    status: str = OK
    beta: Estimate = UNKNOWN
    amplitude: float = math.nan  # at t = 1


def _heisenberg_time(ensemble: Ensemble) -> float:
    """Roughly. Beyond it the levels are resolved, so any chain of this length has stopped."""
    if ensemble.model is None:
        return math.inf
    if isinstance(ensemble.model, Circuit):
        return ensemble.dimension
    statistics = statistics_of(ensemble.model)
    variance = statistics.diagonal_variance + statistics.hopping_variance
    return ensemble.dimension * math.sqrt(2 * math.pi / variance) if variance else math.inf


def _end_of_the_decay(ensemble: Ensemble) -> float:
    """The time from which the imbalance rests at its finite-size value, if the data show it."""
    times, means, errors = (
        each[ensemble.profiles["imbalance"].x > 0] for each in ensemble.profiles["imbalance"]
    )
    late = times >= times.max(initial=0) / _DEFAULT_SPAN
    if late.sum() < _FEWEST_TIMES:
        return _heisenberg_time(ensemble)
    plateau, noise = means[late].mean(), np.nan_to_num(errors[late]).mean()
    fall = -np.polyfit(np.log10(times[late]), means[late], 1)[0]
    if plateau > _THERMAL / ensemble.point.L or fall > _LEVEL * abs(plateau) + 2 * noise:
        return _heisenberg_time(ensemble)
    arrival = times[np.argmax(means <= plateau + _LEVEL * abs(plateau) + noise)]
    return min(arrival, _heisenberg_time(ensemble))


def fit_decay(ensemble: Ensemble, window: Window) -> Decay:
    """A sample's times are not independent, so each resampling takes whole samples."""
    (times, means, _), end = ensemble.profiles["imbalance"], _end_of_the_decay(ensemble)
    last = times[times <= end].max(initial=times[0])
    low, high = window = window or (last / _DEFAULT_SPAN, last)
    inside = np.flatnonzero((times > 0) & (low * (1 - 1e-9) <= times) & (times <= high))
    if math.sqrt(abs(low * high)) > end or (
        len(inside) < _FEWEST_TIMES and high <= end < times[-1]
    ):
        reason = f"no power law: the imbalance rests at its finite-size value from t = {end:.3g}"
        return Decay(ensemble, window, reason)
    if len(inside) < _FEWEST_TIMES:
        return Decay(ensemble, window, f"needs {_FEWEST_TIMES} times in the window")
    resampled = [ensemble.resampled_means(each) for each in ensemble.curves["imbalance"].T[inside]]
    trials = np.column_stack((means[inside], resampled))
    if trials.min() <= 0:
        return Decay(ensemble, window, "no power law: the imbalance is not clearly above 0")
    slopes, offsets = np.polyfit(np.log(times[inside]), np.log(trials), 1)
    beta = estimate_of(-slopes, 1.0 if ensemble.samples > 1 else math.nan)
    if beta.error > max(_VAGUE, beta.value / 2):
        return Decay(ensemble, window, f"{UNDETERMINED}: beta's error is {beta.error:.2g}")
    return Decay(ensemble, (times[inside[0]], times[inside[-1]]), OK, beta, math.exp(offsets[0]))
