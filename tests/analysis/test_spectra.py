"""Whole spectra, beside random matrices."""

import csv
from pathlib import Path

import numpy as np
import pytest
from launch import run
from oracle import CircuitOracle, assert_matches_oracle, assert_quench_matches

from slepc_mbl import analyze, averages, load
from slepc_mbl.analysis.merging import merge
from slepc_mbl.analysis.spectra import GOE, GUE, random_matrices

pytestmark = pytest.mark.petsc
FLUX = """
from random_terms import flux_ring
def ring(L, h, random):
    return flux_ring(L, 1.57, h, random.integers(10**9))
"""


def references():
    return [each.name for each in random_matrices(merge([load("a.h5")]))]


@pytest.mark.slow
def test_the_form_factor_is_a_ramp_for_a_thermal_chain_and_flat_for_a_localized_one():
    run("-mbl_L 12 -mbl_j2 1 -mbl_h 1.5,15 -mbl_samples 40 -mbl_levels_only -mbl_output a.h5")
    thermal, localized = averages("a.h5")
    tau, ramp, _ = thermal["form_factor"]
    for low, high in ((0.1, 0.3), (0.3, 1)):
        inside = (low < tau) & (tau < high)
        goe = 2 * tau[inside] - tau[inside] * np.log(1 + 2 * tau[inside])
        assert np.mean(ramp[inside] / goe) == pytest.approx(1, abs=0.12)
        assert localized["form_factor"][1][inside].mean() == pytest.approx(1, abs=0.15)
    assert thermal["thouless_tau"] < 0.1 and localized["thouless_tau"] > 0.4
    assert analyze.main(["a.h5"]) == 0 and Path("analysis/form_factor.png").exists()
    assert references() == ["GOE"]


def test_a_thermal_ring_with_a_flux_has_the_r_of_the_gue():
    Path("mine.py").write_text(FLUX)
    run("-mbl_model mine.py:ring -mbl_L 11 -mbl_h 1 -mbl_samples 15 -eps_nev 200 -mbl_output a.h5")
    assert averages("a.h5")["r"] == pytest.approx(0.60, abs=0.015) and references() == ["GUE"]


def test_the_kicked_ising_models_r_falls_from_the_coes_to_poissons():
    options = "-mbl_model kicked_ising -mbl_L 8 -mbl_h 1.5,6 -mbl_output a.h5"
    run(f"{options} -mbl_samples 30 -mbl_levels_only")
    assert averages("a.h5")["r"] == pytest.approx([0.53, 0.39], abs=0.012)
    assert references() == ["COE"]


def kicked_oracle(sample, W):
    L, sites = sample.L, range(sample.L)
    gates = [("ZZ", [j, (j + 1) % L], 1 / W) for j in sites]
    gates += [("Z", [j], -sample.fields[j] / 2) for j in sites] + [("X", [j], 1 / W) for j in sites]
    return CircuitOracle(L, gates)


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_an_ensemble_of_circuits_is_stored_resumed_and_analysed(ranks):
    options = (
        "-mbl_model kicked_ising -mbl_L 6,10 -mbl_h 2 -eps_nev 6 -eps_target 3 -mbl_output a.h5"
    )
    run(f"{options} -mbl_ranks_per_sample {ranks}", ranks)
    assert "2 of 4" in run(f"{options} -mbl_samples 2", ranks)
    for sample in load("a.h5"):
        assert_matches_oracle(sample, kicked_oracle(sample, 2), 6, 3.0)
    run("-mbl_model kicked_ising -mbl_L 6 -mbl_h 2 -mbl_times log:1:100:9 -mbl_output q.h5", ranks)
    (quench,) = load("q.h5")
    assert quench.times.tolist() == [1, 2, 3, 6, 10, 18, 32, 56, 100]
    assert_quench_matches(quench, CircuitOracle(6, quench.terms), quench.initial)
    if ranks > 1:
        assert analyze.main(["a.h5"]) == analyze.main(["q.h5"]) == 0
        with open("analysis/quenches.csv") as table:
            assert {row["t"] for row in csv.DictReader(table)} >= {"1.0", "100.0"}


@pytest.mark.parametrize("kind", [GOE, GUE])
def test_each_surmise_is_a_distribution_with_about_its_mean(kind):
    r = np.arange(0.0005, 1, 0.001)
    assert kind.surmise(r).mean() == pytest.approx(1, abs=1e-4)
    assert (r * kind.surmise(r)).mean() == pytest.approx(kind.mean_ratio, abs=0.006)
