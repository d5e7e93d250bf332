"""The script that a physicist would write without us: SciPy's eigsh, the observables, h5py.

Usage: python -m benchmarks.plain_scipy L SAMPLES FILE
"""

import sys

import h5py
import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import eigsh

from slepc_mbl.model.disorder import draw_fields


def main(L: int, samples: int, path: str) -> None:
    # Everything that doesn't depend on the fields is made once.
    states = np.array([state for state in range(2**L) if state.bit_count() == L // 2])
    spins = ((states[:, None] >> np.arange(L)) & 1) - 0.5
    clean = sparse.diags((spins * np.roll(spins, 1, axis=1)).sum(axis=1)).tocsc()
    for site in range(L):
        rows = np.flatnonzero(spins[:, site] != spins[:, site - 1])
        columns = np.searchsorted(states, states[rows] ^ (1 << site | 1 << (site - 1) % L))
        clean += sparse.csc_matrix((np.full(len(rows), 0.5), (rows, columns)), clean.shape)
    phases = np.exp(2j * np.pi / L * spins @ np.arange(1, L + 1))
    left = spins[:, : L // 2].sum(axis=1)
    blocks = [np.flatnonzero(left == value) for value in np.unique(left)]

    with h5py.File(path, "w") as file:
        for index in range(samples):
            fields = draw_fields(0, L, 3.0, "uniform", index)
            matrix = (clean - sparse.diags(spins @ fields)).tocsc()
            edges = eigsh(matrix, 2, which="BE", tol=1e-10, return_eigenvectors=False)
            energies, vectors = eigsh(matrix, 50, sigma=edges.mean(), tol=1e-10)
            gaps, weights = np.diff(energies), vectors.T**2
            squares = (vectors[rows].T.reshape(50, round(len(rows) ** 0.5), -1) for rows in blocks)
            schmidt = np.hstack([np.linalg.svd(square, compute_uv=False) for square in squares])
            results = {
                "fields": fields,
                "energies": energies,
                "residuals": np.linalg.norm(matrix @ vectors - vectors * energies, axis=0),
                "entropy": special.entr(schmidt**2).sum(axis=1),
                "gap_ratios": np.minimum(gaps[1:], gaps[:-1]) / np.maximum(gaps[1:], gaps[:-1]),
                "twist": weights @ phases,
                "magnetization": weights @ spins,
            }
            for name, values in results.items():
                file[f"{index}/{name}"] = values


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
