"""How far apart the sites of a model are."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csgraph

from slepc_mbl.campaign import Physics


def site_distances(physics: Physics, L: int) -> np.ndarray:
    """Along the chain or ring; or else in given bonds, with 0 where no path leads."""
    if not physics.bonds:
        along = np.abs(np.subtract.outer(range(L), range(L)))
        return np.minimum(along, L - along) if physics.boundary == "periodic" else along
    joined = np.zeros((L, L))
    for left, right, *couplings in physics.couplings(L):
        joined[left, right] = any(couplings)
    return np.nan_to_num(csgraph.shortest_path(joined, directed=False), posinf=0).astype(int)


def pairs_at(distances: np.ndarray, distance: int) -> np.ndarray:
    """Each pair of sites once, with the shape (2, pairs)."""
    return np.argwhere(np.triu(distances == distance, 1)).T
