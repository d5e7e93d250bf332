"""One disorder realization of XXZ spins, on a chain or on any bonds, in one Sz sector."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from slepc_mbl.errors import InputError
from slepc_mbl.model.basis import Basis, SzBasis, sz_sector
from slepc_mbl.model.bonds import (
    BOUNDARIES,
    MAX_COUPLING,
    Bonds,
    as_table,
    as_uniform_chain,
    chain_bonds,
    checked,
    merged,
)
from slepc_mbl.model.initial import flat

_SMALL, _LARGE = 0.1, 10
_WIDEST_DIAGONAL = 100  # a wider diagonal would bring rounding near the tolerance


def unit_for(flipping: ArrayLike, diagonal: ArrayLike) -> float:
    """Solvers expect couplings near 1. A power of two divides without rounding."""
    hopping = np.abs(flipping).max(initial=0)
    size = max(hopping, np.abs(diagonal).max(initial=0) / _WIDEST_DIAGONAL)
    if size >= _SMALL:  # huge fields beside ordinary couplings leave the unit as it is
        size = max(1.0, hopping or size)
    return 2.0 ** math.floor(math.log2(size)) if 0 < size < _SMALL or size > _LARGE else 1.0


@dataclass(frozen=True, init=False, eq=False)
class Chain:
    """H = Σ_bonds [J_xy (SxSx + SySy) + J_z SzSz] − Σ_j fields[j] Sz_j, at one total Sz.

    Args:
        fields: One for each site.
        boundary: "periodic" or "open", for the uniform chain's bonds.
        delta: The uniform chain has J_xy = 1 and J_z = delta.
        sz: The total Sz; by default 0, or 0.5 for an odd number of sites.
        couplings: Bonds in place of the uniform chain's: (i, j, J_xy, J_z) each, with sites counted
            from 0. J_z may be left out, and is then delta × J_xy. Repeated bonds add up. Where
            they make up a uniform chain, they set `boundary` and `delta`, and the attribute
            `couplings` is None.

    Example:
        >>> Chain([0.5, -1.0, 2.0, 0.3], boundary="open", sz=1).states.tolist()
        [7, 11, 13, 14]
    """

    fields: np.ndarray
    boundary: str
    delta: float
    sz: float
    couplings: Bonds | None
    names_sector: bool = field(default=True, init=False, repr=False)
    given_couplings: Bonds | None = field(default=None, init=False, repr=False)  # not yet added up

    def __init__(
        self,
        fields: ArrayLike,
        boundary: str = "periodic",
        delta: float = 1.0,
        sz: float | None = None,
        couplings: Iterable[Sequence[float]] | None = None,
    ) -> None:
        values = flat(fields)
        if values.ndim != 1 or values.dtype.kind not in "iuf":
            raise InputError("The fields must be a flat list of real numbers, one for each site.")
        values = values.astype(float)
        if np.ndim(delta) or np.asarray(delta).dtype.kind not in "biufO":
            raise InputError(f"delta is {delta!r}, but it must be one real number.")
        if not (np.all(np.abs(values) <= MAX_COUPLING) and abs(delta) <= MAX_COUPLING):
            raise InputError(
                f"The fields and delta must be finite, and at most {MAX_COUPLING:g} in size."
            )
        if boundary not in BOUNDARIES:
            raise InputError(f"The boundary is {boundary!r}: use 'periodic' or 'open'.")
        basis = sz_sector(len(values), sz)
        given = None if couplings is None else checked(couplings, len(values), delta)
        own = None if given is None else merged(given, delta)
        if own is not None and (uniform := as_uniform_chain(own, len(values))):
            (boundary, delta), own = uniform, None
        values.flags.writeable = False
        object.__setattr__(self, "couplings", own)
        object.__setattr__(self, "given_couplings", given)
        object.__setattr__(self, "fields", values)
        object.__setattr__(self, "boundary", boundary)
        object.__setattr__(self, "delta", float(delta) + 0.0)
        object.__setattr__(self, "sz", basis.sz)
        object.__setattr__(self, "names_sector", sz is not None)

    def identity(self) -> dict[str, object]:
        """Plain values, which are equal only for equal chains."""
        fields = (self.fields + 0.0).tolist()
        names = ("boundary", "delta", "sz", "couplings")
        return {"fields": fields} | {name: getattr(self, name) for name in names}

    @property
    def L(self) -> int:
        return len(self.fields)

    @property
    def basis(self) -> SzBasis:
        return sz_sector(self.L, self.sz)

    @property
    def dimension(self) -> int:
        return self.basis.dimension

    @property
    def all_couplings(self) -> Bonds:
        """Those of the uniform chain too."""
        if self.couplings is not None:
            return self.couplings
        return chain_bonds(self.L, self.boundary, self.delta)

    @property
    def energy_unit(self) -> float:
        flips, ising = as_table(self.all_couplings).T[2:]
        return unit_for(flips, [*ising, *self.fields])

    @property
    def states(self) -> np.ndarray:
        """The basis, as ascending integers in which bit j is set where site j is up."""
        return self.basis.states(range(self.dimension))

    def within(self, basis: Basis) -> Chain:
        other = copy.copy(self)
        object.__setattr__(other, "sz", basis.labels["sz"])
        return other

    def in_units_of(self, unit: float) -> Chain:
        if unit == 1:
            return self
        bonds = as_table(self.all_couplings) / (1, 1, unit, unit)
        return Chain(self.fields / unit, sz=self.sz, couplings=bonds)

    @property
    def bonds(self) -> list[tuple[int, int]]:
        """Pairs of sites, counted from 0. A uniform ring of two sites has its bond twice."""
        if self.couplings is not None:
            return [bond[:2] for bond in self.couplings]
        count = self.L if self.boundary == "periodic" else self.L - 1
        return [(site, (site + 1) % self.L) for site in range(count)]
