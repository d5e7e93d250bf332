"""What is known of a Hamiltonian without applying it. Solvers predict their costs from this."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slepc_mbl.model.basis import count_segments
from slepc_mbl.model.chain import Chain, count_up_spins


class Outline(NamedTuple):
    """H = D + T, where D is its diagonal. Means and variances are over the rows."""

    mean: float
    diagonal_variance: float
    diagonal_range: tuple[float, float]  # bounds
    hopping_variance: float  # Tr T² / n
    hopping_norm: float  # ‖T‖, or a close bound
    bipartite: bool  # T joins only the two halves of the rows
    segment_rows: float  # how many adjacent rows share their pattern, on average


def _hopping_norm(chain: Chain, ups: int) -> float:
    """T alone describes free fermions, whose boundary on a ring depends on their number."""
    modes = np.arange(chain.L)
    if chain.boundary == "periodic":
        energies = np.cos(np.pi * (2 * modes + 1 - ups % 2) / chain.L)
    else:
        energies = np.cos(np.pi * (modes + 1) / (chain.L + 1))
    energies.sort()
    return float(max(-energies[:ups].sum(), energies[chain.L - ups :].sum()))


def outline_of(chain: Chain) -> Outline:
    L, bonds, ups = chain.L, len(chain.bonds), count_up_spins(chain.L, chain.sz)
    opposed = 2 * ups * (L - ups) / (L * (L - 1))  # the chance that a bond can flip
    fields = np.sort(chain.fields)
    zeeman = fields.sum() / 2 - np.array([fields[L - ups :].sum(), fields[:ups].sum()])
    most_opposed = min(bonds, 2 * ups, 2 * (L - ups))
    ising = sorted(chain.delta * (bonds - 2 * count) / 4 for count in (0, most_opposed))
    return Outline(
        mean=chain.delta * bonds * (1 - 2 * opposed) / 4 - chain.sz * fields.mean(),
        # The part from delta is that of a long chain.
        diagonal_variance=L * opposed / 2 * fields.var() + bonds * (chain.delta * opposed / 2) ** 2,
        diagonal_range=(zeeman[0] + ising[0], zeeman[1] + ising[1]),
        hopping_variance=bonds * opposed / 4,
        hopping_norm=_hopping_norm(chain, ups),
        bipartite=chain.boundary == "open" or L % 2 == 0,
        segment_rows=chain.dimension / count_segments(L, ups),
    )
