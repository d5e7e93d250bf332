"""Merge results files into ensembles, and reduce each sample to its means on the way."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from slepc_mbl.analysis.averages import Ensemble, Profile, estimate_from, finite_mean
from slepc_mbl.analysis.progress import Track, untracked
from slepc_mbl.analysis.quantities import (
    AGAINST_TIME,
    PROFILES,
    ROUNDING,
    SCALARS,
    Quantity,
    graph_distances,
    pairs_at,
    site_distances,
)
from slepc_mbl.campaign import GIVEN_FIELDS, Point
from slepc_mbl.errors import InputError
from slepc_mbl.model.basis import Basis
from slepc_mbl.model.initial import RANDOM
from slepc_mbl.storage.reader import Results
from slepc_mbl.storage.schema import TERMS, point_order, sample_columns, terms_from
from slepc_mbl.tasks.contents import Contents, contents_of

_MODEL = ("boundary", "delta", "sector", "disorder", "j2", "delta2", "bond_disorder", "initial")
_SAMPLES_FOR_A_GRAPH = 32
DAMAGED = "Its bytes in the file are damaged: they fail their checksum."


def _lattice(results: Results) -> tuple[int, object, object]:
    """Its length; and what another length of it would share: its couplings and coordination."""
    L = next(iter(results.outcomes)).L
    bonds = results.physics.couplings(L)
    bonds_at_site = Counter(site for bond in bonds for site in bond[:2])
    return L, {bond[2:] for bond in bonds}, max(bonds_at_site.values(), default=0)


def _difference(first: Results, second: Results) -> str | None:
    if first.physics.times != second.physics.times:
        both = first.physics.times and second.physics.times
        return "their times differ" if both else "one has quenches, and the other eigenpairs"
    if first.physics.model_identity != second.physics.model_identity:
        return f"the terms of {first.physics.model} in one are not those of {second.physics.model}"
    if bool(first.physics.bonds) != bool(second.physics.bonds):
        return "one has given bonds, and the other a chain's"
    for part in _MODEL:
        ours, theirs = getattr(first.physics, part), getattr(second.physics, part)
        if ours != theirs:
            return f"{part} is {ours} in one and {theirs} in the other"
    if first.physics.bonds != second.physics.bonds:
        (L, *ours), (other_L, *theirs) = _lattice(first), _lattice(second)
        if other_L == L or ours != theirs:
            return "their bonds differ, and not just as two lengths of one lattice do"
    return None


def refuse_mixed_models(files: dict[str, Results]) -> None:
    distinct = {results.physics._replace(seed=0): name for name, results in files.items()}
    for first, second in combinations(distinct.values(), 2):
        if difference := _difference(files[first], files[second]):
            raise InputError(
                f"{first} and {second} hold different models: {difference}. Analyze them apart."
            )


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
    return graph_distances({tuple(sites) for _, sites, _ in terms if sites}, point.L)


class _Tally:
    """What is kept of the samples of one point. Files may differ in the extras that they hold."""

    def __init__(self, point: Point, contents: Contents, everything: bool) -> None:
        self._point, self._contents = point, contents
        known = AGAINST_TIME if point.is_quench else SCALARS | PROFILES
        self._wanted = {name: known[name] for name in (known if everything else contents.headline)}
        self._batches: list[dict[str, np.ndarray]] = []  # of the scalars
        self._curves: dict[str, list[np.ndarray]] = defaultdict(list)
        self._axes: dict[str, np.ndarray] = {}
        self._fields, self._residuals, self._degenerate = [np.empty((0, point.L))], [np.empty(0)], 0

    def read(self, results: Results, indices: np.ndarray, on_damage: Callable[[int], None]) -> None:
        L = self._point.L
        distances, held = (
            _distances(results, self._point, indices),
            sample_columns(results.physics, L),
        )
        shared = {"L": L, "farthest": pairs_at(distances, distances.max())}
        offered = held.keys() | shared.keys()
        usable = {name: each for name, each in self._wanted.items() if offered >= set(each.needs)}
        needs = {"fields", self._contents.errors}.union(*(each.needs for each in usable.values()))
        for _, rows in results.batches(self._point, [*needs & held.keys()], indices, on_damage):
            self._batches.append({})
            for name, quantity in usable.items():
                if self._point.is_quench:
                    self._axes[name], places = np.unique(results.physics.time_list, True)
                    self._curves[name].append(quantity.of(rows)[:, places])
                elif quantity.against:
                    self._axes[name], curves = quantity.of(rows | shared)
                    self._curves[name].append(curves)
                else:
                    self._batches[-1][name] = _within_samples(quantity, rows | shared)
            self._fields.append(rows["fields"])
            self._residuals.append(rows[self._contents.errors].mean(axis=1))
            self._degenerate += int(self._contents.degenerate(rows).sum())

    def ensemble(self, basis: Basis, failures: list[str], pending: int) -> Ensemble:
        found = set() if self._point.is_quench else {*self._contents.headline}.union(*self._batches)
        names = tuple(name for name in SCALARS if name in found)
        batches = [
            np.reshape(
                [batch.get(name, np.full(len(fields), np.nan)) for name in names],
                (len(names), len(fields)),
            )
            for batch, fields in zip(self._batches, self._fields[1:], strict=True)
        ]
        means = np.hstack([np.empty((len(names), 0)), *batches])
        for name, values in zip(names, means, strict=True):
            if SCALARS[name].variance_of and len(values) > 1:
                of = means[names.index(SCALARS[name].variance_of)]
                values += (of - of.mean()) ** 2 * len(of) / (len(of) - 1)
        curves = {name: np.vstack(parts) for name, parts in self._curves.items()}
        profiles = {
            name: Profile(self._axes[name], *np.apply_along_axis(estimate_from, 0, values))
            for name, values in curves.items()
        }
        return Ensemble(
            self._point,
            basis.dimension,
            means,
            failures,
            pending,
            self._degenerate,
            names,
            profiles,
            np.vstack(self._fields),
            float(finite_mean(np.hstack(self._residuals), axis=0)),
            basis,
            imbalances=curves.get("imbalance"),
        )


def _identities(
    results: Results, point: Point, indices: np.ndarray, on_damage: Callable[[int], None]
) -> dict[int, Hashable]:
    if results.physics.disorder != GIVEN_FIELDS:
        return {index: (results.physics.seed, index) for index in indices.tolist()}
    names = ["fields"] + ["couplings"] * bool(results.physics.bond_disorder)
    names += ["initial"] * (results.physics.initial == RANDOM)
    return {
        index: b"".join(rows[name][row].tobytes() for name in names)
        for batch, rows in results.batches(point, names, indices, on_damage)
        for row, index in enumerate(batch.tolist())
    }


def _ensemble(point: Point, sources: list[Results], everything: bool) -> Ensemble:
    seen: set[Hashable] = set()
    failures: dict[Hashable, str] = {}
    tally = _Tally(point, contents_of(sources[0].physics), everything)
    rows_by_series: dict[Hashable, int] = {}
    started: set[tuple[Hashable, int]] = set()
    # A sample that two files hold is read from the one with more extras.
    for results in sorted(sources, key=lambda each: -len(each.physics.extras)):
        done, failed, rows = results.outcomes[point]
        damaged: list[int] = []
        identities, new = _identities(results, point, done, damaged.append), []
        for index, identity in identities.items():
            if identity not in seen:
                seen.add(identity)
                new.append(index)
        tally.read(results, np.array(new, dtype=int), damaged.append)
        for index in damaged:
            seen.discard(identity := identities.get(index, (results, index)))
            failures[identity] = DAMAGED
        identities = _identities(results, point, np.array(list(failed), dtype=int), damaged.append)
        failures |= {identity: failed[index] for index, identity in identities.items()}
        # Files with one seed share their samples. Given fields are unknown until they are run.
        series = results if results.physics.disorder == GIVEN_FIELDS else results.physics.seed
        rows_by_series[series] = max(rows, rows_by_series.get(series, 0))
        started.update((series, index) for index in [*done.tolist(), *failed])
    return tally.ensemble(
        sources[0].physics.basis(point.L),
        [reason for identity, reason in failures.items() if identity not in seen],
        sum(rows_by_series.values()) - len(started),
    )


def merge(
    files: Sequence[Results],
    points: Sequence[Point] | None = None,
    everything: bool = False,
    track: Track = untracked,
) -> list[Ensemble]:
    """A sample that several files hold counts once. Without `everything`: the headline alone."""
    chosen = points or {point for results in files for point in results.outcomes}
    return [
        _ensemble(point, [results for results in files if point in results.outcomes], everything)
        for point in track("Averaging point", sorted(chosen, key=point_order))
    ]
