"""How often the fits' error bars hold the truth, over many campaigns: run/sweep coverage_sweep 200.

A second argument names a results file with L = 8, 10 and 12, which is made if it is not there.
Campaigns are then also drawn from its real samples.
"""

import math
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np
from launch import options_file, run_arguments, started
from scipy import optimize, special

from slepc_mbl import load
from slepc_mbl.analysis.averages import Ensemble
from slepc_mbl.analysis.collapse import find_collapses
from slepc_mbl.analysis.controls import with_controls
from slepc_mbl.analysis.crossings import find_crossings
from slepc_mbl.analysis.curves import Family
from slepc_mbl.analysis.merging import merge
from slepc_mbl.campaign import Point

REDUCED_GRID = np.arange(2, 6.1, 0.5)
PAPERS_GRID = np.array([*np.arange(1, 31) / 5, 7, 8, 9, 10])
REDUCED_COUNTS = {12: 800, 14: 500, 16: 120, 18: 20}
CLEAR = 5.5  # the standard errors expected on the weaker side
REAL_OPTIONS = "-mbl_L 8,10,12 -mbl_h 1.5:5:0.5 -mbl_samples 1000 -eps_nev 12 -mbl_seed 2"


def drifting_twist(L, h):
    """Like |z|², with a sharp thermal side. L − 1 and L + 1 cross at 4.5 − 15 / L."""
    odds = 2.9 * np.log(h / 3.55) - 0.45 * np.log(h / 3.55) ** 2
    for shorter in range(12, L, 2):
        beyond = np.log(h / (4.5 - 15 / (shorter + 1)))
        odds = odds + beyond * (0.2 + 0.55 * special.expit(-3 * beyond)) * 12 / shorter
    return special.expit(odds)


def merging_ratio(L, h):
    """Like r: all lengths merge at Poisson's value just after they cross."""
    return 0.3863 + 0.1444 / (1 + (h / (1.93 + 0.05 * L)) ** (0.7 * L - 5))


def scaling_twist(L, h):
    """A lopsided curve of (h − 3.7) L^(1/ν), with ν = 0.9."""
    return special.expit(0.8 * (h - 3.7) * (L / 14) ** (1 / 0.9) + 0.6) ** 1.5


def never_crossing(L, h):
    return 0.3863 + 0.1444 / (1 + (h / 2.6) ** 5) * (1 + 0.1 * (L - 12) / (1 + (h / 2.5) ** 12))


class MadeUp:
    """Samples are skewed. Each counts for `worth` of them, which makes large campaigns quick."""

    def __init__(self, curve, counts, scatter, worth=1, grid=REDUCED_GRID, shared=0.0):
        self.curve, self.counts, self.grid, self.shared = curve, counts, grid, shared
        self.scatter = scatter / math.sqrt(worth)

    def family(self, random):
        ensembles = []
        for L, count in self.counts.items():
            fields, common = random.uniform(-1, 1, (count, L)), random.gamma(16, size=count)
            for h in self.grid.tolist():
                own = random.gamma(16, size=count)
                noise = self.shared**0.5 * (common - 16) + (1 - self.shared) ** 0.5 * (own - 16)
                values = self.curve(L, h) + self.scatter * noise[None] / 4
                reused = h * fields if self.shared else None
                point = Point(L, h, 0.5)
                ensembles.append(Ensemble(point, 1, values, [], 0, 0, ("z2",), fields=reused))
        return Family(ensembles)

    def _difference(self, crossing, h):
        L, order = crossing.L, crossing.order
        return self.curve(L + order, h) - self.curve(L - order, h)

    def crossing(self, crossing):
        if self.curve is never_crossing:
            return math.nan
        return optimize.brentq(lambda h: self._difference(crossing, h), 2, 6)

    def is_clear(self, crossing):
        lengths = crossing.L - crossing.order, crossing.L + crossing.order
        error = self.scatter * math.sqrt(sum(1 / self.counts[L] for L in lengths))
        scores = self._difference(crossing, self.grid) / error
        sides = scores[scores < 0], scores[scores > 0]
        sizes = (math.sqrt(len(side) * (1 + self.shared * (len(side) - 1))) for side in sides)
        return all(abs(side.sum()) > CLEAR * size for side, size in zip(sides, sizes, strict=True))

    def collapse(self, _quantity):
        return (3.7, 0.9) if self.curve is scaling_twist else None


class Real:
    """Campaigns are drawn from a pool ten times their size, whose own fits stand for the truth."""

    def __init__(self, path, count):
        with started(
            run_arguments(f"{options_file('ensemble.opts')} {REAL_OPTIONS} -mbl_output {path}")
        ) as job:
            job.communicate()
        results = load(path)
        self._models, self._count = dict.fromkeys((8, 10, 12), results.physics), count
        self._pool = merge([results])
        whole = with_controls(self._pool, self._models)
        self._crossings = {each[:3]: each for each in find_crossings(Family(whole))}
        self._collapses = {each.quantity: each for each in find_collapses(self.for_collapse(whole))}

    @staticmethod
    def for_collapse(ensembles):
        return Family([each for each in ensembles if each.point.L > 8])

    def family(self, random):
        picks = (random.integers(each.samples, size=self._count) for each in self._pool)
        drawn = [
            replace(each, means=each.means[:, some], fields=each.fields[some])
            for each, some in zip(self._pool, picks, strict=True)
        ]
        return Family(with_controls(drawn, self._models))

    def crossing(self, crossing):
        return self._crossings[crossing[:3]].estimate.value

    def is_clear(self, crossing):
        return self._crossings[crossing[:3]].significance * math.sqrt(self._count / 1000) > CLEAR

    def collapse(self, quantity):
        return self._collapses[quantity].h_c.value, self._collapses[quantity].nu.value


def alike(count):
    return dict.fromkeys(REDUCED_COUNTS, count)


CASES = {
    "Drifting |z|², reduced counts": MadeUp(drifting_twist, REDUCED_COUNTS, 0.055),
    "Drifting |z|², paper's grid": MadeUp(drifting_twist, alike(100), 0.055, 100, PAPERS_GRID),
    "Drifting |z|², reused fields": MadeUp(drifting_twist, alike(200), 0.055, 25, shared=0.9),
    "Merging r, reduced counts": MadeUp(merging_ratio, REDUCED_COUNTS, 0.06),
    "Merging r, 10,000 samples": MadeUp(merging_ratio, alike(100), 0.06, 100),
    "Merging r, paper's grid": MadeUp(merging_ratio, alike(100), 0.06, 100, PAPERS_GRID),
    "Scaling |z|², reduced counts": MadeUp(scaling_twist, REDUCED_COUNTS, 0.055),
    "Curves that only merge": MadeUp(never_crossing, REDUCED_COUNTS, 0.06),
}


def _limit(case, limit, crossings):
    """That of a line through the true crossings, with the campaign's own weights."""
    used = [c for c in crossings if c[:2] == limit[:2] and c.status == "ok" and math.inf > c.L]
    weights = [1 / each.estimate.error for each in used]
    return np.polyfit([1 / each.L for each in used], list(map(case.crossing, used)), 1, w=weights)[
        1
    ]


def outcomes(case, campaigns, seed=0):
    """By kind: each result's miss in errors, or NaN where it was not `ok`."""
    random, misses = np.random.default_rng(seed), defaultdict(list)

    def note(kind, found, estimate, truth):
        value, error = estimate
        miss = (
            np.nan_to_num(abs(value - truth()) / error, nan=99) if found.status == "ok" else np.nan
        )
        misses[kind].append(miss)

    for _ in range(campaigns):
        family = case.family(random)
        crossings = find_crossings(family)
        for each in crossings:
            if math.inf > each.L:
                for kind in ["crossings"] + ["clear crossings"] * bool(case.is_clear(each)):
                    note(kind, each, each.estimate, lambda c=each: case.crossing(c))
            else:
                note("limits", each, each.estimate, lambda c=each, a=crossings: _limit(case, c, a))
        if case.collapse("z2"):
            real = isinstance(case, Real)
            for each in find_collapses(case.for_collapse(family.ensembles) if real else family):
                if family.holds(each.quantity):
                    h_c, nu = case.collapse(each.quantity)
                    note("collapse, h_c", each, each.h_c, lambda truth=h_c: truth)
                    note("collapse, ν", each, each.nu, lambda truth=nu: truth)
    return {kind: np.array(values) for kind, values in misses.items()}


def report(name, case, campaigns):
    for kind, misses in sorted(outcomes(case, campaigns).items()):
        ok = misses[np.isfinite(misses)]
        shares = (f"{np.mean(ok < errors):.0%}" if len(ok) else "" for errors in (1, 2))
        cells = name, kind, f"{len(misses):,}", f"{len(ok) / len(misses):.1%}", *shares
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    print("| Data | Result | Tried | `ok` | Within one error | Within two |\n" + "|---" * 6 + "|")
    cases = CASES | ({"Real samples": Real(sys.argv[2], 100)} if sys.argv[2:] else {})
    for name, case in cases.items():
        report(name, case, int(sys.argv[1]))
