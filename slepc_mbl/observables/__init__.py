"""Functions from eigenpairs to numbers. A new extra is one function and one entry in `EXTRAS`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slepc_mbl.model.basis import Basis
from slepc_mbl.observables import diagonal, entanglement
from slepc_mbl.observables.diagonal import Eigenstates


class Extra(NamedTuple):
    measure: Callable[[Eigenstates], np.ndarray]
    shape: Callable[[int, Basis], tuple[int, ...]]  # from the number of vectors
    needs_small_amplitudes: bool = False  # which a loose tolerance would blur


EXTRAS = {
    "participation": Extra(diagonal.participation_entropies, lambda nev, basis: (nev, 3)),
    "entropy_profile": Extra(entanglement.entropy_profile, lambda nev, basis: (nev, basis.L - 1)),
    "entanglement_spectrum": Extra(
        entanglement.half_chain_spectrum,
        lambda nev, basis: (nev, entanglement.schmidt_rank(basis, basis.L // 2)),
        needs_small_amplitudes=True,
    ),
    "correlations": Extra(
        diagonal.connected_correlations, lambda nev, basis: (nev, basis.L, basis.L)
    ),
    "kl_divergence": Extra(
        diagonal.kl_divergences, lambda nev, basis: (nev - 1,), needs_small_amplitudes=True
    ),
    "transverse_correlations": Extra(
        entanglement.transverse_correlations, lambda nev, basis: (nev, basis.L, basis.L)
    ),
    "mutual_information": Extra(
        entanglement.mutual_information, lambda nev, basis: (nev, basis.L, basis.L)
    ),
    "sz_matrix_elements": Extra(
        diagonal.sz_matrix_elements,
        lambda nev, basis: (basis.L, nev, nev),
        needs_small_amplitudes=True,
    ),
    "number_entropy": Extra(diagonal.number_entropy, lambda nev, basis: (nev,)),
}
