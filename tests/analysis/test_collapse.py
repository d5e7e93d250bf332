import numpy as np
import pytest
from scipy import special

from slepc_mbl.analysis import averages, collapse
from slepc_mbl.analysis.averages import Ensemble
from slepc_mbl.analysis.collapse import find_collapses
from slepc_mbl.analysis.curves import Family
from slepc_mbl.campaign import Point


def scaling(random, h_c, nu, noise, drift=0.0, lengths=(12, 14, 16, 18)):
    """Lopsided sigmoids, which no polynomial follows exactly."""

    def ensemble(L, h):
        x = (h - h_c + drift / L) * (L / 14) ** (1 / nu)
        rise = special.expit(1.3 * x + 0.6) ** 1.5
        means = np.array([0.53 - 0.144 * rise, 0.3 * L * (1 - rise), rise])
        scatter = noise * np.array([0.144, 0.3 * L, 1])[:, None] * random.normal(size=(3, 60))
        return Ensemble(Point(L, h, 0.5), 1, means[:, None] + scatter, [], 0, 0)

    return Family([ensemble(L, h) for L in lengths for h in np.arange(1, 8, 0.4).tolist()])


@pytest.mark.parametrize(("h_c", "nu"), [(3.7, 0.8), (5.0, 2.0)])
def test_known_values_are_found(h_c, nu):
    found = find_collapses(scaling(np.random.default_rng(0), h_c, nu, noise=0.005))
    assert [(each.quantity, each.status) for each in found] == [
        (q, "ok") for q in ("z2", "r", "S/L")
    ]
    for each in found:
        assert abs(each.h_c.value - h_c) < 3.5 * each.h_c.error < 0.1
        assert abs(each.nu.value - nu) < 3.5 * each.nu.error < 0.1 * nu


@pytest.mark.slow
def test_error_bars_cover_the_truth_two_times_in_three(monkeypatch):
    monkeypatch.setattr(averages, "_RESAMPLINGS", 100)
    monkeypatch.setattr(collapse, "COLLAPSING", ("z2",))
    random = np.random.default_rng(1)
    found = [find_collapses(scaling(random, 3.7, 1.0, noise=0.08))[0] for _ in range(100)]
    for name, truth in (("h_c", 3.7), ("nu", 1.0)):
        values, errors = np.array([getattr(each, name) for each in found]).T
        assert 0.56 < np.mean(np.abs(values - truth) < errors) < 0.8


def test_drifting_crossings_make_a_poor_collapse():
    family = scaling(
        np.random.default_rng(0), 5, 0.6, noise=0.001, drift=20, lengths=(8, 12, 16, 20)
    )
    assert all(
        "poor" in each.status and "drifting" in each.status for each in find_collapses(family)
    )


@pytest.mark.parametrize(
    ("keywords", "phrase"), [({"lengths": (12,)}, "needs 2 lengths"), ({"h_c": 30}, "no crossing")]
)
def test_data_without_a_crossing_say_so(keywords, phrase):
    family = scaling(np.random.default_rng(0), **{"h_c": 4, "nu": 1, "noise": 0.01} | keywords)
    assert all(phrase in each.status and np.isnan(each.nu.value) for each in find_collapses(family))


def test_a_collapse_that_noise_leaves_open_is_not_ok():
    found = find_collapses(scaling(np.random.default_rng(0), 4, 3.0, noise=0.1))
    loose = [each for each in found if each.nu.error > each.nu.value / 3]
    assert loose and all("undetermined" in each.status for each in loose)
