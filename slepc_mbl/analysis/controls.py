"""Take out of each sample what its fields foretell, which leaves the mean and lessens its error.

Two spins swap easily where their fields are alike. Most of our functions of the fields measure that
*resonance*, 1 / (1 + (difference / width)²), for pairs of sites at some distance.

The coefficients for a sample are fitted to all the others. They are then independent of its own
fields, whose functions have the mean 0, so the controlled mean has no bias at any sample count.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from slepc_mbl.analysis.averages import Ensemble
from slepc_mbl.analysis.quantities import pairs_at, site_distances
from slepc_mbl.campaign import Physics
from slepc_mbl.model.disorder import INVERSE_GOLDEN_RATIO

_NEAR, _NEXT = 1.5, 1.0  # the widths that matter most for first and for second neighbours
# The distance, the width, and whether only the pairs across the cut count.
_PAIR_TERMS = (
    *((1, _NEAR, False), (1, 4.0, False), (2, _NEXT, False), (2, 3.0, False), (3, _NEXT, False)),
    *((1, _NEAR, True), (2, _NEXT, True)),
)
_STRONGEST = 10.0  # beyond this h the widths grow with it, so that the quadrature stays exact
_NODES, _GAUSSIAN_REACH = 700, 7.5
_DRAWS = 2048
_CONSTANT = 1e-7  # a function that varies less is left out
_COLLINEAR = 1e-3  # combinations with less variance than this are not blown up
CONTROLLED = {"S": "S_controlled", "z2": "z2_controlled"}
# Ridge penalties, in samples: with no guess of the coefficients; and across and along a guess.
_UNGUIDED, _ACROSS, _ALONG = 4.0, 35.0, 0.7
_FEWEST_TO_GUIDE = 30


def _resonance(differences: np.ndarray, width: float) -> np.ndarray:
    return 1 / (1 + (differences / width) ** 2)


def _mean(terms: np.ndarray) -> np.ndarray:
    """Over each sample's terms; 0 where the lattice has none."""
    return terms.sum(axis=1) / max(1, terms.shape[1])


class _Sites(NamedTuple):
    pairs: dict[int, np.ndarray]  # by distance
    crossing: dict[int, np.ndarray]  # which of them lie across the cut
    adjacent: np.ndarray  # the places in pairs[1] of any two bonds that share a site


def _sites(distances: np.ndarray) -> _Sites:
    pairs = {distance: pairs_at(distances, distance) for distance, *_ in _PAIR_TERMS}
    bonds, half = [set(bond) for bond in pairs[1].T.tolist()], len(distances) // 2
    adjacent = [(a, b) for a, b in combinations(range(len(bonds)), 2) if bonds[a] & bonds[b]]
    crossing = {distance: (a < half) != (b < half) for distance, (a, b) in pairs.items()}
    return _Sites(pairs, crossing, np.array(adjacent, int).reshape(-1, 2).T)


def _functions(sites: _Sites, fields: np.ndarray) -> np.ndarray:
    """With the shape (samples, functions). `_independent_means` follows their order."""
    steps = {distance: fields[:, a] - fields[:, b] for distance, (a, b) in sites.pairs.items()}
    terms = [
        _resonance(steps[distance][:, sites.crossing[distance] | (not at_cut)], width)
        for distance, width, at_cut in _PAIR_TERMS
    ]
    near = _resonance(steps[1], _NEAR)
    chained = near[:, sites.adjacent].prod(axis=1)
    terms += [chained, chained[:, sites.crossing[1][sites.adjacent].any(axis=0)]]
    terms += [np.log(near), fields.var(axis=1, ddof=1, keepdims=True)]
    return np.column_stack(list(map(_mean, terms)))


@lru_cache(maxsize=256)
def _independent_means(distribution: str, h: float) -> np.ndarray:
    """By Gauss–Legendre quadrature over the two or three fields in a term."""
    nodes, weights = _legendre()
    if distribution == "gaussian":
        nodes = _GAUSSIAN_REACH * nodes
        weights = weights * np.exp(-(nodes**2) / 2)
    weights, steps = weights / weights.sum(), h * np.subtract.outer(nodes, nodes)
    near = _resonance(steps, _NEAR)
    widths = [width for _, width, _ in _PAIR_TERMS]
    by_width = {width: _resonance(steps, width) @ weights for width in set(widths)}
    given_one = [by_width[width] for width in widths]
    given_one += [*[(near @ weights) ** 2] * 2, np.log(near) @ weights, (h * nodes) ** 2]
    return np.array(given_one) @ weights


@lru_cache(maxsize=1)
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    return special.roots_legendre(_NODES)


def _typical_fields(distribution: str, L: int) -> np.ndarray:
    """At h = 1. Quasiperiodic ones have evenly spaced phases, so a mean over them is exact."""
    if distribution == "quasiperiodic":
        phases = np.arange(_DRAWS)[:, None] / _DRAWS
        return np.cos(2 * np.pi * (INVERSE_GOLDEN_RATIO * np.arange(1, L + 1) + phases))
    random = np.random.default_rng(0)
    shape = (_DRAWS, L)
    return random.uniform(-1, 1, shape) if distribution == "uniform" else random.normal(size=shape)


def control_variates(
    distances: np.ndarray, distribution: str, h: float, fields: np.ndarray
) -> np.ndarray:
    """A row for each sample. Over the disorder they have the mean 0, and about unit covariance."""
    sites, excess = _sites(distances), max(1.0, abs(h) / _STRONGEST)
    h, fields = h / excess, fields / excess
    typical = _functions(sites, h * _typical_fields(distribution, len(distances)))
    means = (
        typical.mean(0) if distribution == "quasiperiodic" else _independent_means(distribution, h)
    )
    spreads = typical.std(axis=0)
    scales = (spreads > _CONSTANT) / np.maximum(spreads, _CONSTANT)
    variances, axes = np.linalg.eigh(np.cov(typical * scales, rowvar=False))
    whitening = axes / np.sqrt(np.abs(variances) + _COLLINEAR) @ axes.T
    return (_functions(sites, fields) - means) * scales @ whitening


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
        if (
            models[L].has_drawn_fields
            and ensemble.samples
            and CONTROLLED.keys() <= {*ensemble.names}
        ):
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
