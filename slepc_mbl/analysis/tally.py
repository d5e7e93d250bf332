"""Reduce each sample of one point to its means, as its files are read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from slepc_mbl.analysis.averages import Ensemble, Profile, finite_mean, means_and_errors
from slepc_mbl.analysis.quantities import (
    BY_AXIS,
    ROUNDING,
    SCALARS,
    Quantity,
    graph_distances,
    pairs_at,
    site_distances,
)
from slepc_mbl.analysis.spectra import unfolded
from slepc_mbl.campaign import Physics, Point
from slepc_mbl.errors import InputError
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.circuit import Circuit, System, in_sector
from slepc_mbl.model.terms import Model
from slepc_mbl.storage.reader import Results
from slepc_mbl.storage.schema import TERMS, sample_columns, terms_from
from slepc_mbl.tasks.contents import contents_of

REAL, IMAGINARY = "_real", "_imag"  # the endings of a complex quantity's parts
_SAMPLES_FOR_A_GRAPH = 32
_FITTED = ("imbalance", "form_factor")  # their fits resample whole curves


def _within_samples(quantity: Quantity, known: dict[str, Any]) -> np.ndarray:
    values = quantity.of(known)
    values = np.log(np.maximum(values, ROUNDING)) if quantity.typical_order else values
    return finite_mean(values.reshape(len(values), -1), axis=1)


def _distances(results: Results, point: Point, indices: np.ndarray) -> np.ndarray:
    """A model's sites are neighbours if a term joins them, in any of its first samples."""
    if not results.physics.has_terms:
        return site_distances(results.physics, point.L)
    batches = results.batches(point, [TERMS], indices[:_SAMPLES_FOR_A_GRAPH], lambda _index: None)
    terms = (term for _, rows in batches for text in rows[TERMS] for term in terms_from(text))
    return graph_distances({tuple(term[1]) for term in terms if term[1]}, point.L)


def _model_of(results: Results, point: Point, index: int) -> System:
    physics, sample = results.physics, results.sample(point, index, with_vectors=False)
    if physics.has_terms:
        model: System = (Circuit if physics.circuit else Model)(point.L, sample.terms)
    else:
        model = Chain(sample.fields, couplings=sample.couplings)
    return in_sector(model, physics.basis(point.L))


def _real_parts(name: str, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if np.iscomplexobj(values):
        yield from ((name + REAL, values.real), (name + IMAGINARY, values.imag))
    else:
        yield name, values


class Tally:
    """Files may differ in the extras that they hold."""

    def __init__(self, point: Point, physics: Physics, everything: bool) -> None:
        self._point, self._physics, self._contents = point, physics, contents_of(physics)
        self._everything, known = everything, BY_AXIS[self._contents.axis]
        self._wanted = {
            name: known[name] for name in (known if everything else self._contents.headline)
        }
        self._batches: list[dict[str, np.ndarray]] = []  # of the scalars
        self._curves: dict[str, list[np.ndarray]] = defaultdict(list)
        self._axes: dict[str, np.ndarray] = {}
        self._fields, self._residuals, self._degenerate = [np.empty((0, point.L))], [np.empty(0)], 0
        self._model: System | None = None

    def _add_curves(self, name: str, axis: np.ndarray, curves: np.ndarray) -> None:
        if any(other.shape[1:] != curves.shape[1:] for other in self._curves[name][:1]):
            raise InputError(
                f"{name} has different shapes in the files at {self._point}, as its own depends on "
                "-eps_nev. Analyze them apart."
            )
        self._axes[name] = axis
        self._curves[name].append(curves)

    def _add(self, name: str, values: np.ndarray) -> None:
        """For each sample and each of its states. Eigenstates are averaged, and times are kept."""
        if self._contents.axis == "time":
            times, places = np.unique(self._physics.time_list, True)
            self._add_curves(name, times, values[:, places])
        elif values.ndim > 2:
            self._add_curves(name, np.arange(values.shape[2], dtype=float), values.mean(axis=1))
        else:
            self._batches[-1][name] = values.mean(axis=1)

    def read(self, results: Results, indices: np.ndarray, on_damage: Callable[[int], None]) -> None:
        point, physics, errors = self._point, results.physics, self._contents.errors
        distances, held = _distances(results, point, indices), sample_columns(physics, point.L)
        shared = {"L": point.L, "farthest": pairs_at(distances, distances.max())}
        is_whole = physics.nev >= physics.basis(point.L).dimension > 2
        offered = {*held, *shared} | ({"unfolded"} if is_whole else set())
        usable = {name: each for name, each in self._wanted.items() if offered >= set(each.needs)}
        needs = {"fields", errors}.union(*(each.needs for each in usable.values()))
        as_they_are = [name for name in physics.extras if name not in needs and self._everything]
        needs |= {*as_they_are, "energies"}
        for batch, rows in results.batches(point, [*needs & held.keys()], indices, on_damage):
            self._batches.append({})
            if "unfolded" in needs:
                rows["unfolded"] = unfolded(rows["energies"], physics.circuit)
            for name, quantity in usable.items():
                if self._contents.axis == "time":
                    self._add(name, quantity.of(rows))
                elif quantity.against:
                    self._add_curves(name, *quantity.of(rows | shared))
                else:
                    self._batches[-1][name] = _within_samples(quantity, rows | shared)
            for part in (part for name in as_they_are for part in _real_parts(name, rows[name])):
                self._add(*part)
            self._fields.append(rows["fields"])
            self._residuals.append(rows[errors].mean(axis=1))
            self._degenerate += int(self._contents.degenerate(rows).sum())
            if self._everything and self._model is None:
                self._model = _model_of(results, point, int(batch[0]))

    def ensemble(self, failures: list[str], pending: int, repeats: int) -> Ensemble:
        scalars = (name for name in self._contents.headline if not self._wanted[name].against)
        found = dict.fromkeys([*scalars, *(name for batch in self._batches for name in batch)])
        names = tuple({name: None for name in SCALARS if name in found} | found)
        batches = [
            np.reshape(
                [batch.get(name, np.full(len(fields), np.nan)) for name in names],
                (len(names), len(fields)),
            )
            for batch, fields in zip(self._batches, self._fields[1:], strict=True)
        ]
        means = np.hstack([np.empty((len(names), 0)), *batches])
        for name, values in zip(names, means, strict=True):
            if name in SCALARS and SCALARS[name].variance_of and len(values) > 1:
                of = means[names.index(SCALARS[name].variance_of)]
                values += (of - of.mean()) ** 2 * len(of) / (len(of) - 1)
        curves = {name: np.vstack(parts) for name, parts in self._curves.items()}
        basis = self._physics.basis(self._point.L)
        return Ensemble(
            *(self._point, basis.dimension, means, failures, pending, self._degenerate, names),
            {name: Profile(self._axes[name], *means_and_errors(curves[name])) for name in curves},
            np.vstack(self._fields),
            float(finite_mean(np.hstack(self._residuals), axis=0)),
            basis,
            curves={name: curves[name] for name in _FITTED if name in curves},
            physics=self._physics,
            model=self._model,
            repeats=repeats,
        )
