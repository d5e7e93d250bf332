"""Functions from eigenpairs to numbers. A new extra is one function and one entry in `EXTRAS`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slepc_mbl.observables import diagonal, entanglement, site_pairs
from slepc_mbl.observables.eigenstates import Eigenstates


class Extra(NamedTuple):
    measure: Callable[[Eigenstates], np.ndarray]
    shape: Callable[[int, int, int], tuple[int, ...]]  # from (nev, L, up spins)
    needs_small_amplitudes: bool = False  # which a loose tolerance would blur


EXTRAS = {
    "participation": Extra(diagonal.participation_entropies, lambda nev, L, up: (nev, 3)),
    "entropy_profile": Extra(entanglement.entropy_profile, lambda nev, L, up: (nev, L - 1)),
    "entanglement_spectrum": Extra(
        entanglement.half_chain_spectrum,
        lambda nev, L, up: (nev, entanglement.schmidt_rank(L, up, L // 2)),
        needs_small_amplitudes=True,
    ),
    "correlations": Extra(diagonal.connected_correlations, lambda nev, L, up: (nev, L, L)),
    "kl_divergence": Extra(
        diagonal.kl_divergences, lambda nev, L, up: (nev - 1,), needs_small_amplitudes=True
    ),
    "transverse_correlations": Extra(
        site_pairs.transverse_correlations, lambda nev, L, up: (nev, L, L)
    ),
    "mutual_information": Extra(site_pairs.mutual_information, lambda nev, L, up: (nev, L, L)),
    "sz_matrix_elements": Extra(
        diagonal.sz_matrix_elements, lambda nev, L, up: (L, nev, nev), needs_small_amplitudes=True
    ),
    "number_entropy": Extra(diagonal.number_entropy, lambda nev, L, up: (nev,)),
}
