"""Merge results files into ensembles, in which each sample counts once and all have one model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import combinations

import numpy as np

from slepc_mbl.analysis.averages import Ensemble
from slepc_mbl.analysis.progress import Track, untracked
from slepc_mbl.analysis.tally import Tally
from slepc_mbl.campaign import GIVEN_FIELDS, Point
from slepc_mbl.errors import InputError
from slepc_mbl.model.initial import RANDOM
from slepc_mbl.storage.reader import Results
from slepc_mbl.storage.schema import TERMS, point_order, terms_from
from slepc_mbl.tasks.contents import contents_of

_MODEL = ("boundary", "delta", "sector", "disorder", "j2", "delta2", "bond_disorder", "initial")
_MOST_DISCRETE_VALUES = 8  # of the field on one site
DAMAGED = "Its bytes in the file are damaged: they fail their checksum."


def _lattice(results: Results) -> tuple[int, object, object]:
    """Its length; and what another length of it would share: its couplings and coordination."""
    L = next(iter(results.outcomes)).L
    bonds = results.physics.couplings(L)
    bonds_at_site = Counter(site for bond in bonds for site in bond[:2])
    return L, {bond[2:] for bond in bonds}, max(bonds_at_site.values(), default=0)


def _difference(first: Results, second: Results) -> str | None:
    if first.physics.task != second.physics.task:
        nouns = (contents_of(each.physics).noun for each in (first, second))
        return "one has {}, and the other {}".format(*nouns)
    if first.physics.times != second.physics.times:
        return "their times differ"
    if name := first.physics.other_function(second.physics):
        return f"their observables named {name} are different functions"
    if name is not None:
        return f"the terms of {first.physics.model} in one are not those of {second.physics.model}"
    sectors = {(each.L, each) for each in (*first.physics.sectors, *second.physics.sectors)}
    if len(sectors) > len(dict(sectors)):
        return "their sectors hold different states"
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


def _is_continuous(fields: np.ndarray) -> bool:
    """Then two equal rows are no coincidence, as they are for binary disorder."""
    return len(np.unique(fields)) > min(fields.size / 2, _MOST_DISCRETE_VALUES * fields.shape[1])


class _Identities:
    """Tells the samples of one point apart, whichever files hold them."""

    def __init__(self, point: Point) -> None:
        self._point = point
        self._series: list[dict[int, bytes]] = []  # of given fields: each row, by its index
        self._terms: dict[Hashable, bytes] = {}

    def _refuse_other_terms(self, results: Results, indices: np.ndarray) -> None:
        """The same draw must give the same terms, however rare a difference is."""
        physics = results.physics
        for batch, rows in results.batches(self._point, [TERMS], indices, lambda _index: None):
            for index, text in zip(batch.tolist(), rows[TERMS].tolist(), strict=True):
                if (first := self._terms.setdefault((physics.seed, index), text)) != text and not (
                    physics.are_alike(terms_from(first), terms_from(text))
                ):
                    raise InputError(
                        f"The files hold different models: sample {index} of {self._point} has "
                        "other terms in one than in another. Analyze them apart."
                    )

    def of(self, results: Results, shares_its_seed: bool) -> tuple[Hashable, dict[int, Hashable]]:
        """The series that the file's rows belong to, and an identity for each that was run."""
        physics, (done, failed, _) = results.physics, results.outcomes[self._point]
        run = np.union1d(done, [*failed]).astype(int)
        if physics.disorder != GIVEN_FIELDS:
            if physics.has_terms and shares_its_seed:
                self._refuse_other_terms(results, done)
            return physics.seed, {index: (physics.seed, index) for index in run.tolist()}
        batches = [*results.batches(self._point, ["fields"], run, lambda _index: None)]
        rows = {
            index: fields.tobytes()
            for batch, read in batches
            for index, fields in zip(batch.tolist(), read["fields"], strict=True)
        }
        for number, other in enumerate([*self._series, {}]):  # noqa: B007
            if (both := rows.keys() & other.keys()) and all(rows[i] == other[i] for i in both):
                other.update(rows)
                break
        else:
            self._series.append(dict(rows))
        series = physics.seed, number
        fields = np.vstack([np.empty((0, self._point.L)), *(each["fields"] for _, each in batches)])
        by_value = (
            _is_continuous(fields) and not physics.bond_disorder and physics.initial != RANDOM
        )
        seen: Counter[bytes] = Counter()
        identities: dict[int, Hashable] = {index: (series, index) for index in run.tolist()}
        for index, row in rows.items() if by_value else ():
            identities[index], seen[row] = (row, seen[row]), seen[row] + 1
        return series, identities


def _ensemble(point: Point, sources: list[Results], everything: bool) -> Ensemble:
    seen: set[Hashable] = set()
    failures: dict[Hashable, str] = {}
    tally, known, repeats = Tally(point, sources[0].physics, everything), _Identities(point), 0
    rows_by_series: dict[Hashable, int] = {}
    started: set[tuple[Hashable, int]] = set()
    seeds = Counter(results.physics.seed for results in sources)
    # A sample that two files hold is read from the one with more extras.
    for results in sorted(sources, key=lambda each: -len(each.physics.extras)):
        done, failed, rows = results.outcomes[point]
        series, identities = known.of(results, seeds[results.physics.seed] > 1)
        new = [index for index in done.tolist() if identities[index] not in seen]
        repeats += len(done) - len(new)
        damaged: list[int] = []
        tally.read(results, np.array(new, dtype=int), damaged.append)
        seen.update(identities[index] for index in set(new) - set(damaged))
        failures |= {identities[index]: DAMAGED for index in damaged}
        failures |= {identities[index]: reason for index, reason in failed.items()}
        rows_by_series[series] = max(rows, rows_by_series.get(series, 0))
        started.update((series, index) for index in identities)
    reasons = [reason for identity, reason in failures.items() if identity not in seen]
    return tally.ensemble(reasons, sum(rows_by_series.values()) - len(started), repeats)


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
