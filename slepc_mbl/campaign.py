"""The samples that a run covers, and the physics that all of them share."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from slepc_mbl.model.basis import Basis, sz_sector
from slepc_mbl.model.bonds import Bonds, as_table, chain_bonds, merged
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.disorder import draw_bond_factors, draw_fields

GIVEN_FIELDS = "given"
LOWEST_SECTOR = "lowest"


@lru_cache
def _couplings(L: int, given: str, boundary: str, delta: float, j2: float, delta2: float) -> Bonds:
    return (
        merged(json.loads(given), delta) if given else chain_bonds(L, boundary, delta, j2, delta2)
    )


class Physics(NamedTuple):
    """What every sample in one results file has in common."""

    boundary: str
    delta: float
    sector: str  # LOWEST_SECTOR, or the value of Sz
    disorder: str  # a distribution, or GIVEN_FIELDS
    seed: int
    nev: int
    observables: str  # joined by commas
    save_vectors: bool
    j2: float = 0.0
    delta2: float = 0.0
    bond_disorder: float = 0.0
    bonds: str = ""  # given ones, as JSON

    @property
    def sz(self) -> float | None:
        return None if self.sector == LOWEST_SECTOR else float(self.sector)

    @property
    def extras(self) -> list[str]:
        return self.observables.split(",") if self.observables else []

    def couplings(self, L: int) -> Bonds:
        """Before any disorder."""
        return _couplings(L, self.bonds, self.boundary, self.delta, self.j2, self.delta2)

    def basis(self, L: int) -> Basis:
        return sz_sector(L, self.sz)


class Point(NamedTuple):
    """One combination of a run's lists. It has either an `epsilon` or a `target`."""

    L: int
    h: float | None  # None for given fields without a label
    epsilon: float | None
    target: float | str | None = None  # an energy, or "mean"

    def __str__(self) -> str:
        return ",".join(
            f"{key}={value}" for key, value in self._asdict().items() if value is not None
        )


@dataclass(frozen=True)
class Campaign:
    physics: Physics
    points: tuple[Point, ...]
    samples: int  # for each point
    given_fields: np.ndarray | None = None

    def chain(self, point: Point, index: int) -> Chain:
        physics = self.physics
        if self.given_fields is not None:
            fields = self.given_fields[index]
        else:
            assert point.h is not None
            fields = draw_fields(physics.seed, point.L, point.h, physics.disorder, index)
        if not (physics.j2 or physics.bonds or physics.bond_disorder):
            return Chain(fields, physics.boundary, physics.delta, physics.sz)
        couplings = as_table(physics.couplings(point.L))
        couplings[:, 2:] *= draw_bond_factors(
            physics.seed, point.L, point.h, physics.bond_disorder, index, len(couplings)
        )[:, None]
        return Chain(fields, physics.boundary, physics.delta, physics.sz, couplings)
