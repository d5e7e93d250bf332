"""Take out of each sample what its fields foretell, which leaves the mean and lessens its error.

The coefficients for a sample are fitted to all the others. They are then independent of its own
fields, whose functions have the mean 0, so the controlled mean has no bias at any sample count.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from slepc_mbl.analysis.averages import Ensemble
from slepc_mbl.analysis.geometry import site_distances
from slepc_mbl.analysis.resonances import control_variates
from slepc_mbl.campaign import GIVEN_FIELDS, Physics

CONTROLLED = {"S": "S_controlled", "z2": "z2_controlled"}
# Ridge penalties, in samples: with no guess of the coefficients; and across and along a guess.
_UNGUIDED, _ACROSS, _ALONG = 4.0, 35.0, 0.7
_FEWEST_TO_GUIDE = 30


def _penalty(size: int, guess: np.ndarray | None) -> np.ndarray:
    """A guess fixes only the proportions, since their scale changes quickly with L."""
    if guess is None or not guess.any():
        return _UNGUIDED * np.eye(size)
    return _ACROSS * np.eye(size) - (_ACROSS - _ALONG) * np.outer(guess, guess) / (guess @ guess)


def controlled(
    values: np.ndarray, variates: np.ndarray, guess: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The samples' controlled values, and the coefficients from all of them."""
    if len(values) < 2:
        return values, np.zeros(variates.shape[1])
    design, offsets = np.column_stack((np.ones(len(values)), variates)), values - values.mean()
    normal = design.T @ design
    normal[1:, 1:] += _penalty(variates.shape[1], guess)
    influences = np.linalg.solve(normal, design.T).T
    fit = offsets @ influences
    misses = (offsets - design @ fit) / (1 - (design * influences).sum(axis=1))
    without_each = fit - misses[:, None] * influences
    return values - (without_each[:, 1:] * variates).sum(axis=1), fit[1:]


def with_controls(ensembles: list[Ensemble], models: Mapping[int, Physics]) -> list[Ensemble]:
    """Ensembles come in order of L, and each guides the longer chains at its h and energy."""
    guesses: dict[object, np.ndarray] = {}
    results = []
    for ensemble in ensembles:
        L, h, *energy = ensemble.point
        disorder = models[L].disorder
        if disorder != GIVEN_FIELDS and ensemble.samples:
            assert h is not None and ensemble.fields is not None
            variates = control_variates(site_distances(models[L], L), disorder, h, ensemble.fields)
            for plain, name in CONTROLLED.items():
                key = (plain, h, *energy)
                values, fit = controlled(ensemble.values(plain), variates, guesses.get(key))
                ensemble = ensemble.with_values(name, values)
                # Quasiperiodic fields have no typical look that another length would share.
                if ensemble.samples >= _FEWEST_TO_GUIDE and disorder != "quasiperiodic":
                    guesses[key] = fit
        results.append(ensemble)
    return results
