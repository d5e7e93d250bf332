"""The Anderson model in three dimensions. Run it as `python docs/anderson.py [side]`.

One particle hops on a periodic cube, whose sites have energies in [−W/2, W/2]. The states at the
centre of the band localize near W = 16.5.
"""

import sys

import numpy as np
from scipy import sparse

import slepc_mbl


def anderson_model(side: int, W: float = 16.5, seed: int = 0) -> sparse.csr_matrix:
    ring = sparse.eye(side, k=1) + sparse.eye(side, k=1 - side)
    ring = ring + ring.T
    hopping = sparse.kronsum(sparse.kronsum(ring, ring), ring)
    site_energies = np.random.default_rng(seed).uniform(-W / 2, W / 2, side**3)
    return (sparse.diags(site_energies) - hopping).tocsr()


if __name__ == "__main__":
    side = int(sys.argv[1]) if sys.argv[1:] else 10
    energies, vectors = slepc_mbl.eigsh(anderson_model(side), k=50, sigma=0.0)

    print("width of the window =", energies[-1] - energies[0])
    print("inverse participation ratio =", (vectors**4).sum(axis=0).mean())
