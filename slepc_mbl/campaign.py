"""The samples that a run covers, and the physics that all of them share."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.errors import InputError
from slepc_mbl.model import gates, paulis
from slepc_mbl.model.basis import PARITIES, Basis, Conserved, sector_of
from slepc_mbl.model.bonds import Bonds, as_table, chain_bonds, merged
from slepc_mbl.model.built_in import XXZ
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.circuit import Circuit, System, in_sector
from slepc_mbl.model.disorder import draw_bond_factors, draw_fields, generator_for
from slepc_mbl.model.functions import call_model
from slepc_mbl.model.initial import NAMED_STATES, RANDOM, is_spelled_out, product_state
from slepc_mbl.model.sectors import ALL_STATES
from slepc_mbl.model.terms import Model
from slepc_mbl.request import Forms, forms_at

GIVEN_FIELDS = "given"
LOWEST_SECTOR = "lowest"
EIGENPAIRS, LEVELS, QUENCH = "eigenpairs", "levels", "quench"  # the tasks
_ROUNDING = 1e-12  # by which a function's terms may differ between two CPUs
_PROBE_ROUNDING = 1e-9


@lru_cache
def _couplings(L: int, given: str, boundary: str, delta: float, j2: float, delta2: float) -> Bonds:
    return (
        merged(json.loads(given), delta) if given else chain_bonds(L, boundary, delta, j2, delta2)
    )


class Physics(NamedTuple):
    """What every sample in one results file has in common."""

    boundary: str
    delta: float
    sector: str  # LOWEST_SECTOR, or the value of Sz; a parity; ALL_STATES; or a state in it
    disorder: str  # a distribution, or GIVEN_FIELDS
    seed: int
    nev: int
    observables: str  # joined by commas
    save_vectors: bool
    j2: float = 0.0
    delta2: float = 0.0
    bond_disorder: float = 0.0
    bonds: str = ""  # given ones, as JSON
    model: str = XXZ  # the function's name
    model_probe: str = ""  # what a user's function gives for fixed arguments, if it takes them
    term_bytes: int = 0  # the room for one sample's terms
    times: str = ""  # of a quench, as JSON
    initial: str = ""
    task: str = EIGENPAIRS
    circuit: bool = False
    is_complex: bool = False  # no sample is, if this is false; a circuit then has a real form
    probes: str = "{}"  # JSON: fingerprints of users' functions, by a name and the arguments
    # A file keeps the rest with its datasets.
    sectors: tuple[Basis, ...] = ()  # for each length, where a state names them
    forms: Forms = ()  # of the extras

    @property
    def time_list(self) -> list[float]:
        return json.loads(self.times)

    @property
    def has_terms(self) -> bool:
        return self.model != XXZ

    @property
    def has_drawn_fields(self) -> bool:
        """Then their distribution is known."""
        return not self.has_terms and self.disorder != GIVEN_FIELDS

    @property
    def model_identity(self) -> str:
        """A function may be renamed or moved, and two functions may have one name."""
        return self.model_probe or self.model

    def other_function(self, other: Physics) -> str | None:
        """The name of one that gives different results in the two; "" for the model's."""
        if self.model_identity != other.model_identity:
            return ""
        ours, theirs = json.loads(self.probes), json.loads(other.probes)
        for label in sorted(ours.keys() & theirs.keys()):
            if not math.isclose(ours[label], theirs[label], rel_tol=_PROBE_ROUNDING, abs_tol=1e-12):
                return label.partition(" ")[0]
        return None

    def with_lengths_of(self, other: Physics) -> Physics:
        """With what the other knows of further lengths."""
        sectors = {basis.L: basis for basis in (*other.sectors, *self.sectors)}
        forms = {form[:2]: form for form in (*other.forms, *self.forms)}
        return self._replace(
            probes=json.dumps(json.loads(other.probes) | json.loads(self.probes)),
            sectors=tuple(sectors[L] for L in sorted(sectors)),
            forms=tuple(sorted(forms.values())),
        )

    @property
    def is_named_by_a_state(self) -> bool:
        return self.sector in NAMED_STATES or is_spelled_out(self.sector)

    @property
    def conserved(self) -> Conserved:
        """What its sectors rely on."""
        if self.sector in PARITIES:
            return Conserved.PARITY
        free = self.sector == ALL_STATES or self.is_named_by_a_state
        return Conserved.NOTHING if free else Conserved.SZ

    @property
    def sz(self) -> float | None:
        is_number = self.conserved == Conserved.SZ and self.sector != LOWEST_SECTOR
        return float(self.sector) if is_number else None

    def forms_at(self, L: int) -> dict[str, tuple[tuple[int, ...], str]]:
        return forms_at(self.forms, L)

    @property
    def extras(self) -> list[str]:
        return self.observables.split(",") if self.observables else []

    def couplings(self, L: int) -> Bonds:
        """Before any disorder."""
        if self.has_terms:
            return ()
        return _couplings(L, self.bonds, self.boundary, self.delta, self.j2, self.delta2)

    def basis(self, L: int) -> Basis:
        if own := [basis for basis in self.sectors if basis.L == L]:
            return own[0]
        parity = self.sector if self.sector in PARITIES else None
        basis = sector_of(L, self.conserved, self.sz, parity)
        return (
            basis if self.initial in ("", RANDOM) else basis.holding(product_state(self.initial, L))
        )

    def draw(self, L: int, h: float | None, index: int) -> Model | Circuit:
        """From the model's function, in the sector that this sample's own terms give."""
        assert h is not None
        return call_model(self.model, L, h, generator_for(self.seed, L, h, index), self._asdict())

    def fingerprint(self, terms: list[Any]) -> float:
        return (gates.fingerprint if self.circuit else paulis.fingerprint)(terms)

    def are_alike(self, terms: list[Any], others: list[Any]) -> bool:
        return math.isclose(self.fingerprint(terms), self.fingerprint(others), rel_tol=_ROUNDING)


class Point(NamedTuple):
    """One combination of a run's lists. It has an `epsilon` or a `target`, unless a quench's."""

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
    # Of the first samples' terms, as the function gave them before the run.
    fingerprints: dict[Point, np.ndarray] = field(default_factory=dict)

    def expects(self, point: Point, index: int, terms: list[Any]) -> bool:
        known = self.fingerprints.get(point, ())
        return index >= len(known) or math.isclose(
            self.physics.fingerprint(terms), known[index], rel_tol=_ROUNDING
        )

    def model(self, point: Point, index: int) -> System:
        if not self.physics.has_terms:
            return in_sector(self.chain(point, index), self.physics.basis(point.L))
        model = self.physics.draw(point.L, point.h, index)
        if not self.expects(point, index, model.terms):
            raise InputError(
                f"-mbl_model {self.physics.model} gave other terms when it was called again for "
                f"sample {index} of {point}. Draw all random numbers from its third argument."
            )
        return model.within(self.physics.basis(point.L))

    def chain(self, point: Point, index: int) -> Chain:
        physics = self.physics
        if self.given_fields is not None:
            fields = self.given_fields[index]
        else:
            assert point.h is not None
            fields = draw_fields(physics.seed, point.L, point.h, physics.disorder, index)
        if not (physics.j2 or physics.bonds or physics.bond_disorder):
            return Chain(fields, physics.boundary, physics.delta)
        couplings = as_table(physics.couplings(point.L))
        couplings[:, 2:] *= draw_bond_factors(
            physics.seed, point.L, point.h, physics.bond_disorder, index, len(couplings)
        )[:, None]
        return Chain(fields, physics.boundary, physics.delta, couplings=couplings)
