import re

import numpy as np
import pytest
from launch import ROOT, on_ranks, options_file, python, run, slow
from oracle import Oracle, assert_matches_oracle
from petsc4py import PETSc

import slepc_mbl

pytestmark = pytest.mark.petsc


@pytest.mark.parametrize("solver", [slow("sinvert"), slow("chebyshev")])
def test_hard_cases_on_three_ranks(solver):
    assert "11 cases hold" in on_ranks("hard_cases.py", 3, solver)


@pytest.mark.parametrize("ranks", [slow(2), 3, slow(4), slow(6)])
def test_spread_sample_matches_oracle(ranks):
    assert "all agree" in on_ranks("distribution.py", ranks)


@pytest.mark.parametrize("ranks", [1, 3])
def test_main_job_and_what_petsc_shows_of_it(ranks):
    views = "-eps_view -eps_monitor -log_view"
    output = run(f"-mbl_L 10 -eps_nev 6 {options_file('cpu.opts')} {views} -mbl_output a.h5", ranks)
    (sample,) = slepc_mbl.load("a.h5")
    assert_matches_oracle(sample, Oracle(sample.fields), 6)
    events = ["MBLMinres"] if ranks == 1 else ["MBLMatMult", "MBLRowNormPC"]
    for phrase in ("matrix-free XXZ", "row-norm", "EPS nconv", *events):
        assert phrase in output
    assert f"{sample.energies[0]:.12f}" in output
    assert "was not used" not in output and "Option left" not in output
    assert "Warning" not in output and f"on {ranks} rank(s) each" in output


def test_direct_solver_over_ranks():
    has_mumps = PETSc.Sys.hasExternalPackage("mumps")
    options = f"{options_file('direct.opts')} -mbl_L 10 -eps_nev 9 -eps_view -mbl_output a.h5"
    output = run(options, ranks=2, status=0 if has_mumps else 2)
    if has_mumps:
        (sample,) = slepc_mbl.load("a.h5")
        assert_matches_oracle(sample, Oracle(sample.fields), 9)
    assert ("type: mumps" if has_mumps else "-mbl_ranks_per_sample 1") in output


@pytest.mark.parametrize("ranks", [1, 2])
def test_example(ranks):
    output = python([ROOT / "docs" / "example.py"], ranks)
    oracle = Oracle(np.random.default_rng(1).uniform(-3, 3, size=10))
    entropy, _, level = map(float, re.findall(r"= (\S+)", output))
    assert entropy == pytest.approx(np.mean([oracle.entropy(v) for v in oracle.nearest(5)[1]]))
    assert level == pytest.approx(oracle.nearest(1)[0][0], abs=1e-7)


@pytest.mark.slow
def test_mpi_without_shared_windows_falls_back_to_messages():
    options = f"{options_file('fast.opts')} -mbl_L 12 -eps_nev 6 -mbl_output a.h5"
    run(options, ranks=3, env={"OMPI_MCA_osc": "ucx"})
    (sample,) = slepc_mbl.load("a.h5")
    assert_matches_oracle(sample, Oracle(sample.fields), 6)
