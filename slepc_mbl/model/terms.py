"""One disorder realization of any Hamiltonian of spins ½, in the sector of its symmetry."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from slepc_mbl.model import paulis
from slepc_mbl.model.basis import Basis
from slepc_mbl.model.bonds import MAX_COUPLING
from slepc_mbl.model.chain import Chain, unit_for
from slepc_mbl.model.connected import Move, moves_of
from slepc_mbl.model.sectors import InSector, checked_length, conserved_by

_WIDEST = 1000  # a larger diagonal, in units of J_xy, would bring rounding near the tolerance


class Model(InSector):
    """A Hamiltonian of spins ½, as a sum of terms. The sum must be Hermitian, and may be complex.

    Args:
        L: The number of sites.
        terms: Each is (operators, sites, coefficient), with sites counted from 0. X, Y and Z are
            Pauli matrices, and x, y, z, + and - are spin-½ operators.
        sz: The total Sz, if the terms conserve it; by default 0, or 0.5 for odd L.
        parity: That of the number of up spins, if they conserve only this: "even", which is the
            default, or "odd". Terms that conserve neither act on all 2^L states.
        sector: In place of those two, "all" takes all 2^L states. A product state such as "0101",
            "down" or "neel" takes the states that the terms connect to it.

    Example:
        >>> ising = [("ZZ", [j, j + 1], 1.0) for j in range(7)] + [("X", [0], 0.5)]
        >>> Model(8, ising).dimension, Model(8, ising, sector="down").states.tolist()
        (256, [0, 1])
    """

    chain: Chain | None = None  # that it was made from

    def __init__(
        self,
        L: int,
        terms: Iterable[Any],
        sz: float | None = None,
        parity: str | None = None,
        sector: str | None = None,
    ) -> None:
        L = checked_length(L)
        self.strings, self.residues = paulis.hermitian_sum(L, terms)
        self.conserved = conserved_by([self.strings])
        self._choose_sector(L, sz, parity, sector)

    @classmethod
    def of(cls, chain: Chain) -> Model:
        terms = [("z", [site], -field) for site, field in enumerate(chain.fields.tolist())]
        for *sites, flip, ising in chain.given_couplings or chain.all_couplings:
            terms += [("xx", sites, flip), ("yy", sites, flip), ("zz", sites, ising)]
        model = cls(chain.L, terms, chain.sz)
        model.chain = chain
        return model

    def _with(self, strings: paulis.Strings, basis: Basis) -> Model:
        other = Model.__new__(Model)  # a copy would keep what is cached
        other.strings, other.residues, other.conserved = strings, {}, self.conserved
        other.basis, other.names_sector = basis, True
        return other

    def within(self, basis: Basis) -> Model:
        other = self._with(self.strings, basis)
        other.residues, other.chain = self.residues, self.chain
        return other

    def in_units_of(self, unit: float) -> Model:
        return self._with({key: value / unit for key, value in self.strings.items()}, self.basis)

    def split(self, spacing: float) -> tuple[Model, Model]:
        """Into coefficients that are multiples of a power of two, and all that those leave out."""
        coarse = {key: np.round(value / spacing) * spacing for key, value in self.strings.items()}
        rest = self.residues | {
            key: value - coarse[key] + self.residues.get(key, 0)
            for key, value in self.strings.items()
        }
        return self._with(coarse, self.basis), self._with(rest, self.basis)

    def identity(self) -> dict[str, object]:
        """Plain values, which are equal only for equal models."""
        return {"L": self.L, "terms": self.terms, "sector": self.basis.labels}

    @property
    def terms(self) -> list[paulis.Term]:
        """The terms as products of Pauli matrices, with each product once."""
        return paulis.terms_of(self.strings)

    @property
    def fields(self) -> np.ndarray:
        """As in a `Chain`, H holds −fields[j] Sz_j."""
        return 0.0 - 2 * np.array([self.strings.get((0, 1 << site), 0) for site in range(self.L)])

    @property
    def is_complex(self) -> bool:
        return any(map(paulis.is_imaginary, self.strings))

    @property
    def moves(self) -> frozenset[Move]:
        return moves_of(self.strings)

    @cached_property
    def xxz(self) -> Chain | None:
        """The same as a `Chain`, if it is one."""
        terms = self.terms
        if self.sz is None or any(
            letters not in ("Z", "ZZ", "XX", "YY") or 4 * abs(value) > MAX_COUPLING
            for letters, _, value in terms
        ):
            return None
        bonds = [
            (*sites, 4 * value * (letters == "XX"), 4 * value * (letters == "ZZ"))
            for letters, sites, value in terms
            if len(sites) == 2
        ]
        return Chain(self.fields, sz=self.sz, couplings=bonds)

    @cached_property
    def energy_unit(self) -> float:
        """A uniform chain takes its own J_xy, since the matrix-free kernel has J_xy = 1."""
        flipping = [4 * abs(value) for (flips, _), value in self.strings.items() if flips]
        diagonal = [
            4 * value for (flips, signs), value in self.strings.items() if signs and not flips
        ]
        own = max(flipping, default=0.0)
        if own > max(map(abs, diagonal), default=0) / _WIDEST and uniform_chain(
            self.in_units_of(own)
        ):
            return own
        return unit_for(flipping, diagonal)


Spins = Chain | Model


def uniform_chain(model: Spins) -> Chain | None:
    chain = model if isinstance(model, Chain) else model.xxz
    return chain if chain and chain.couplings is None else None


def as_terms(model: Spins) -> Model:
    return model if isinstance(model, Model) else Model.of(model)


def is_complex(model: Spins) -> bool:
    return isinstance(model, Model) and model.is_complex
