"""Models from functions, through the command, the file and the analysis."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import ROOT, options_file, refused, run, slow
from oracle import TermsOracle, assert_matches_oracle

import slepc_mbl
from slepc_mbl import analyze, load

pytestmark = pytest.mark.petsc
SMALL = "-eps_nev 4 -mbl_solver chebyshev -mbl_output a.h5"
XYZ = (ROOT / "docs" / "xyz.py").read_text()


@pytest.mark.parametrize(
    ("options", "sector", "ranks"),
    [
        (f"{options_file('fast.opts')} -mbl_model sun -mbl_h 0.8 -mbl_L 10", None, 3),
        (f"{options_file('direct.opts')} -mbl_model ising -mbl_boundary open -mbl_L 8", None, 1),
        slow(f"-mbl_model {ROOT}/docs/xyz.py:xyz -mbl_parity odd -mbl_L 8", "odd", 2),
    ],
)
def test_stored_terms_give_the_stored_results(options, sector, ranks):
    run(f"{options} -eps_nev 4 -mbl_samples 2 -mbl_observables all -mbl_output a.h5", ranks)
    first, second = load("a.h5")
    assert first.terms != second.terms
    for sample in (first, second):
        assert_matches_oracle(sample, TermsOracle(sample.L, sample.terms, sector), 4)
    (row,) = slepc_mbl.averages("a.h5")
    assert (
        np.isnan(row["S_controlled"]) and np.isfinite([row["S"], row["mutual_information"]]).all()
    )


def test_a_run_resumes_only_with_the_same_terms_and_no_reader_runs_the_function(capsys):
    growing = XYZ.replace("return terms", "return terms + [('ZZ', [0, 2], h)] * (h > 4)")
    Path("mine.py").write_text(growing + "\nopen('ran', 'w')")
    run(f"-mbl_model mine.py:xyz -mbl_L 6 -mbl_samples 2 {SMALL}")
    before = load("a.h5")[:]
    output = run(f"-mbl_model mine.xyz -mbl_L 6,7 -mbl_h 3,5 -mbl_samples 2 {SMALL}")
    assert "2 of 8 samples are already there" in output
    np.testing.assert_equal(list(map(vars, load("a.h5")[:2])), list(map(vars, before)))

    Path("mine.py").write_text(growing.replace("h > 4", "h > 5"))
    refused(f"-mbl_model mine.py:xyz -mbl_L 6 -mbl_h 5 {SMALL}", "other terms for sample 0")
    Path("mine.py").write_text(growing.replace("h > 4", "True"))
    refused(f"-mbl_model mine.py:xyz -mbl_L 8 {SMALL}", "whose terms were not those")
    run(f"-mbl_model mine.py:xyz -mbl_L 8 {SMALL} -mbl_output b.h5")
    Path("ran").unlink()
    Path("mine.py").write_text("open('ran', 'w')")
    assert analyze.main(["a.h5", "b.h5"]) == 2 and "different models" in capsys.readouterr().err
    assert len(slepc_mbl.averages("a.h5")) == 4 and not Path("ran").exists()
    with h5py.File("a.h5", "r+") as file:
        file["points/L=6,h=3.0,epsilon=0.5/terms"][0] = b"[]"
    with pytest.raises(ValueError, match="checksum"):
        load("a.h5")[0]


def test_the_sector_is_one_that_every_sample_keeps():
    Path("mine.py").write_text(XYZ.replace("0.7", "0.5 + (h > 4)"))
    output = run(f"-mbl_model mine.py:xyz -mbl_L 6 -mbl_h 3,5 -mbl_delta 2 {SMALL}")
    assert "even parity" in output and "r mixes" in output and "delta is ignored" in output
    for sample in load("a.h5"):
        assert_matches_oracle(sample, TermsOracle(6, sample.terms, "even"), 4)


@pytest.mark.parametrize(
    ("body", "options", "phrases", "ranks"),
    [
        ("return [('X', [L * (random.random() < 0.1)], h)]", "", ["no site 6"], 3),
        ("return [('X', [0], np.ones(2)[L])]", "", ["mine.py, line 3", "IndexError"], 1),
        ("return [('X', [0], np.random.rand())]", "", ["third argument"], 1),
        slow("return [(", "", ["mine.py, line 3", "SyntaxError"], 1),
        slow("return [('Y', [0], 1)]", "-mbl_solver sinvert", ["complex"], 2),
        slow("pass", "", ["must be a list"], 1),
        slow("return [('X', [0], 1)]", "-mbl_sz 0", ["no sector"], 1),
        slow("pass", "-mbl_model mine.py:other", ["can't be loaded", "other"], 2),
        slow("pass", "-mbl_model absent.py:model", ["can't be loaded", "No such file"], 1),
        slow("pass", "-mbl_model math.sin", ["function of (L, h, random)"], 1),
        slow("pass", "-mbl_model isign", ["use one of xxz, ising, sun"], 1),
        slow("pass", "-mbl_fields 1,2,3", ["is for -mbl_model xxz"], 1),
    ],
)
def test_a_bad_function_is_refused_before_anything_is_written(body, options, phrases, ranks):
    Path("mine.py").write_text(f"import numpy as np\ndef model(L, h, random):\n    {body}\n")
    line = f"-mbl_model mine.py:model -mbl_L 6 -mbl_samples 40 {SMALL} {options}"
    refused(line, *phrases, ranks=ranks)
    assert not list(Path().glob("*a.h5*"))


def test_format_3_opens_whole_and_a_built_in_model_draws_the_same_under_this_numpy():
    shutil.copy(ROOT / "tests" / "data" / "format-3.h5", "a.h5")
    for sample in load("a.h5"):
        assert_matches_oracle(sample, TermsOracle(sample.L, sample.terms), 4)
    output = run(f"-mbl_model sun -mbl_L 5 -mbl_h 0.8 -mbl_samples 3 {SMALL}")
    assert "2 of 3 samples are already there" in output and len(load("a.h5")) == 3
