import csv
import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from launch import python, run, slow, wait_for
from scipy import optimize
from synthetic import write

from slepc_mbl import analyze
from slepc_mbl.analysis import averages, crossings, progress, summary
from slepc_mbl.analysis.averages import Ensemble
from slepc_mbl.analysis.crossings import find_crossings
from slepc_mbl.analysis.curves import Family
from slepc_mbl.analysis.findings import Findings
from slepc_mbl.campaign import Point
from slepc_mbl.model.disorder import draw_fields

SMALL = "-mbl_L 6 -eps_nev 4"
FIGURES = ("entropy", "gap_ratio", "twist", "twist_thermal", "twist_localized", "crossings")
FIGURES += (
    "entropy_per_site",
    "S_variance",
    "differences",
    "collapse",
    "delta_min",
    "r_distribution",
    "S_distribution",
)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(analyze, "write_figures", lambda *_: None)


def table(name):
    with open(f"analysis/{name}.csv") as stream:
        return list(csv.DictReader(stream))


def test_means_are_within_samples_first_and_errors_between_them(no_figures, capsys):
    values = [
        {"r": [0.1, 0.3], "S": [0, 0, 0, 4], "z2": [0, 0, 1, 1]},
        {"r": [np.nan, 0.6], "S": 3, "z2": 0.1},
        "it stalled",
        None,
    ]
    write("a.h5", f"{SMALL} -mbl_samples 4", lambda _, index: values[index])
    assert analyze.main(["a.h5"]) == 0
    (row,) = table("summary")
    expected = {"L": 6, "h": 3, "epsilon": 0.5, "samples": 2, "failed": 1, "pending": 1}
    expected |= {"r": 0.4, "r_err": 0.2, "S": 2, "S_err": 1, "z2": 0.3, "z2_err": 0.2}
    assert {name: float(row[name]) for name in expected} == pytest.approx(expected)
    output = capsys.readouterr().out
    for phrase in ("1 failed sample", "bias", "it stalled", "not been run", "degenerate"):
        assert phrase in output


def test_merging_counts_a_sample_once(no_figures):
    write("a.h5", f"{SMALL} -mbl_samples 3", lambda _, index: "stalled" if index == 1 else {})
    write("b.h5", f"{SMALL} -mbl_samples 2")
    write("c.h5", f"{SMALL} -mbl_samples 2 -mbl_seed 1")
    analyze.main(["a.h5", "b.h5", "c.h5", "./a.h5"])
    assert [(r["samples"], r["failed"], r["pending"]) for r in table("summary")] == [
        ("5", "0", "0")
    ]


def test_given_fields_are_told_apart_by_their_values(no_figures):
    for name, last in (("a", 4), ("b", 4), ("c", 5)):
        write(name, f"-eps_nev 4 -mbl_fields 1,2,3,{last}")
    analyze.main(["a", "b", "c"])
    assert table("summary")[0]["samples"] == "2"


def test_unrun_samples_of_given_fields_count_for_each_file(no_figures):
    Path("a").write_text("0.5 1 2 3\n0.6 1 2 3")
    Path("b").write_text("0.7 1 2 3\n0.8 1 2 3")
    write("a.h5", "-eps_nev 4 -mbl_fields_file a", lambda _, index: [{}, None][index])
    write("b.h5", "-eps_nev 4 -mbl_fields_file b", lambda _, index: [None, {}][index])
    analyze.main(["a.h5", "b.h5", "./b.h5"])
    assert [(row["samples"], row["pending"]) for row in table("summary")] == [("2", "2")]


def test_windows_of_different_widths_get_a_notice(no_figures, capsys):
    write("a.h5", SMALL)
    write("b.h5", f"{SMALL} -eps_nev 9 -mbl_seed 1")
    analyze.main(["a.h5", "b.h5"])
    assert "differ in -eps_nev (4, 9)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ("a.h5 other.h5", "delta is 1.0 in one and 2.0"),
        ("absent.h5", "can't be read"),
        ("failed.h5", "No sample has finished"),
        ("a.h5 --out a.h5", "Change --out"),
    ],
)
def test_bad_input_is_explained(capsys, arguments, phrase):
    write("a.h5", SMALL)
    write("other.h5", f"{SMALL} -mbl_delta 2")
    write("failed.h5", SMALL, lambda *_: "stalled")
    assert analyze.main(arguments.split()) == 2
    assert phrase in capsys.readouterr().err


def family(means, seed=0, noise=0.01):
    """`means(L, h)` gives r, S and z2."""
    random = np.random.default_rng(seed)
    return Family(
        [
            Ensemble(
                Point(L, h, 0.5),
                math.comb(L, L // 2),
                np.array(means(L, h))[:, None] * random.normal(1, noise, (3, 40)),
                *([], 0, 0),
            )
            for L in (12, 14, 16, 18)
            for h in np.arange(1, 7.1, 0.5).tolist()
        ]
    )


def drifting(L, h):
    """The curves for L − k and L + k cross at exactly h = 5 − 20/L."""
    rise = (L**2 * (h - 5) + 40 * L - 225 * (h - 5) - 600) / 2000
    return 0.45 - rise / 3, L * (0.4 - rise), 0.5 + rise + 0.002 * (h - 4) ** 3


def test_known_crossings_and_their_limit():
    found = find_crossings(family(drifting, noise=0.002))
    assert [c.L for c in found] == [13, 15, 17, math.inf, 14, 16, math.inf] * 3
    for crossing in found:
        value, error = crossing.estimate
        assert abs(value - (5 - 20 / crossing.L)) < 4 * error < (0.6 if crossing.L > 20 else 0.06)


PAPERS_GRID = [*np.arange(1, 31) / 5, 7, 8, 9, 10]


def sigmoid(L, h):
    """Shaped like |z|²: no cubic follows it, and the curves meet at a small angle."""
    return np.exp(-1.4 * (12 / L) ** 0.9 / h) / (
        1 + ((1.5 + 0.08 * L) / h) ** (4 * (L / 12) ** 0.7)
    )


def sigmoid_family(random, samples, lengths, grid=PAPERS_GRID, scatter=0.3):
    """The errors are those of `samples` samples, but come from 100, which resample quickly."""

    def ensemble(L, h):
        mean = sigmoid(L, h)
        deviation = scatter * math.sqrt(mean * (1 - mean) * min(1, 5 * mean) * 100 / samples)
        return Ensemble(Point(L, h, 0.5), 1, random.normal(mean, deviation, (3, 100)), [], 0, 0)

    return Family([ensemble(L, float(h)) for L in lengths for h in grid])


def true_crossing(short, long):
    return optimize.brentq(lambda h: sigmoid(long, h) - sigmoid(short, h), 2, 9)


@pytest.fixture
def twist_alone(monkeypatch):
    monkeypatch.setattr(averages, "_RESAMPLINGS", 120)
    monkeypatch.setattr(crossings, "CROSSING", ("z2",))


@pytest.mark.parametrize(
    ("samples", "window"), [(100, None), slow(10_000, None), slow(10_000, (0.2, 6))]
)
def test_error_bars_cover_the_truth_two_times_in_three(twist_alone, samples, window):
    random, truth, scores = np.random.default_rng(samples), true_crossing(12, 16), []
    for _ in range(100):
        found = find_crossings(sigmoid_family(random, samples, (12, 16)), window)[0]
        if found.status == "ok":
            scores.append(abs(found.estimate.value - truth) / found.estimate.error)
    assert len(scores) >= 85 and max(scores) < 4
    assert 0.56 < np.mean(np.array(scores) < 1) < 0.8  # 0.68, give or take 2.5 deviations


def test_curves_that_cross_several_times_are_named(twist_alone):
    found = find_crossings(family(lambda L, h: (0.5, 1, 1 + (L - 15) * math.sin(2 * h) / 30)))
    assert "more than once" in found[0].status


@pytest.mark.parametrize("grid", [(2, 3, 4.5, 6), range(1, 8)])
def test_a_coarse_grid_widens_the_error(twist_alone, grid):
    few = sigmoid_family(np.random.default_rng(0), 10**6, (12, 16), grid)
    value, error = find_crossings(few)[0].estimate
    assert abs(value - true_crossing(12, 16)) < 2 * error < 1


def test_rounding_is_no_error_bar(no_figures, capsys):
    write(
        "a.h5", f"{SMALL} -mbl_samples 20", lambda _, index: {"S": 1.522144258388 + 1e-15 * index}
    )
    analyze.main(["a.h5"])
    assert "1.5221" in capsys.readouterr().out.split() and float(table("summary")[0]["S_err"]) == 0


def test_every_task_of_a_farm_does_its_own_analysis(no_figures, monkeypatch, capsys):
    for name, value in (("SLURM_PROCID", "2"), ("SLURM_STEP_NUM_TASKS", "4"), ("HOME", Path.cwd())):
        monkeypatch.setenv(name, str(value))
    write("a.h5", SMALL)
    assert analyze.main(["~/a.h5", "--out=~/analysis"]) == 0
    assert "Written to" in capsys.readouterr().out and len(table("summary")) == 1


@pytest.mark.parametrize("gap", [0, 0.01])
def test_curves_that_do_not_cross_say_so(gap):
    found = find_crossings(family(lambda L, h: (0.5 + gap * L, L * (1 + gap * L), h + gap * L)))
    assert all(math.isnan(crossing.estimate.value) for crossing in found)
    assert all("no crossing" in c.status for c in found if math.inf > c.L)


def test_exponents():
    def means(L, h):
        return 0.5, 1, math.comb(L, L // 2) ** -0.9 if h < 4 else 1 - 2 * L**-0.8

    found = {(e.quantity, e.h): e.estimate for e in family(means, noise=0.001).exponents()}
    for key, exponent in ((("z2", 2), -0.9), (("1-z2", 6), -0.8)):
        assert abs(found[key].value - exponent) < 4 * found[key].error < 0.02


def test_local_exponents_follow_a_power_that_steepens():
    def means(L, _h):
        return 0.5, 1, math.exp(-0.03 * math.log(math.comb(L, L // 2)) ** 2)

    every = family(means, noise=0.001).exponents(local=True)
    found = [each for each in every if (each.quantity, each.h) == ("z2", 2)]
    assert [each.lengths for each in found] == [(12, 14), (14, 16), (16, 18)]
    for each in found:
        expected = -0.03 * sum(math.log(math.comb(L, L // 2)) for L in each.lengths)
        assert abs(each.estimate.value - expected) < 4 * each.estimate.error < 0.002


@pytest.mark.slow
def test_command_writes_everything_without_petsc_or_mpi():
    def values(point, index):
        return dict(
            zip(("r", "S", "z2"), np.array(drifting(*point[:2])) + 1e-3 * index, strict=True)
        )

    write("a.h5", "-eps_nev 4 -mbl_L 12:16:2 -mbl_h 2:6:1 -mbl_samples 3", values)
    blocked = "import sys, runpy; sys.modules.update(petsc4py=None, slepc4py=None, mpi4py=None)"
    output = python(
        [
            "-c",
            f"{blocked}; runpy.run_module('slepc_mbl.analyze', run_name='__main__')",
            "a.h5",
            "--plain",
        ]
    )
    assert "h_c1(L=13)" in output
    assert float(table("crossings")[0]["h_c"]) == pytest.approx(5 - 20 / 13, abs=0.005)
    for name in FIGURES:
        assert Path(f"analysis/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"analysis/{name}.pdf").read_bytes().startswith(b"%PDF")


def test_a_figure_that_a_fork_cannot_write_gets_the_usual_error():
    write("a.h5", "-eps_nev 4 -mbl_L 12 -mbl_h 2,3 -mbl_samples 3", lambda *_: {})
    Path("analysis/gap_ratio.png").mkdir(parents=True)  # the second figure
    output = python(["-m", "slepc_mbl.analyze", "a.h5"], status=2)
    assert "analysis can't be written" in output and "Traceback" not in output


def test_crossings_may_run_either_way():
    mirrored = family(lambda L, h: drifting(L, 8 - h), noise=0.002)
    for crossing in find_crossings(mirrored)[:3]:
        value, error = crossing.estimate
        assert abs(value - (3 + 20 / crossing.L)) < 4 * error < 0.06


def test_a_weak_crossing_is_marginal_and_stays_out_of_the_limit_and_the_printout():
    def ensemble(L, h):
        """Beyond h = 4, neighbouring lengths differ by 1.25 errors at each of four points."""
        mean = L / 2 * (h - 4 if h < 4 else 1.25 * math.sqrt(2 / 399))
        return Ensemble(Point(L, h, 0.5), 1, mean + np.tile([1.0, -1], (3, 200)), [], 0, 0)

    strengths = [3.2, 3.4, 3.6, 3.8, 4.2, 4.4, 4.6, 4.8]
    found = Findings.of(Family([ensemble(L, h) for L in (12, 14, 16) for h in strengths]), None)
    first, second, limit, wider, _ = found.crossings[:5]
    assert (first.status, second.status, wider.status) == ("marginal", "marginal", "ok")
    assert first.significance == pytest.approx(2.5, abs=0.02) and "needs" in limit.status
    lines = summary.crossing_lines(found)
    assert "marginal" in lines[1] and "+-" not in lines[1] and "+-" in lines[4]


def test_reused_fields_are_noticed_whatever_their_rounding_order_and_number():
    random = np.random.default_rng(0)
    shapes, own = random.uniform(-1, 1, (300, 10)), random.normal(size=300)
    rows = {1.0: np.arange(200), 2.0: np.arange(300), 3.0: random.permutation(300)[:250]}

    def ensemble(h, fields, values):
        return Ensemble(Point(10, h, 0.5), 1, np.tile(values, (3, 1)), [], 0, 0, fields=fields)

    reusing = [ensemble(h, (h * shapes[some]).round(3), own[some]) for h, some in rows.items()]
    apart = [
        ensemble(h, np.array([draw_fields(0, 10, h, "quasiperiodic", i) for i in range(300)]), own)
        for h in (4.0, 5.0)
    ]
    assert Family(reusing).reuses_fields and not Family(apart).reuses_fields
    curve = Family(reusing + apart).against_h("r")[10]
    expected = np.eye(5)
    for (i, a), (j, b) in itertools.permutations(enumerate(rows.values()), 2):
        expected[i, j] = len(np.intersect1d(a, b)) / math.sqrt(len(a) * len(b))
    correlation = curve.covariance() / np.outer(curve.error, curve.error)
    np.testing.assert_allclose(correlation, expected, atol=0.07)


def test_a_wide_window_and_a_zero_field_get_notices(no_figures, capsys):
    output = run("-mbl_solver chebyshev -mbl_L 8,10 -mbl_h 0 -eps_nev 20 -mbl_output a.h5")
    analyze.main(["a.h5"])
    for text in (output, capsys.readouterr().out):
        assert "-eps_nev 20 takes a large share of the spectrum: 29% at L = 8. " in text
        assert text.count("mixes their sectors") == 1
    analyze.main([write("b.h5", "-mbl_L 10 -eps_nev 20")])
    assert "Note" not in capsys.readouterr().out


def test_tables_come_before_the_figures_and_long_steps_show_progress(monkeypatch, capsys):
    said = []

    def slow_figures(_folder, _findings, track):
        for _ in track("Drawing figure", "ab"):
            wait_for(lambda: said.append(capsys.readouterr()) or "Drawing" in said[-1].err)

    monkeypatch.setattr(analyze, "write_figures", slow_figures)
    monkeypatch.setattr(progress, "_FIRST_SECONDS", 0.01)
    monkeypatch.setattr(progress, "_SECONDS", 0.01)
    assert analyze.main([write("a.h5", SMALL)]) == 0
    assert "Collapse" in said[0].out and "Drawing figure" in said[-1].err
