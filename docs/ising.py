"""A disordered Ising chain, built with SciPy. Run it as `python docs/ising.py [L]`.

H = Σ J_i σᶻ_i σᶻ_i+1 + Σ h_i σᶻ_i + Σ σˣ_i, with open ends, J_i in [0.8, 1.2] and h_i in [−W, W].
"""

import sys

import numpy as np
from scipy import sparse

import slepc_mbl


def ising_chain(L: int, W: float = 3.0, seed: int = 0) -> sparse.csr_matrix:
    random = np.random.default_rng(seed)
    couplings, fields = random.uniform(0.8, 1.2, L - 1), random.uniform(-W, W, L)
    states = np.arange(2**L)
    z = 2 * (states[:, None] >> np.arange(L) & 1) - 1
    H = sparse.diags((z[:, :-1] * z[:, 1:]) @ couplings + z @ fields)
    for site in range(L):
        H = H + sparse.csr_matrix((np.ones(2**L), (states, states ^ (1 << site))))
    return H.tocsr()


if __name__ == "__main__":
    L = int(sys.argv[1]) if sys.argv[1:] else 10
    energies, vectors = slepc_mbl.eigsh(ising_chain(L), k=50, sigma=0.0)

    gaps = np.diff(energies)
    print("r =", np.mean(np.minimum(gaps[1:], gaps[:-1]) / np.maximum(gaps[1:], gaps[:-1])))
    weights = np.linalg.svd(vectors.T.reshape(50, -1, 2 ** (L // 2)), compute_uv=False) ** 2
    print("S =", -(weights * np.log(weights)).sum(axis=1).mean())
