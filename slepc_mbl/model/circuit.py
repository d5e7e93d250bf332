"""One disorder realization of a periodic circuit, in the sector of its symmetry."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from slepc_mbl.model import gates as algebra
from slepc_mbl.model.basis import Basis, SzBasis
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.connected import Move, moves_of
from slepc_mbl.model.paulis import adjoint
from slepc_mbl.model.sectors import InSector, checked_length, conserved_by
from slepc_mbl.model.terms import Model, Spins

_ROUNDING = 1e-16  # of each gate, in one period


class Circuit(InSector):
    """One period U of a driven system of spins ½, as gates that act in the order of their list.

    Args:
        L: The number of sites.
        gates: A term (operators, sites, θ), as in `Model`, is the gate exp(−iθO). A pair
            (matrix, sites) is a unitary on one or two sites, in the order ↑↑, ↑↓, ↓↑, ↓↓.
        sz: The total Sz, if the gates conserve it; by default 0, or 0.5 for odd L.
        parity: That of the number of up spins, if they conserve only this; by default "even".
        sector: In place of those two, "all" or a product state, as in `Model`.

    Example:
        >>> hopping = [(pair, [j, j + 1], 0.4) for j in range(5) for pair in ("XX", "YY")]
        >>> Circuit(6, hopping + [("Z", [2], 1.3)]).dimension
        20
    """

    def __init__(
        self,
        L: int,
        gates: Iterable[Any],
        sz: float | None = None,
        parity: str | None = None,
        sector: str | None = None,
    ) -> None:
        L = checked_length(L)
        self.gates, unitaries = algebra.checked_gates(L, gates)
        # Gates may conserve together what none does alone, as XX and YY do.
        choices = [algebra.fused(unitaries, eagerly) for eagerly in (False, True)]
        exact = max(choices, key=lambda some: conserved_by(map(algebra.without_noise, some)))
        clean = [*map(algebra.without_noise, exact)]
        self.layers, self.conserved = algebra.in_layers(clean), conserved_by(clean)
        dropped = sum(
            abs(a[key]) for a, b in zip(exact, clean, strict=True) for key in a.keys() - b
        )
        self.rounding = dropped + _ROUNDING * (10 + len(self.gates))  # a bound for one period
        self._choose_sector(L, sz, parity, sector)

    energy_unit = 1.0

    def identity(self) -> dict[str, object]:
        """Plain values, which are equal only for equal circuits."""
        gates = [(np.asarray(kind).tolist(), *rest) for kind, *rest in self.gates]
        return {"L": self.L, "gates": gates, "sector": self.basis.labels}

    @property
    def terms(self) -> list[Any]:
        """A result holds the gates in place of a model's terms."""
        return self.gates

    @property
    def fields(self) -> np.ndarray:
        """The gates hold exp(i fields[j] Sz_j), as a Hamiltonian holds −fields[j] Sz_j."""
        fields = np.zeros(self.L)
        for letters, sites, angle in (gate for gate in self.gates if len(gate) == 3):
            if letters in ("z", "Z"):
                fields[sites] -= angle * (2 if letters == "Z" else 1)
        return fields

    @property
    def moves(self) -> frozenset[Move]:
        flipping = (gate for layer in self.layers[1::2] for gate in layer)
        return frozenset().union(*(moves_of(g) | moves_of(adjoint(g)) for g in flipping))

    @property
    def is_complex(self) -> bool:
        """It is not, if a diagonal change of basis makes U symmetric and so its vectors real."""
        flipping = self.layers[1::2]
        kicks = all(map(algebra.are_kicks, flipping)) and not self.basis.labels
        return len(flipping) > 1 or not (kicks or all(map(algebra.is_symmetric, flipping)))


System = Spins | Circuit


def in_sector(system: System, basis: Basis) -> System:
    """A `Chain` knows only the sectors of Sz."""
    if isinstance(system, Chain) and not isinstance(basis, SzBasis):
        system = Model.of(system)
    return system.within(basis)
