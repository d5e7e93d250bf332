"""Control variates leave the means unbiased, and their errors honest and smaller."""

import csv
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import options_file, run
from oracle import Oracle
from scipy import stats
from synthetic import write

import slepc_mbl
from slepc_mbl import analyze
from slepc_mbl.analysis.averages import estimate_from
from slepc_mbl.analysis.controls import control_variates, controlled
from slepc_mbl.analysis.quantities import site_distances
from slepc_mbl.campaign import Physics
from slepc_mbl.model.disorder import DISTRIBUTIONS, draw_fields

RING = Physics("periodic", 1.0, "lowest", "uniform", 0, 8, "", False)
STAR = RING._replace(bonds="[[0, 1, 1], [0, 2, 1], [0, 3, 1], [1, 2, 1], [3, 4, 1], [5, 6, 1]]")


def drawn(distribution, L, h, count):
    return np.array([draw_fields(1, L, h, distribution, index) for index in range(count)])


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize(
    ("physics", "L", "h"),
    [(RING, 8, 3), (RING, 2, 0.01), (RING._replace(boundary="open"), 5, 1e4), (STAR, 7, 10)],
)
def test_variates_have_the_mean_zero(distribution, physics, L, h):
    fields = h * cache(drawn)(distribution, L, 1.0, 20_000)
    variates = control_variates(site_distances(physics, L), distribution, h, fields)
    assert 0.5 < variates.var(axis=0).sum() < 1.2 * variates.shape[1]
    assert np.abs(variates.mean(axis=0)).max() < 4 / np.sqrt(len(fields))


@settings(max_examples=20)
@given(st.integers(2, 30), st.booleans(), st.integers(0, 99))
def test_a_samples_own_value_never_enters_its_coefficients(count, guided, seed):
    random = np.random.default_rng(seed)
    variates, values = random.normal(size=(count, 8)), random.normal(size=count)
    guess, moved = random.normal(size=8) if guided else None, np.eye(count)[0]
    before, after = (controlled(each, variates, guess)[0] for each in (values, values + moved))
    assert after[0] - before[0] == pytest.approx(1)


@cache
def solved(distribution, L, count):
    """The variates, S and |z|², by the oracle alone."""
    fields, clean = drawn(distribution, L, 3.0, count), Oracle(np.zeros(L))
    hopping, values = clean.matrix(), []
    for each in fields:
        levels, vectors = np.linalg.eigh(hopping - np.diag(clean.spins @ each))
        nearest = vectors.T[np.argsort(np.abs(levels - (levels[0] + levels[-1]) / 2))[:8]]
        values.append(np.mean([(clean.entropy(v), abs(clean.twist(v)) ** 2) for v in nearest], 0))
    return control_variates(site_distances(RING, L), distribution, 3.0, fields), np.array(values).T


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.slow
def test_ten_samples_give_no_bias_and_honest_errors(distribution, guided):
    variates, quantities = solved(distribution, 8, 4000)
    shorter, of_shorter = solved(distribution, 6, 200)
    for values, earlier in zip(quantities, of_shorter, strict=True):
        guess = controlled(earlier, shorter)[1] if guided else None
        ensembles = np.arange(len(values)).reshape(-1, 10)
        means, errors = np.transpose(
            [estimate_from(controlled(values[own], variates[own], guess)[0]) for own in ensembles]
        )
        shift = estimate_from(means - values[ensembles].mean(axis=1))
        assert abs(shift.value) < 3 * shift.error
        assert means.std() / np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=0.13)
        covered = np.mean(np.abs(means - means.mean()) < errors)
        assert covered == pytest.approx(2 * stats.t.cdf(1, 9) - 1, abs=0.08)
        # Quasiperiodic fields foretell little, so ten samples can only avoid a loss.
        most = 1.1 if distribution == "quasiperiodic" else 0.9
        assert means.std() < most * values.std() / np.sqrt(10)


@pytest.mark.slow
def test_the_variance_falls_five_times():
    run(f"{options_file('ensemble.opts')} -mbl_h 3.5 -mbl_samples 500 -mbl_output a.h5", ranks=2)
    (row,) = slepc_mbl.averages("a.h5")
    for name in ("S", "z2"):
        assert (row[f"{name}_err"] / row[f"{name}_controlled_err"]) ** 2 > 5
        assert abs(row[name] - row[f"{name}_controlled"]) < 3 * row[f"{name}_err"]


def test_the_bootstrap_carries_them_into_the_crossings(monkeypatch):
    def values(point, index):
        L, h = point[:2]
        fields = draw_fields(0, L, h, "uniform", index) / h
        return {"z2": 0.5 + (L - 6) * (h - 4) / 50 + 0.1 * (fields.var(ddof=1) - 1 / 3)}

    def crossing(*flags):
        assert analyze.main(["a.h5", *flags]) == 0
        with open("analysis/crossings.csv") as stream:
            first = next(csv.DictReader(stream))
        return float(first["h_c"]), float(first["h_c_err"])

    monkeypatch.setattr(analyze, "write_figures", lambda *_: None)
    write("a.h5", "-eps_nev 4 -mbl_L 8,10 -mbl_h 2:6:0.5 -mbl_samples 50", values)
    (value, error), (_, plain_error) = crossing(), crossing("--plain")
    assert abs(value - 4) < 4 * error < plain_error


@pytest.mark.parametrize(
    "line", ["-mbl_fields 1,2,3,4 -mbl_h 3", "-mbl_L 4 -mbl_h 0 -mbl_samples 5"]
)
def test_given_or_absent_fields_keep_plain_means(line):
    (row,) = slepc_mbl.averages(write("a.h5", f"-eps_nev 4 {line}", lambda _, i: {"S": 1 + i}))
    expected = np.nan if "fields" in line else 3
    assert row["S_controlled"] == pytest.approx(expected, nan_ok=True) and row["S"] in (1, 3)
