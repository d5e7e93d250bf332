"""What each task stores of a sample. The file and the analysis know no more of it than this."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.campaign import Physics, Point
from slepc_mbl.machine.units import format_seconds
from slepc_mbl.model.basis import Basis
from slepc_mbl.model.chain import NO_FIELD_NOTICE
from slepc_mbl.observables import EXTRAS
from slepc_mbl.sample import Quench, Sample

_BOND_CONVENTIONS = """\
H = sum_bonds [Jxy (SxSx + SySy) + Jz SzSz] - sum_j h_j Sz_j, with spin-1/2 operators and j = 1..L.
A bond is a row (i, j, Jxy, Jz), with sites counted from 0. The plain chain has Jxy = 1, Jz = delta.
"""
_TERM_CONVENTIONS = """\
H is the sum of a sample's terms, which are JSON: [Pauli matrices, sites from 0, coefficient] each.
Sz_j is a spin-1/2 operator, with j = 1..L. H holds -fields_j Sz_j.
"""
_EIGENPAIR_CONVENTIONS = """\
target = e_min + epsilon (e_max - e_min). A row holds the nev levels nearest it, in ascending order.
entropy = -Tr rho ln rho of sites 1..floor(L/2).
gap_ratios = min/max of consecutive gaps; NaN beside a degenerate level.
twist = <exp(i (2 pi / L) sum_j j Sz_j)>. magnetization = <Sz_j>. residuals = |H psi - E psi|.
"""
_QUENCH_CONVENTIONS = """\
A row holds psi(t) = exp(-i H t) psi(0) at each of the times. initial spells psi(0) from site 1 on.
magnetization = <Sz_j>. imbalance = (4 / L) sum_j <Sz_j(0)> <Sz_j(t)>.
survival = |<psi(0)|psi(t)>|^2. twist = <exp(i (2 pi / L) sum_j j Sz_j)>.
entropy and number_entropy are those of sites 1..floor(L/2).
errors bounds each state's error. vectors has a real and then an imaginary part for each time.
"""
_ROW_CONVENTIONS = """\
Bit j-1 of a basis state is set where site j is up.
Only rows with status 1 are results; 0 is not yet run, and 2 has failed."""


_LARGE_SHARE = 0.1  # of the spectrum


class Column(NamedTuple):
    """A dataset with one row for each sample, or for each run."""

    row_shape: tuple[int, ...]
    dtype: str = "<f8"

    @property
    def row_bytes(self) -> int:
        return math.prod(self.row_shape) * np.dtype(self.dtype).itemsize


class Contents(ABC):
    """For the samples of one file."""

    _conventions: str
    errors: str  # the dataset that the tolerance bounds
    headline: tuple[str, ...]  # the quantities that every run ends by printing

    def __init__(self, physics: Physics) -> None:
        self._physics = physics

    @property
    def conventions(self) -> str:
        """In words, for readers of the file."""
        model = _TERM_CONVENTIONS if self._physics.has_terms else _BOND_CONVENTIONS
        return model + self._conventions + _ROW_CONVENTIONS

    @abstractmethod
    def columns(self, basis: Basis) -> dict[str, Column]:
        """Besides those that describe the sample's model."""

    @abstractmethod
    def vector_count(self, basis: Basis) -> int:
        """For a file that saves vectors."""

    @abstractmethod
    def values(self, result: Any) -> Mapping[str, Any]:
        """By the names of their datasets."""

    @abstractmethod
    def result(self, values: dict[str, Any]) -> Any:
        """What `load` gives for those values, with the sample's `L`, `h`, `index` and `basis`."""

    @abstractmethod
    def lines(self, result: Any) -> list[str]:
        """What a run of one sample prints of it."""

    def degenerate(self, rows: Mapping[str, np.ndarray]) -> np.ndarray:
        """Which samples leave part of a headline quantity undefined."""
        return np.zeros(0)

    def notices(self, points: Collection[Point]) -> list[str]:
        """On what could mislead in the means at these points."""
        return []


class EigenpairContents(Contents):
    _conventions = _EIGENPAIR_CONVENTIONS
    errors = "residuals"
    headline = ("r", "S", "z2")

    def columns(self, basis: Basis) -> dict[str, Column]:
        nev = self.vector_count(basis)
        return {
            **dict.fromkeys(("epsilon", "e_min", "e_max", "target", "seconds"), Column(())),
            **dict.fromkeys(("energies", "residuals", "entropy"), Column((nev,))),
            "gap_ratios": Column((max(0, nev - 2),)),
            "twist": Column((nev,), "<c16"),
            "magnetization": Column((nev, basis.L)),
            "matvecs": Column((), "<i8"),
            "method": Column((), "S12"),
            "scheme": Column((), "S48"),
            **{name: Column(EXTRAS[name].shape(nev, basis)) for name in self._physics.extras},
        }

    def vector_count(self, basis: Basis) -> int:
        return min(self._physics.nev, basis.dimension)

    def values(self, result: Sample) -> Mapping[str, Any]:
        return vars(result) | result.observables

    def result(self, values: dict[str, Any]) -> Sample:
        extras = {name: values.pop(name) for name in self._physics.extras}
        return Sample(**values, observables=extras)

    def lines(self, result: Sample) -> list[str]:
        lines = [
            f"E_min = {result.e_min:.12g}, E_max = {result.e_max:.12g}, "
            f"target = {result.target:.12g}",
            f"{result.method}: {result.matvecs:,} products in {format_seconds(result.seconds)}",
            "",
            f"{'k':>4} {'energy':>20} {'residual':>9} {'S':>9} {'|z|^2':>9} {'r':>9}",
        ]
        ratios = dict(enumerate(result.gap_ratios, 1))
        for k, energy in enumerate(result.energies):
            ratio = f"{ratios[k]:9.6f}" if np.isfinite(ratios.get(k, np.nan)) else f"{'-':>9}"
            lines.append(
                f"{k + 1:4} {energy:20.12f} {result.residuals[k]:9.1e} {result.entropy[k]:9.6f} "
                f"{abs(result.twist[k]) ** 2:9.6f} {ratio}"
            )
        return [*lines, ""]

    def degenerate(self, rows: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.isnan(rows["gap_ratios"]).any(axis=1)

    def notices(self, points: Collection[Point]) -> list[str]:
        nev, lengths = self._physics.nev, sorted({point.L for point in points})
        shares = {L: min(1.0, nev / self._physics.basis(L).dimension) for L in lengths}
        large = [f"{share:.0%} at L = {L}" for L, share in shares.items() if share > _LARGE_SHARE]
        notice = (
            f"-eps_nev {nev} takes a large share of the spectrum: {', '.join(large)}. The means "
            "then mix many energies, which moves crossings. Take fewer pairs, or longer chains."
        )
        clean = self._physics.has_drawn_fields and any(point.h == 0 for point in points)
        return [notice] * bool(large) + [NO_FIELD_NOTICE] * clean


class QuenchContents(Contents):
    _conventions = _QUENCH_CONVENTIONS
    errors = "errors"
    headline = ("imbalance", "S", "number_entropy", "survival")

    def columns(self, basis: Basis) -> dict[str, Column]:
        count = len(self._physics.time_list)
        numbers = ("imbalance", "entropy", "number_entropy", "survival", "errors")
        return {
            **dict.fromkeys(numbers, Column((count,))),
            "twist": Column((count,), "<c16"),
            "magnetization": Column((count, basis.L)),
            "initial": Column((), f"S{basis.L}"),
            "seconds": Column(()),
            "matvecs": Column((), "<i8"),
            "method": Column((), "S12"),
        }

    def vector_count(self, basis: Basis) -> int:
        return 2 * len(self._physics.time_list)

    def values(self, result: Quench) -> Mapping[str, Any]:
        return vars(result)

    def result(self, values: dict[str, Any]) -> Quench:
        if "vectors" in values:
            values["vectors"] = values["vectors"][::2] + 1j * values["vectors"][1::2]
        return Quench(**values, times=np.array(self._physics.time_list))

    def lines(self, result: Quench) -> list[str]:
        work = f"{result.matvecs:,} products in {format_seconds(result.seconds)}"
        return [f"From {result.initial}, by {result.method}: {work}", ""]


def contents_of(physics: Physics) -> Contents:
    return QuenchContents(physics) if physics.times else EigenpairContents(physics)
