"""Levels beside those of random matrices: the references, the unfolding and the Thouless time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import ndimage, special

from slepc_mbl.analysis.averages import Ensemble
from slepc_mbl.analysis.fitting import estimate_of

_DEGREE, _LEVELS_FOR_A_DEGREE = 8, 12
_ON_THE_RAMP = 0.08  # in log₁₀ of the form factor, as Šuntajs et al. have it (arXiv:1905.06345)
_SMOOTHED = 9  # times, which span a factor of 1.6


class RandomMatrices(NamedTuple):
    name: str
    mean_ratio: float  # these and the surmises are from Atas et al. (arXiv:1212.5611)
    surmise: Callable[[np.ndarray], np.ndarray]
    form_factor: Callable[[np.ndarray], np.ndarray]
    dashes: str


def _orthogonal_form_factor(tau: np.ndarray) -> np.ndarray:
    late = np.maximum(tau, 1)
    plateau = 2 - late * np.log((2 * late + 1) / (2 * late - 1))
    return np.where(tau < 1, 2 * tau - tau * np.log1p(2 * tau), plateau)


GOE = RandomMatrices(
    "GOE",
    0.5307,
    lambda r: 27 / 4 * (r + r**2) / (1 + r + r**2) ** 2.5,
    _orthogonal_form_factor,
    "--",
)
GUE = RandomMatrices(
    "GUE",
    0.5996,
    lambda r: 81 * 3**0.5 / (2 * np.pi) * (r + r**2) ** 2 / (1 + r + r**2) ** 4,
    lambda tau: np.minimum(tau, 1),
    "-.",
)


def random_matrices(ensembles: list[Ensemble]) -> list[RandomMatrices]:
    """Those that may fit, with the likeliest last.

    A complex model may be a real one in disguise, as an open chain with a flux is. So the
    orthogonal class stays until some r rules it out.
    """
    models = [each.physics for each in ensembles if each.physics]
    ratios = (each.estimate("r") for each in ensembles)
    beyond = any(
        r - np.nan_to_num(error) > (GOE.mean_ratio + GUE.mean_ratio) / 2 for r, error in ratios
    )
    kinds = [GOE] if not any(m.is_complex for m in models) else [GUE] if beyond else [GUE, GOE]
    circular = any(each.circuit for each in models)
    return [each._replace(name=f"C{each.name[1:]}") if circular else each for each in kinds]


def unfolded(spectra: np.ndarray, on_a_circle: bool) -> np.ndarray:
    """Each row with a mean spacing of 1. The count of levels is a polynomial in a Gaussian's."""
    count = spectra.shape[1]
    if on_a_circle:
        return spectra * count / (2 * np.pi)
    degree, rows = min(_DEGREE, 1 + count // _LEVELS_FOR_A_DEGREE), []
    for levels in spectra:
        shares = special.erf((levels - levels.mean()) / (2**0.5 * levels.std() or 1))
        powers = chebyshev.chebvander(shares, degree)
        rows.append(powers @ np.linalg.lstsq(powers, np.arange(count), None)[0])
    return np.array(rows)


def _with_thouless_time(ensemble: Ensemble, ramp: RandomMatrices) -> Ensemble:
    """The last time before the plateau at which the form factor is clearly above the ramp."""
    taus = ensemble.profiles["form_factor"].x
    ratios = ensemble.curves["form_factor"] / ramp.form_factor(taus)
    smooth = np.array([ndimage.convolve1d(row, np.ones(_SMOOTHED) / _SMOOTHED) for row in ratios])
    taus, smooth = taus[taus <= 1], smooth[:, taus <= 1]
    trials = np.vstack(
        (smooth.mean(axis=0), np.transpose([*map(ensemble.resampled_means, smooth.T)]))
    )
    noise = 3 / np.sqrt(_SMOOTHED * ensemble.samples)  # one sample's values scatter by their mean
    above = trials > max(10**_ON_THE_RAMP, 1 + noise)
    found = np.where(above, taus, taus[0]).max(axis=1)
    widening = 1.0 if ensemble.samples > 1 else np.nan
    times = found * ensemble.estimate("heisenberg_time").value
    fitted = {
        "thouless_tau": estimate_of(found, widening),
        "thouless_time": estimate_of(times, widening),
    }
    return replace(ensemble, fitted=fitted)


def with_thouless_times(ensembles: list[Ensemble]) -> list[Ensemble]:
    ramp = random_matrices(ensembles)[-1]
    return [
        _with_thouless_time(each, ramp)
        if len(each.curves.get("form_factor", ())) == each.samples > 0
        else each
        for each in ensembles
    ]
