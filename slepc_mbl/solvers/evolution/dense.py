"""exp(−iHt) from all eigenpairs of a small sector, for times that are too late to step to.

LAPACK's levels are off by about 10⁻¹⁵, which at t = 10¹⁰ would leave five digits. So its residuals
are computed without rounding, and taken as a perturbation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from slepc_mbl.arrays import real_times
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.operators.base import Operator

_BITS = 25  # a product of two such numbers is exact, and so are sums of these
_MOST_MIXING = 1e-6  # levels that would mix by more are diagonalized together
_COLUMNS_AT_ONCE = 256


def coarse_spacing(norm: float) -> float:
    return 2.0 ** (math.frexp(norm)[1] - _BITS)


def rounding_error(norm: float, time: float) -> float:
    return 1e-12 + 1e-21 * norm * abs(time)


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Veltkamp's, of 26 bits each."""
    raised = values * (2.0**27 + 1)
    high = raised - (raised - values)
    return high, values - high


def _adjoint_times(matrix: np.ndarray, other: np.ndarray) -> np.ndarray:
    return real_times(matrix.T, other.conj()).conj()


class _Spectrum:
    """H = V (1 + K) Q (levels + shifts) Q† (1 − K) V†, where Q turns only very close levels."""

    def __init__(self, coarse: sparse.csr_matrix, rest: sparse.csr_matrix, spacing: float) -> None:
        matrix = (coarse + rest).toarray(order="F")
        levels, vectors = linalg.eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
        coupling = np.empty_like(vectors)
        batches = [
            slice(at, at + _COLUMNS_AT_ONCE) for at in range(0, len(levels), _COLUMNS_AT_ONCE)
        ]
        for some in batches:
            whole, energies = vectors[:, some], levels[some]
            high, rounded = (
                np.round(whole * 2**_BITS) / 2**_BITS,
                np.round(energies / spacing) * spacing,
            )
            low, exact = whole - high, coarse @ high - high * rounded
            small = coarse @ low - low * rounded + rest @ whole - whole * (energies - rounded)
            coupling[:, some] = _adjoint_times(vectors, exact + small)
        largest = max(np.abs(coupling[:, some]).max() for some in batches)
        apart = np.diff(levels) > largest / _MOST_MIXING
        cluster = np.append(0, np.cumsum(apart))
        bounds = np.append(0, np.cumsum(np.bincount(cluster)))
        self._vectors, self._levels = vectors, levels[bounds[cluster]]
        self._shifts, turns = np.empty(len(levels)), []
        for close in (slice(*ends) for ends in pairwise(bounds)):
            block = coupling[close, close] + np.diag(levels[close] - self._levels[close])
            self._shifts[close], turn = np.linalg.eigh(block)
            turns.append(turn.ravel())
        for some in batches:
            together = cluster[:, None] == cluster[some]
            coupling[:, some] /= np.where(together, np.inf, levels[some] - levels[:, None])
        columns = np.concatenate([np.arange(*bounds[each : each + 2]) for each in cluster])
        starts = np.append(0, np.cumsum(np.diff(bounds)[cluster]))
        self._mixing = coupling
        self._turns = sparse.csr_matrix((np.concatenate(turns), columns, starts))

    def amplitudes(self, state: np.ndarray) -> np.ndarray:
        plain = _adjoint_times(self._vectors, state)
        return self._turns.conj().T @ (plain - real_times(self._mixing, plain))

    def state(self, amplitudes: np.ndarray, time: float) -> np.ndarray:
        # These products are exact, and exp reduces its argument exactly.
        angles = [a * b for a in _halves(self._levels) for b in _halves(np.array(time))]
        phases = np.exp(-1j * np.array([*angles, self._shifts * time])).prod(axis=0)
        turned = self._turns @ (phases * amplitudes)
        return real_times(self._vectors, turned + real_times(self._mixing, turned))


class DenseEvolution:
    """The first rank does the work."""

    name, longest, backend = "dense", math.inf, CPU

    def __init__(self, coarse: Operator, rest: Operator, norm: float, initial: np.ndarray) -> None:
        """H is the sum of the two, and the entries of `coarse` are multiples of its spacing."""
        self._layout, self._norm, comm = coarse.layout, norm, coarse.layout.comm
        parts = [comm.gather(each) for each in (coarse.local_rows(), rest.local_rows(), initial)]
        if comm.rank == 0:
            matrices = (sparse.vstack(rows, "csr") for rows in parts[:2])
            self._spectrum = _Spectrum(next(matrices), next(matrices), coarse_spacing(norm))
            self._amplitudes = self._spectrum.amplitudes(np.concatenate(parts[2]))

    def error(self, time: float) -> float:
        return rounding_error(self._norm, time)

    def advanced(
        self, _state: np.ndarray, _now: float, later: float, _pause: Callable[[], None]
    ) -> np.ndarray:
        leads = self._layout.comm.rank == 0
        whole = self._spectrum.state(self._amplitudes, later)[None] if leads else None
        return self._layout.scatter(whole, 1, np.dtype(complex))[0]
