"""All that the analysis averages, beside the oracle's values for the same samples."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
from launch import run
from oracle import Oracle
from scipy import special
from synthetic import write

import slepc_mbl
from slepc_mbl import analyze
from slepc_mbl.analysis import quantities

NEV = 6


def by_oracle(sample, boundary):
    """The values within one sample."""
    oracle, L = Oracle(sample.fields, boundary), sample.L
    energies, vectors = oracle.nearest(NEV, sample.epsilon)
    pairs = [(0, L - 1)] if boundary == "open" else [(j, (j + L // 2) % L) for j in range(L)]
    chances, sz = vectors**2, oracle.magnetization(vectors)
    elements = (vectors[1:] * vectors[:-1]) @ oracle.spins
    return {
        "delta_min": 0.5 - np.abs(sz).max(axis=1),
        "participation_1": special.entr(chances).sum(axis=1),
        "participation_2": -np.log((chances**2).sum(axis=1)),
        "participation_3": -np.log((chances**3).sum(axis=1)) / 2,
        "kl_divergence": (chances[:-1] * np.log(chances[:-1] / chances[1:])).sum(axis=1),
        "number_entropy": list(map(oracle.number_entropy, vectors)),
        "zz_correlation": [
            abs(chances @ (oracle.spins[:, i] * oracle.spins[:, j]) - sz[:, i] * sz[:, j])
            for i, j in pairs
        ],
        "xx_correlation": [abs(oracle.transverse(v, *pair)) for v in vectors for pair in pairs],
        "mutual_information": [oracle.mutual_information(v, *p) for v in vectors for p in pairs],
        "G": np.log(np.abs(elements) / np.diff(energies)[:, None]),
    }


@pytest.mark.parametrize(("boundary", "L"), [("periodic", 7), ("open", 6)])
def test_averages_match_the_oracle(boundary, L):
    options = f"-mbl_L {L} -mbl_boundary {boundary} -mbl_h 2 -eps_nev {NEV} -mbl_solver chebyshev"
    run(f"{options} -mbl_samples 4 -mbl_observables all -mbl_output a.h5")
    (row,), samples = slepc_mbl.averages("a.h5"), slepc_mbl.load("a.h5")
    within = [by_oracle(sample, boundary) for sample in samples]
    for name in within[0]:
        means = [np.mean(each[name]) for each in within]
        assert (row[name], row[f"{name}_err"]) == pytest.approx(
            (np.mean(means), np.std(means, ddof=1) / 2)
        )
    for name in ("delta_min", "zz_correlation", "xx_correlation", "mutual_information"):
        logs = [np.log(each[name]).mean() for each in within]
        typical, error = row[f"{name}_typical"], row[f"{name}_typical_err"]
        assert (np.log(typical), error / typical) == pytest.approx(
            (np.mean(logs), np.std(logs, ddof=1) / 2)
        )
    for name, dataset, top in (("r", "gap_ratios", 1), ("S", "entropy", L // 2 * math.log(2))):
        each = [np.histogram(getattr(s, dataset), 25, (0, top), density=True)[0] for s in samples]
        x, density, error = row[f"{name}_distribution"]
        assert x[0] + x[-1] == pytest.approx(top)
        np.testing.assert_allclose(
            [density, error], [np.mean(each, 0), np.std(each, 0, ddof=1) / 2], atol=1e-12
        )
    between = np.var([each.entropy.mean() for each in samples])
    assert row["S_variance"] == pytest.approx(np.var([s.entropy for s in samples]) + between / 3)
    assert row["entropy_profile"].value[L // 2 - 1] == pytest.approx(row["S"])


@pytest.mark.slow
def test_every_quantity_gets_its_figure_and_several_energies_get_a_map():
    options = "-mbl_L 6,7 -mbl_h 1,4 -mbl_epsilon 0.3,0.5 -eps_nev all"
    run(f"{options} -mbl_samples 3 -mbl_observables all -mbl_output a.h5")
    assert analyze.main(["a.h5"]) == 0
    with open("analysis/averages.csv") as stream:
        assert {row["quantity"] for row in csv.DictReader(stream)} > set(quantities.SCALARS)
    further = (name for name in [*quantities.SCALARS][3:] if "typical" not in name)
    names = [f"{name}_epsilon=0.3" for name in (*further, *quantities.PROFILES)]
    for name in (*names, "map_L=6", "map_L=7"):
        assert Path(f"analysis/{name}.png").read_bytes().startswith(b"\x89PNG")


def test_a_new_quantity_is_one_function(monkeypatch):
    monkeypatch.setitem(quantities.SCALARS, "width", None)  # so that it is gone afterwards
    quantities.scalar("width", "W")(lambda energies, L: np.ptp(energies, axis=1) / L)
    assert slepc_mbl.averages(write("a.h5", "-mbl_L 6 -eps_nev 4"))["width"].tolist() == [0.5]


def test_files_may_differ_in_their_extras():
    write("a.h5", "-mbl_L 6 -eps_nev 4 -mbl_samples 5")
    line = "-mbl_L 6 -eps_nev 4 -mbl_samples 2 -mbl_observables number_entropy"
    write("b.h5", line, lambda _, index: {"observables": {"number_entropy": np.full(4, index)}})
    (row,) = slepc_mbl.averages([Path("a.h5"), "b.h5"])
    assert (row["samples"], row["number_entropy"], row["number_entropy_err"]) == (5, 0.5, 0.5)


def test_a_script_is_warned_as_the_command_is():
    frozen = {"magnetization": np.full((4, 6), 0.5 - 1e-9), "residuals": np.full(4, 1e-5)}
    write("a.h5", "-mbl_L 6 -eps_nev 4 -mbl_samples 2", lambda _, index: [frozen, "stalled"][index])
    with pytest.warns(UserWarning) as caught:
        slepc_mbl.averages("a.h5")
    failed, _, blurred = (str(each.message) for each in caught)
    assert "1 failed sample" in failed and "delta_min_typical is as small" in blurred
    with pytest.raises(ValueError, match="no files"):
        slepc_mbl.averages([])
