"""Find the points that use the same fields at another strength, and so are not independent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from slepc_mbl.analysis.averages import Ensemble, Pool

_ALIKE = 5e-3  # between unit vectors; fields saved with three decimals stay this near
_CLEARLY_NEAREST = 10  # quasiperiodic fields are often alike by chance, but then to several others
_SAMPLES_TO_TRY = 50


def _matches(known: KDTree, directions: np.ndarray) -> np.ndarray:
    """The place of each among the known ones, or −1."""
    distances, places = known.query(directions, 2, distance_upper_bound=_CLEARLY_NEAREST * _ALIKE)
    clear = distances[:, 0] < np.minimum(_ALIKE, distances[:, 1] / _CLEARLY_NEAREST)
    once = np.bincount(places[:, 0])[places[:, 0]] == 1
    return np.where(clear & once, places[:, 0], -1)


def _reuses(known: KDTree, directions: np.ndarray) -> bool:
    first = directions[: min(_SAMPLES_TO_TRY, known.n)]
    return known.m == first.shape[1] and bool(np.mean(_matches(known, first) >= 0) > 0.5)


def with_shared_pools(ensembles: list[Ensemble]) -> list[Ensemble]:
    pools: dict[str, KDTree] = {}  # the fields' directions, by the first point that has them
    members: dict[int, tuple[str, np.ndarray]] = {}
    for number, each in enumerate(ensembles):
        if each.fields is None or not each.fields.any():
            continue
        sizes = np.linalg.norm(each.fields, axis=1, keepdims=True)
        directions = each.fields / np.where(sizes > 0, sizes, 1)
        name = next((name for name in pools if _reuses(pools[name], directions)), None)
        if name is None:
            name, places = str(each.point), np.arange(each.samples)
        else:
            places = _matches(pools[name], directions)
            directions = np.vstack((pools[name].data, directions[places < 0]))
            places[places < 0] = np.arange(pools[name].n, len(directions))
        pools[name], members[number] = KDTree(directions), (name, places)
    found = {key: Pool(name, pools[name].n, places) for key, (name, places) in members.items()}
    return [replace(each, shared_pool=found.get(key)) for key, each in enumerate(ensembles)]
