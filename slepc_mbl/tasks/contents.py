"""What each task stores of a sample. The file and the analysis know no more of it than this."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.arrays import from_lanes
from slepc_mbl.campaign import EIGENPAIRS, LEVELS, QUENCH, Physics, Point
from slepc_mbl.machine.units import format_seconds
from slepc_mbl.model.basis import Basis
from slepc_mbl.model.symmetries import NO_FIELD_NOTICE
from slepc_mbl.observables import EXTRAS
from slepc_mbl.request import ALL_LEVELS
from slepc_mbl.sample import Quench, Sample

_BOND_CONVENTIONS = """\
H = sum_bonds [Jxy (SxSx + SySy) + Jz SzSz] - sum_j h_j Sz_j, with spin-1/2 operators and j = 1..L.
A bond is a row (i, j, Jxy, Jz), with sites counted from 0. The plain chain has Jxy = 1, Jz = delta.
"""
_TERM_CONVENTIONS = """\
H is the sum of a sample's terms, which are JSON: [Pauli matrices, sites from 0, coefficient] each.
Sz_j is a spin-1/2 operator, with j = 1..L. H holds -fields_j Sz_j.
"""
_GATE_CONVENTIONS = """\
U = exp(-i H) is one period. Its gates act in the order of a sample's terms, which are JSON: each is
[operators O, sites from 0, angle] for exp(-i angle O), or [matrix of [real, imaginary], sites].
Energies are quasi-energies, and their target is that of the point. Times count periods.
"""
_LEVEL_CONVENTIONS = """\
target = e_min + epsilon (e_max - e_min). A row holds the nev levels nearest it, in ascending order.
gap_ratios = min/max of consecutive gaps; NaN beside a degenerate level.
"""
_EIGENPAIR_CONVENTIONS = """\
entropy = -Tr rho ln rho of sites 1..floor(L/2).
twist = <exp(i (2 pi / L) sum_j j Sz_j)>. magnetization = <Sz_j>. residuals = |H psi - E psi|.
"""
_QUENCH_CONVENTIONS = """\
A row holds psi(t) = exp(-i H t) psi(0) at each of the times. initial spells psi(0) from site 1 on.
magnetization = <Sz_j>. imbalance = (4 / L) sum_j <Sz_j(0)> <Sz_j(t)>.
survival = |<psi(0)|psi(t)>|^2. twist = <exp(i (2 pi / L) sum_j j Sz_j)>.
entropy and number_entropy are those of sites 1..floor(L/2). errors bounds each state's error.
"""
_ROW_CONVENTIONS = """\
Bit j-1 of a basis state is set where site j is up.
A complex vector takes two rows of vectors: its real part, and then its imaginary part.
Only rows with status 1 are results; 0 is not yet run, and 2 has failed."""
_LARGE_SHARE = 0.1  # of the spectrum


class Column(NamedTuple):
    """A dataset with one row for each sample, or for each run."""

    row_shape: tuple[int, ...]
    dtype: str = "<f8"
    axes: str = ""  # their names, within a row

    @property
    def row_bytes(self) -> int:
        return math.prod(self.row_shape) * np.dtype(self.dtype).itemsize


_OF_THE_WORK = {"seconds": Column(()), "matvecs": Column((), "<i8"), "method": Column((), "S12")}


class Contents(ABC):
    """For the samples of one file."""

    noun: str
    axis: str  # along which a sample's states lie
    errors: str  # the dataset that the tolerance bounds
    headline: tuple[str, ...]  # the quantities that every run ends by printing
    _conventions: str

    def __init__(self, physics: Physics) -> None:
        self._physics = physics

    @property
    def conventions(self) -> str:
        """In words, for readers of the file."""
        physics = self._physics
        model = _TERM_CONVENTIONS if physics.has_terms else _BOND_CONVENTIONS
        return (
            (_GATE_CONVENTIONS if physics.circuit else model) + self._conventions + _ROW_CONVENTIONS
        )

    @property
    def vector_type(self) -> type:
        return complex if self._physics.is_complex or self._physics.circuit else float

    @abstractmethod
    def state_count(self, basis: Basis) -> int: ...

    @abstractmethod
    def _own_columns(self, count: int, L: int) -> dict[str, Column]: ...

    def _extra_column(self, name: str, basis: Basis) -> Column:
        """Its form is in the file, or else was found by a rehearsal or follows from its axes."""
        ours, form = EXTRAS.get(name), self._physics.forms_at(basis.L).get(name)
        if form is None:
            is_complex = self.vector_type is complex and EXTRAS[name].axes.count("state") > 1
            form = EXTRAS[name].shape(self.state_count(basis), basis), ("<f8", "<c16")[is_complex]
        axes = ours.axes if ours else "state" + " index" * (len(form[0]) - 1)
        return Column(*form, axes.replace("state", self.axis))

    def columns(self, basis: Basis) -> dict[str, Column]:
        """Besides those that describe the sample's model."""
        extras = {name: self._extra_column(name, basis) for name in self._physics.extras}
        return self._own_columns(self.state_count(basis), basis.L) | _OF_THE_WORK | extras

    def vector_column(self, basis: Basis) -> Column:
        count = self.state_count(basis) * (2 if self.vector_type is complex else 1)
        return Column((count, basis.dimension), axes=f"{self.axis} basis")

    def result(self, values: dict[str, Any]) -> Any:
        """What `load` gives for those values, with the sample's `L`, `h`, `index` and `basis`."""
        if "vectors" in values:
            values["vectors"] = from_lanes(values["vectors"], self.vector_type)
        extras = {name: values.pop(name) for name in self._physics.extras}
        return self._result(**values, observables=extras)

    @abstractmethod
    def _result(self, **values: Any) -> Any: ...

    @abstractmethod
    def lines(self, result: Any) -> list[str]:
        """What a run of one sample prints of it."""

    def allowed_errors(self, rows: Mapping[str, np.ndarray], tol: float) -> Any:
        return tol

    def degenerate(self, rows: Mapping[str, np.ndarray]) -> np.ndarray:
        """Which samples leave part of a headline quantity undefined."""
        return np.zeros(0)

    def notices(self, points: Collection[Point]) -> list[str]:
        """On what could mislead in the means at these points."""
        return []


class LevelContents(Contents):
    noun, axis, errors = "levels alone", "state", "residuals"
    headline: tuple[str, ...] = ("r",)
    _conventions = _LEVEL_CONVENTIONS

    def state_count(self, basis: Basis) -> int:
        return min(self._physics.nev, basis.dimension)

    def _own_columns(self, count: int, L: int) -> dict[str, Column]:
        return {
            **dict.fromkeys(("epsilon", "e_min", "e_max", "target"), Column(())),
            **dict.fromkeys(("energies", "residuals"), Column((count,), axes="state")),
            "gap_ratios": Column((max(0, count - 2),), axes="ratio"),
        }

    def _result(self, **values: Any) -> Sample:
        return Sample(**values)

    def lines(self, result: Sample) -> list[str]:
        lines = [
            f"E_min = {result.e_min:.12g}, E_max = {result.e_max:.12g}, "
            f"target = {result.target:.12g}",
            f"{result.method}: {result.matvecs:,} products in {format_seconds(result.seconds)}",
            "",
            f"{'k':>4} {'energy':>20} {'residual':>9} {'S':>9} {'|z|^2':>9} {'r':>9}",
        ]
        columns = enumerate(result.entropy), enumerate(abs(result.twist) ** 2)
        known = [*map(dict, columns), dict(enumerate(result.gap_ratios, 1))]
        for k, energy in enumerate(result.energies if self._physics.nev < ALL_LEVELS else ()):
            cells = (f"{of[k]:9.6f}" if np.isfinite(of.get(k, np.nan)) else "-" for of in known)
            shown = " ".join(cell.rjust(9) for cell in cells)
            lines.append(f"{k + 1:4} {energy:20.12f} {result.residuals[k]:9.1e} {shown}")
        return [*(lines if self._physics.nev < ALL_LEVELS else lines[:2]), ""]

    def allowed_errors(self, rows: Mapping[str, np.ndarray], tol: float) -> Any:
        """With large couplings, the solver stops where rounding does."""
        return np.maximum(tol, 3e-12 * np.maximum(-rows["e_min"], rows["e_max"]))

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
        mixes = bool(large) and nev < ALL_LEVELS and not self._physics.circuit
        clean = self._physics.has_drawn_fields and any(point.h == 0 for point in points)
        return [notice] * mixes + [NO_FIELD_NOTICE] * clean


class EigenpairContents(LevelContents):
    noun, headline = "eigenpairs", ("r", "S", "z2")
    _conventions = _LEVEL_CONVENTIONS + _EIGENPAIR_CONVENTIONS

    def _own_columns(self, count: int, L: int) -> dict[str, Column]:
        return super()._own_columns(count, L) | {
            "entropy": Column((count,), axes="state"),
            "twist": Column((count,), "<c16", "state"),
            "magnetization": Column((count, L), axes="state site"),
            "scheme": Column((), "S48"),
        }


class QuenchContents(Contents):
    noun, axis, errors = "quenches", "time", "errors"
    headline = ("imbalance", "S", "number_entropy", "survival")
    _conventions = _QUENCH_CONVENTIONS

    @property
    def vector_type(self) -> type:
        return complex

    def state_count(self, basis: Basis) -> int:
        return len(self._physics.time_list)

    def _own_columns(self, count: int, L: int) -> dict[str, Column]:
        numbers = ("imbalance", "entropy", "number_entropy", "survival", "errors")
        return {
            **dict.fromkeys(numbers, Column((count,), axes="time")),
            "twist": Column((count,), "<c16", "time"),
            "magnetization": Column((count, L), axes="time site"),
            "initial": Column((), f"S{L}"),
        }

    def _result(self, **values: Any) -> Quench:
        return Quench(**values, times=np.array(self._physics.time_list))

    def lines(self, result: Quench) -> list[str]:
        work = f"{result.matvecs:,} products in {format_seconds(result.seconds)}"
        return [f"From {result.initial}, by {result.method}: {work}", ""]


CONTENTS: dict[str, type[Contents]] = {
    EIGENPAIRS: EigenpairContents,
    LEVELS: LevelContents,
    QUENCH: QuenchContents,
}


def contents_of(physics: Physics) -> Contents:
    return CONTENTS[physics.task](physics)
