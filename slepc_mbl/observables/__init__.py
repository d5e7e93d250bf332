"""Functions from states to numbers. A new built-in is one function, with an entry in `EXTRAS`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slepc_mbl.model.basis import Basis, first_sites
from slepc_mbl.observables import built_in
from slepc_mbl.observables.states import States


class Extra(NamedTuple):
    measure: Callable[[States], np.ndarray]
    axes: str
    needs_small_amplitudes: bool = False  # which a loose tolerance would blur

    def shape(self, count: int, basis: Basis) -> tuple[int, ...]:
        """For that many states."""
        L, blocks = basis.L, basis.schmidt_blocks(first_sites(basis.L // 2)).values()
        sizes = {"state": count, "gap": count - 1, "site": L, "cut": L - 1, "order": 3}
        return tuple((sizes | {"weight": sum(map(min, blocks))})[a] for a in self.axes.split())

    @property
    def needs_one_state(self) -> bool:
        """It then works in a quench too."""
        return self.axes.startswith("state") and self.axes.count("state") == 1


EXTRAS = {
    "participation": Extra(built_in.participation_entropies, "state order"),
    "entropy_profile": Extra(built_in.entropy_profile, "state cut"),
    "entanglement_spectrum": Extra(built_in.entanglement_spectrum, "state weight", True),
    "correlations": Extra(built_in.connected_correlations, "state site site", True),
    "kl_divergence": Extra(built_in.kl_divergences, "gap", True),
    "transverse_correlations": Extra(built_in.transverse_correlations, "state site site", True),
    "mutual_information": Extra(built_in.mutual_information, "state site site", True),
    "sz_matrix_elements": Extra(built_in.sz_matrix_elements, "site state state", True),
    "number_entropy": Extra(built_in.number_entropy, "state"),
}
