"""One disorder realization of any real Hamiltonian of spins ½, in the sector of its symmetry."""

from __future__ import annotations

import operator
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from slepc_mbl.errors import InputError
from slepc_mbl.model import paulis
from slepc_mbl.model.basis import Basis, Conserved, SzBasis, sector_of
from slepc_mbl.model.chain import Chain, unit_for

_WIDEST = 1000  # a larger diagonal, in units of J_xy, would bring rounding near the tolerance
_MIXED_SECTORS_NOTICE = (
    "The terms have a further symmetry, such as a product of Pauli matrices that commutes with "
    "them all. r then mixes its sectors, and looks localized even where H is thermal."
)


class Model:
    """H as a sum of terms. It must be real and Hermitian.

    Args:
        L: The number of sites.
        terms: (operators, sites, coefficient) each, such as ("ZZ", [0, 1], 1.1), with sites counted
            from 0. X, Y and Z are Pauli matrices, and x, y, z, + and - are spin-½ operators.
        sz: The total Sz, if the terms conserve it; by default 0, or 0.5 for odd L.
        parity: That of the number of up spins, if they conserve only this: "even", which is the
            default, or "odd". Terms that conserve neither act on all 2^L states.
    """

    def __init__(
        self, L: int, terms: Iterable[Any], sz: float | None = None, parity: str | None = None
    ) -> None:
        try:
            L = operator.index(L)
        except TypeError:
            raise InputError(f"L is {L!r}, but it must be a whole number.") from None
        sector_of(L, Conserved.NOTHING)
        self.strings = paulis.strings_of(L, terms)
        self.basis = sector_of(L, self.conserved, sz, parity)
        self.names_sector = (sz, parity) != (None, None)

    @classmethod
    def of(cls, chain: Chain) -> Model:
        terms = [("z", [site], -field) for site, field in enumerate(chain.fields.tolist())]
        for *sites, flip, ising in chain.all_couplings:
            terms += [("xx", sites, flip), ("yy", sites, flip), ("zz", sites, ising)]
        return cls(chain.L, terms, chain.sz)

    def _with(self, strings: paulis.Strings, basis: Basis) -> Model:
        other = Model.__new__(Model)
        other.strings, other.basis, other.names_sector = strings, basis, True
        return other

    def within(self, basis: Basis) -> Model:
        """The terms must keep to it."""
        return self._with(self.strings, basis)

    def in_units_of(self, unit: float) -> Model:
        return self._with({key: value / unit for key, value in self.strings.items()}, self.basis)

    def split(self, spacing: float) -> tuple[Model, Model]:
        """With its coefficients rounded to multiples of a power of two; and the rest."""
        coarse = {key: round(value / spacing) * spacing for key, value in self.strings.items()}
        rest = {key: value - coarse[key] for key, value in self.strings.items()}
        return self._with(coarse, self.basis), self._with(rest, self.basis)

    def identity(self) -> dict[str, object]:
        """Plain values, which are equal only for equal models."""
        return {"L": self.L, "terms": self.terms, "sz": self.sz, "parity": self.parity}

    @property
    def L(self) -> int:
        return self.basis.L

    @property
    def sz(self) -> float | None:
        return self.basis.labels.get("sz")

    @property
    def parity(self) -> str | None:
        return self.basis.labels.get("parity")

    @property
    def dimension(self) -> int:
        return self.basis.dimension

    @property
    def terms(self) -> list[paulis.Term]:
        """As Pauli matrices, with each product once."""
        return paulis.terms_of(self.strings)

    @property
    def fields(self) -> np.ndarray:
        """As in a `Chain`: H holds −fields[j] Sz_j."""
        return 0.0 - 2 * np.array([self.strings.get((0, 1 << site), 0) for site in range(self.L)])

    @cached_property
    def conserved(self) -> Conserved:
        if any(flips.bit_count() % 2 for flips, _ in self.strings):
            return Conserved.NOTHING
        return Conserved.SZ if paulis.conserves_sz(self.strings) else Conserved.PARITY

    @cached_property
    def xxz(self) -> Chain | None:
        """The same as a `Chain`, if it is one."""
        terms = self.terms
        if self.sz is None or any(term[0] not in ("Z", "ZZ", "XX", "YY") for term in terms):
            return None
        bonds = [
            (*sites, 4 * value * (letters == "XX"), 4 * value * (letters == "ZZ"))
            for letters, sites, value in terms
            if len(sites) == 2
        ]
        return Chain(self.fields, sz=self.sz, couplings=bonds)

    @cached_property
    def energy_unit(self) -> float:
        """A uniform chain's own J_xy, since the matrix-free kernel has J_xy = 1."""
        flipping = [4 * value for (flips, _), value in self.strings.items() if flips]
        diagonal = [
            4 * value for (flips, signs), value in self.strings.items() if signs and not flips
        ]
        own = flipping[0] if flipping else 0.0
        if own > max(map(abs, diagonal), default=0) / _WIDEST and uniform_chain(
            self.in_units_of(own)
        ):
            return own
        return unit_for(flipping, diagonal)

    def symmetry_notices(self) -> list[str]:
        """A symmetry matters only if it keeps to the sector, so it must commute with more."""
        L, basis, keeping = self.L, self.basis, []
        if isinstance(basis, SzBasis):
            keeping = [(0, (1 if basis.sz else 3) << site) for site in range(L - (not basis.sz))]
        keeping += [(0, (1 << L) - 1)] * bool(basis.labels)
        further = paulis.count_commuting([*self.strings, *keeping], L) > bool(basis.labels)
        if further or (self.conserved == Conserved.SZ and self.sz is None):
            return [_MIXED_SECTORS_NOTICE]
        return self.xxz.symmetry_notices() if self.xxz else []


Spins = Chain | Model


def uniform_chain(model: Spins) -> Chain | None:
    chain = model if isinstance(model, Chain) else model.xxz
    return chain if chain and chain.couplings is None else None


def as_terms(model: Spins) -> Model:
    return model if isinstance(model, Model) else Model.of(model)
