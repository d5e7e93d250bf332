"""Other bonds than the uniform chain's, from the options to the analysis."""

import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import ROOT, options_file, run, slow
from mpi4py import MPI
from oracle import Oracle, assert_matches_oracle, assert_nearest_levels
from strategies import disordered, with_random_bonds
from synthetic import open_writer, write

import slepc_mbl
from slepc_mbl import Chain, analyze, load, solve
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.model.matrix_statistics import statistics_of
from slepc_mbl.operators.spins import operator_of
from slepc_mbl.options.bonds_file import read_bonds
from slepc_mbl.options.settings import settings_from
from slepc_mbl.options.sources import gather_options
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.solvers.problem import Problem

RING = [(j, (j + 1) % 6, 1, 0.3) for j in range(6)]


def settings(line):
    return settings_from(gather_options(shlex.split(line), {}))


@pytest.mark.petsc
@pytest.mark.parametrize("kind", ["shell", "aij"])
@given(seed=st.integers(0, 999), L=st.integers(2, 9), flipped=st.integers(0, 1))
def test_matrix_and_outline_match_oracle(petsc_options, kind, seed, L, flipped):
    petsc_options(f"-mbl_mat_type {kind}")
    chain, oracle = with_random_bonds(L, seed, sz=L % 2 / 2 - flipped, bipartite=seed % 2)
    dense, matrix = oracle.matrix(), slepc_mbl.hamiltonian(chain)
    x, y = matrix.createVecs()
    x.setRandom()
    matrix.mult(x, y)
    np.testing.assert_allclose(y.array, dense @ x.array, atol=1e-12)
    assert matrix.norm(3) == pytest.approx(np.linalg.norm(dense, np.inf))
    assert matrix.norm() == pytest.approx(np.linalg.norm(dense))
    hopping = dense - np.diag(np.diag(dense))
    problem = Problem(operator_of(chain, MPI.COMM_SELF), Request(), CPU, Meter())
    for statistics in (statistics_of(chain), problem.statistics):
        assert statistics.mean == pytest.approx(np.diag(dense).mean(), abs=1e-12)
        assert statistics.hopping_variance == pytest.approx((hopping**2).sum() / len(dense))
        assert statistics.bipartite or not seed % 2
    assert statistics.hopping_norm >= np.linalg.norm(hopping, 2) - 1e-12


@pytest.mark.petsc
@pytest.mark.parametrize(("solver", "L"), [("sinvert", 10), ("chebyshev", 12)])
def test_solvers_match_oracle_and_return_vectors(solver, L):
    chain, oracle = with_random_bonds(L)
    sample = solve(chain, 6, 0.4, solver, vectors=True)
    assert_matches_oracle(sample, oracle, 6, 0.4)
    assert sample.method == solver and sample.basis.tolist() == oracle.states.tolist()
    overlaps = (sample.vectors * oracle.nearest(6, 0.4)[1]).sum(axis=1)
    np.testing.assert_allclose(np.abs(overlaps), 1)


def test_option_for_vectors(petsc_options):
    assert solve(disordered(4), 2).vectors is None
    petsc_options("-mbl_save_vectors")
    assert solve(disordered(4), 2).vectors.shape == (2, 6)


def test_spins_that_never_flip():
    fields, bonds = np.random.default_rng(0).normal(size=12), [(j, 11, 0, j) for j in range(11)]
    with pytest.warns(UserWarning, match="12 separate pieces"):
        sample = solve(Chain(fields, couplings=bonds), 5)
    assert_matches_oracle(sample, Oracle(fields, couplings=bonds), 5)


@pytest.mark.parametrize(
    ("couplings", "boundary"),
    [
        (RING[::-1], "periodic"),
        ([(j, i, 1) for i, j, *_ in RING[:-1]], "open"),
        (
            [(i, j, share) for i, j, *_ in RING for share in (0.7, 0.2, 0.1)] + [(0, 2, 0)],
            "periodic",
        ),
    ],
)
def test_uniform_chain_stays_matrix_free_however_it_is_given(couplings, boundary):
    chain = Chain(np.arange(6), "open", 0.3, couplings=couplings)
    assert (chain.boundary, chain.delta) == (boundary, pytest.approx(0.3))
    assert "matrix-free" in operator_of(chain, MPI.COMM_SELF).description


def test_uniform_chain_in_a_file_is_the_same_ensemble():
    np.savetxt("b.txt", RING)
    plain = settings("-mbl_L 6 -mbl_delta 0.3 -mbl_j2 0").campaign
    assert settings("-mbl_bonds_file b.txt").campaign == plain


def test_samples_share_their_pattern():
    campaign = settings("-mbl_L 8 -mbl_j2 0.5 -mbl_bond_disorder 0.3").campaign
    chains = [campaign.model(campaign.points[0], index) for index in (0, 1)]
    first, second = (operator_of(chain, MPI.COMM_SELF) for chain in chains)
    assert first.structure is second.structure and not np.any(first.values == second.values)


def test_bond_disorder_is_uniform_and_leaves_the_fields():
    plain, disorder = (settings(f"-mbl_delta 2 -mbl_bond_disorder {b}").campaign for b in (0, 0.4))
    chains = [disorder.model(plain.points[0], index) for index in range(200)]
    assert chains[7].fields.tolist() == plain.model(plain.points[0], 7).fields.tolist()
    flips, ising = np.vstack([chain.couplings for chain in chains]).T[2:]
    np.testing.assert_allclose(ising, 2 * flips)
    np.testing.assert_allclose(np.sort(flips), np.linspace(0.6, 1.4, len(flips)), atol=0.03)
    assert abs(np.corrcoef(flips, np.ravel([chain.fields for chain in chains]))[0, 1]) < 0.08


@pytest.mark.parametrize(
    ("couplings", "phrase"),
    [
        ([(0, 4, 1)], "no site 4"),
        ([(0, 0.5, 1)], "no site 0.5"),
        ([(0, 1, 1), (2, 2, 1)], r"couplings\[1\].*itself"),
        ([(0, 1)], "J_xy, J_z"),
        ([(0, 1, 1j)], "real"),
        ([(0, 1, np.nan)], "finite"),
        (3, "list"),
    ],
)
def test_bad_couplings_are_refused(couplings, phrase):
    with pytest.raises(ValueError, match=phrase):
        Chain(np.zeros(4), couplings=couplings)


def test_separate_pieces_get_a_notice():
    Path("b.txt").write_text("1 2 1 1\n3 4 1 1\n2 3 0 1")
    (notice,) = settings("-mbl_bonds_file b.txt").notices
    assert "2 separate pieces" in notice


def ladder(rungs):
    legs = [(j, j + 2, 1, 1) for j in range(2 * rungs - 2)]
    return legs + [(j, j + 1, 1, 1) for j in range(0, 2 * rungs, 2)]


def test_shipped_lattices():
    places = [(x, y) for y in range(4) for x in range(3)]
    square = [
        (i, j, 1, 1)
        for j, b in enumerate(places)
        for i, a in enumerate(places[:j])
        if abs(a[0] - b[0]) + abs(a[1] - b[1]) == 1
    ]
    for name, bonds in (("ladder", ladder(6)), ("square", square)):
        assert read_bonds(str(ROOT / f"options/{name}.bonds"), 1, None)[0] == tuple(sorted(bonds))


@pytest.mark.petsc
@pytest.mark.parametrize(("method", "ranks"), [("ensemble", 3), slow("direct", 1), slow("cpu", 2)])
def test_frustrated_ensemble_resumes_and_records_its_bonds(method, ranks):
    L = 12 if method == "ensemble" else 8
    options = f"{options_file(method + '.opts')} -mbl_L {L} -eps_nev 4 -mbl_output a.h5"
    options += " -mbl_delta 0.55 -mbl_j2 0.8 -mbl_bond_disorder 0.2 -mbl_target mean"
    run(f"{options} -mbl_observables all", ranks)
    assert "1 of 2 samples" in run(f"{options} -mbl_observables all -mbl_samples 2")
    clean = {(j, (j + d) % L): J for j in range(L) for d, J in ((1, 1), (2, 0.8))}
    with h5py.File("a.h5") as file:
        recorded = file[f"bonds/L={L}"][:]
    expected = sorted((*sorted(pair), J, 0.55 * J) for pair, J in clean.items())
    np.testing.assert_allclose(recorded, expected)
    samples = load("a.h5")
    for sample in samples:
        assert 0 < np.abs(sample.couplings[:, 2:] / recorded[:, 2:] - 1).max() < 0.2
        oracle = Oracle(sample.fields, couplings=sample.couplings)
        mean = oracle.sparse.diagonal().mean()
        assert sample.target == pytest.approx(mean)
        assert_nearest_levels(sample.energies, oracle.levels(), mean, 4)
    assert len(samples) == 2 and samples[0].couplings[0, 2] != samples[1].couplings[0, 2]


def test_dry_run_of_a_bonds_file():
    output = run(f"-mbl_bonds_file {ROOT / 'options/ladder.bonds'} -mbl_dry_run")
    assert "16 bond(s) on L = 12 sites, counted from 1" in output and "n = 924" in output


@pytest.mark.parametrize(
    ("first", "second", "mixed"),
    [
        ("-mbl_L 6", "-mbl_L 6 -mbl_j2 0.5", True),
        ("-mbl_L 6 -mbl_j2 0.5", "-mbl_L 6 -mbl_j2 0.5 -mbl_delta2 0", True),
        ("-mbl_L 6", "-mbl_L 6 -mbl_bond_disorder 0.1", True),
        ("-mbl_L 8", "-mbl_bonds_file 3.txt", True),
        ("-mbl_bonds_file 3.txt", "-mbl_bonds_file 3.txt -mbl_delta 2", True),
        ("-mbl_bonds_file 3.txt", f"-mbl_bonds_file {ROOT / 'options/square.bonds'}", True),
        ("-mbl_bonds_file 3.txt", "-mbl_bonds_file 4.txt", False),
    ],
)
def test_models_are_never_mixed(monkeypatch, capsys, first, second, mixed):
    monkeypatch.setattr(analyze, "write_figures", lambda *_: None)
    for rungs in (3, 4):
        np.savetxt(f"{rungs}.txt", np.array(ladder(rungs))[:, :3])
    for name, options in (("a.h5", first), ("b.h5", second)):
        write(name, f"{options} -eps_nev 4 -mbl_target mean")
    assert analyze.main(["a.h5", "b.h5"]) == 2 * mixed
    assert ("different models" in capsys.readouterr().err) == mixed
    with pytest.raises(ValueError, match="different ensemble"):
        open_writer("a.h5", f"{second} -eps_nev 4")


def test_format_1_merges_with_a_new_file(monkeypatch, capsys):
    monkeypatch.setattr(analyze, "write_figures", lambda *_: None)
    shutil.copy(ROOT / "tests/data/format-1.h5", "old.h5")
    write("new.h5", "-mbl_L 6 -mbl_h 2 -eps_nev 4 -mbl_seed 1")
    assert analyze.main(["old.h5", "new.h5"]) == 0
    assert capsys.readouterr().out.splitlines()[1].split()[:4] == ["6", "2.0", "0.5", "3"]
