"""What is known of a Hamiltonian without applying it. Solvers predict their costs from this."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from slepc_mbl.model.basis import FreeBasis
from slepc_mbl.model.bonds import as_table, pieces_and_sides
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.paulis import by_flips, side_of
from slepc_mbl.model.terms import Model, Spins


class MatrixStatistics(NamedTuple):
    """H = D + T, where D is its diagonal. Means and variances are over the rows."""

    mean: float
    diagonal_variance: float
    diagonal_range: tuple[float, float]  # bounds
    hopping_variance: float  # Tr T² / n
    hopping_range: tuple[float, float]  # bounds on its levels
    bipartite: bool  # T joins only the two halves of the rows
    entries_in_a_row: float  # on average
    matrix_free: bool = False
    segment_rows: float = 0.0  # of the matrix-free chain
    is_complex: bool = False

    @property
    def hopping_norm(self) -> float:
        return max(map(abs, self.hopping_range))

    @property
    def copies(self) -> int:
        """Of each row, in the leapfrog's state."""
        return 2 - self.bipartite


def _hopping_range(chain: Chain, ups: int) -> tuple[float, float]:
    """T alone describes free fermions, whose boundary on a ring depends on their number."""
    modes = np.arange(chain.L)
    if chain.boundary == "periodic":
        energies = np.cos(np.pi * (2 * modes + 1 - ups % 2) / chain.L)
    else:
        energies = np.cos(np.pi * (modes + 1) / (chain.L + 1))
    energies.sort()
    norm = float(max(-energies[:ups].sum(), energies[chain.L - ups :].sum()))
    return -norm, norm  # an odd ring's is so nearly even that its kernel doesn't centre it


def _rough_hopping_range(chain: Chain, flips: np.ndarray, ups: int) -> tuple[float, float]:
    """That of free fermions on the same bonds, which is right for an open chain."""
    hopping = np.zeros((chain.L, chain.L))
    hopping[tuple(np.array(chain.bonds, int).reshape(-1, 2).T)] = flips / 2
    energies = np.linalg.eigvalsh(hopping + hopping.T)
    return float(energies[:ups].sum()), float(energies[chain.L - ups :].sum())


def _of_bonds(chain: Chain) -> MatrixStatistics:
    """For other bonds, the range of T is a guess that serves only the planner."""
    L, ups, uniform = chain.L, chain.basis.up_spins, chain.couplings is None
    flips, ising = as_table(chain.all_couplings).T[2:]
    opposed = 2 * ups * (L - ups) / (L * (L - 1))  # the chance that a bond can flip
    fields = np.sort(chain.fields)
    zeeman = fields.sum() / 2 - np.array([fields[L - ups :].sum(), fields[:ups].sum()])
    if uniform:
        bonds = len(chain.bonds)
        most_opposed = min(bonds, 2 * ups, 2 * (L - ups))
        extremes = sorted(chain.delta * (bonds - 2 * count) / 4 for count in (0, most_opposed))
    else:
        extremes = [-abs(ising).sum() / 4, abs(ising).sum() / 4]
    return MatrixStatistics(
        mean=ising.sum() * (1 - 2 * opposed) / 4 - chain.sz * fields.mean(),
        # The part from J_z is that of a long chain.
        diagonal_variance=L * opposed / 2 * fields.var() + ising @ ising * (opposed / 2) ** 2,
        diagonal_range=(zeeman[0] + extremes[0], zeeman[1] + extremes[1]),
        hopping_variance=flips @ flips * opposed / 4,
        hopping_range=_hopping_range(chain, ups)
        if uniform
        else _rough_hopping_range(chain, flips, ups),
        bipartite=pieces_and_sides(chain.all_couplings, L)[1] is not None,
        entries_in_a_row=1 + np.count_nonzero(flips) * opposed,
        matrix_free=uniform,
        segment_rows=chain.dimension / chain.basis.segment_count,
    )


def _of_terms(model: Model) -> MatrixStatistics:
    """As if all states were in the sector. They serve only the planner."""
    mean, families = model.strings.get((0, 0), 0.0), by_flips(model.strings).values()
    diagonal = np.array(
        [value for (flips, signs), value in model.strings.items() if signs and not flips]
    )
    squares = np.array([sum(abs(value) ** 2 for value in family.values()) for family in families])
    # Random signs leave a fraction of the diagonal's terms out of reach.
    reach, norm = (np.abs(diagonal).sum() + math.hypot(*diagonal)) / 2, np.sqrt(squares).sum()
    return MatrixStatistics(
        mean=mean,
        diagonal_variance=diagonal @ diagonal,
        diagonal_range=(mean - reach, mean + reach),
        hopping_variance=squares.sum(),
        hopping_range=(-norm, norm),
        bipartite=side_of(model.strings, model.L) is not None,
        entries_in_a_row=1 + len(families) * (1 if isinstance(model.basis, FreeBasis) else 0.55),
        is_complex=model.is_complex,
    )


def statistics_of(model: Spins) -> MatrixStatistics:
    if isinstance(model, Chain):
        return _of_bonds(model)
    return _of_bonds(model.xxz) if model.xxz else _of_terms(model)
