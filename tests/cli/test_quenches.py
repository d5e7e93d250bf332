"""Quenches through the command, the file and the analysis."""

import csv
from pathlib import Path

import numpy as np
import pytest
from launch import ROOT, options_file, refused, run, slow
from oracle import Oracle, TermsOracle, assert_quench_matches

from slepc_mbl import analyze, averages, load
from slepc_mbl.analysis.averages import Ensemble, Profile
from slepc_mbl.analysis.decay import fit_decay
from slepc_mbl.campaign import Point

pytestmark = pytest.mark.petsc


def test_an_ensemble_resumes_and_is_averaged(capsys):
    line = "-mbl_L 7,8 -mbl_h 6 -mbl_times 0,log:0.1:100:7 -mbl_initial random -mbl_output a.h5"
    output = run(f"{line} -mbl_samples 2 -mbl_save_vectors {options_file('direct.opts')}")
    assert "A quench ignores" in output and "imbalance" in output and "Warning" not in output
    assert "4 of 10 samples" in run(f"{line} -mbl_samples 5 -mbl_save_vectors", ranks=3)
    quenches = load("a.h5")[5:]
    assert [(each.L, each.h, each.index) for each in quenches] == [(8, 6, i) for i in range(5)]
    assert len({each.initial for each in quenches}) > 2
    for each in quenches:
        np.testing.assert_allclose(each.times, [0, *np.geomspace(0.1, 100, 7)])
        assert_quench_matches(each, Oracle(each.fields), each.initial)
    for name, dataset in (("S", "entropy"), ("magnetization",) * 2, ("survival",) * 2):
        values = [getattr(each, dataset) for each in quenches]
        expected = np.mean(values, 0), np.std(values, 0, ddof=1) / 5**0.5
        np.testing.assert_allclose(averages("a.h5")[1][name][1:], expected, atol=1e-12)
    assert analyze.main(["a.h5", "--window", "0.2", "50"]) == 0
    with open("analysis/decay.csv") as stream:
        fit = list(csv.DictReader(stream))[1]
    means = np.mean([each.imbalance[2:-1] for each in quenches], axis=0)
    slope = np.polyfit(np.log(quenches[0].times[2:-1]), np.log(means), 1)[0]
    assert float(fit["beta"]) == pytest.approx(-slope) and "beta =" in capsys.readouterr().out
    for name in ("entropy_in_time", "imbalance_in_time", "magnetization_L=8"):
        assert Path(f"analysis/{name}.png").exists()

    refused("-mbl_L 8 -mbl_output a.h5", "can't share a file")
    refused(f"{line} -mbl_save_vectors -mbl_times 1,2", "its times are not those")
    assert analyze.main(["a.h5", str(ROOT / "tests/data/format-2.h5")]) == 2
    assert "one has quenches" in capsys.readouterr().err


def test_the_state_sets_the_sector_of_each_length_and_a_sample_spans_ranks():
    line = f"-mbl_model {ROOT}/docs/xyz.py:xyz -mbl_L 10,11 -mbl_times 2,30 -mbl_output a.h5"
    run(line, ranks=2)
    for quench, parity in zip(load("a.h5"), ("odd", "even"), strict=True):
        assert_quench_matches(quench, TermsOracle(quench.L, quench.terms, parity), quench.initial)


def test_one_row_of_fields_serves_many_random_states():
    run("-mbl_fields 1,2,0,4,3,1 -mbl_times 1 -mbl_initial random -mbl_samples 6 -mbl_output a.h5")
    states = {each.initial for each in load("a.h5")}
    assert averages("a.h5")["samples"].tolist() == [len(states)] and len(states) > 3


def test_the_dry_run_names_the_cheaper_method():
    for last, method in ((10, "chebyshev"), (1e10, "dense")):
        output = run(f"-mbl_initial 11011011011000 -mbl_times {last} -mbl_dry_run")
        assert f"Expected scheme: {method}" in output and "L = 14 (n = 3,003)" in output


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ("-mbl_times nan", "not a finite number"),
        ("-mbl_times log:0:10:5", "above 0"),
        ("-mbl_times 1 -mbl_initial 101 -mbl_L 4", "has 3 sites"),
        ("-mbl_times 1 -mbl_sz 1", "outside the sector"),
        slow("-mbl_times 1 -mbl_initial up", "use one of neel"),
        slow("-mbl_times 1e10 -mbl_L 22", "rounding alone"),
        slow("-mbl_times 1e10 -mbl_h 1000,1", "rounding alone"),
    ],
)
def test_bad_input_writes_nothing(options, phrase):
    refused(f"{options} -mbl_output a.h5", phrase)
    assert not list(Path().glob("*a.h5*"))


def test_a_file_of_quenches_in_format_3_opens_whole():
    quenches = load(ROOT / "tests/data/format-3-quenches.h5")
    assert len(quenches) == 2
    for quench in quenches:
        assert_quench_matches(quench, Oracle(quench.fields), "101010")


def test_the_exponents_error_holds_for_times_that_are_correlated():
    random, times, scores = np.random.default_rng(0), np.geomspace(1, 100, 15), []
    for _ in range(150):
        heights, tilts = random.normal(0, [[[0.15]], [[0.04]]], (2, 60, 1))
        curves = 0.6 * times**-0.2 * (1 + heights + tilts * np.log(times))
        profiles = {"imbalance": Profile(times, curves.mean(0), curves.std(0))}
        ensemble = Ensemble(
            Point(8, 1.0, None),
            1,
            np.empty((0, 60)),
            [],
            0,
            0,
            (),
            profiles,
            curves={"imbalance": curves},
        )
        beta, error = fit_decay(ensemble, None).beta
        scores.append(abs(beta - 0.2) / error)
    assert 0.58 < np.mean(np.array(scores) < 1) < 0.78


@pytest.mark.parametrize("window", [None, (1e5, 1e7)])
def test_no_exponent_is_fitted_on_the_finite_size_plateau(window):
    times, noise = np.geomspace(0.1, 1e7, 33), np.random.default_rng(0).normal(0, 0.02, (60, 33))
    curves = np.maximum(0.8 * (1 + times) ** -0.5, 0.04) * (1 + noise)
    profiles = {"imbalance": Profile(times, curves.mean(0), curves.std(0) / 60**0.5)}
    plain = Point(12, 1.0, None), 924, np.empty((0, 60)), [], 0, 0, (), profiles
    found = fit_decay(Ensemble(*plain, curves={"imbalance": curves}), window)
    if window:
        assert "finite-size" in found.status and np.isnan(found.beta.value)
    else:
        assert found.status == "ok" and found.beta.value == pytest.approx(0.5, abs=0.03)
