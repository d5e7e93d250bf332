"""A few campaigns of each kind. docs/analysis.md has the figures of the whole sweep."""

import numpy as np
import pytest
from coverage_sweep import CASES, outcomes
from launch import slow


@pytest.mark.parametrize(
    ("name", "campaigns"),
    [("Drifting |z|², reused fields", 40), *(slow(name, 100) for name in list(CASES)[:-1])],
)
def test_error_bars_hold_the_truth_and_clear_crossings_are_found(name, campaigns):
    found = outcomes(CASES[name], campaigns, seed=1)
    assert np.isfinite(found.get("clear crossings", [0])).mean() >= 0.97
    judged = [ok for misses in found.values() if len(ok := misses[np.isfinite(misses)]) >= 40]
    assert judged or "Merging" in name
    for misses in judged:
        chance = 1 / np.sqrt(len(misses))  # over two standard errors of either share
        assert 0.6 - chance < np.mean(misses < 1) < 0.76 + chance
        assert np.mean(misses < 2) > 0.9 - chance / 2


def test_curves_that_only_merge_hardly_ever_cross():
    assert np.isfinite(outcomes(CASES["Curves that only merge"], 40)["crossings"]).sum() <= 3
