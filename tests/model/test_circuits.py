"""Circuits in a script: their conventions, and the hard cases."""

import numpy as np
import pytest
from circuit_sweep import assert_true_pairs, check_problem
from hypothesis import given
from hypothesis import strategies as st
from launch import slow
from oracle import CircuitOracle, assert_quench_matches
from own_physics import iterating
from random_circuits import CNOT, KINDS, kicked, random_circuit

from slepc_mbl import Circuit, evolve, hamiltonian, solve

pytestmark = [pytest.mark.petsc, pytest.mark.filterwarnings("ignore::UserWarning")]
X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


@given(st.sampled_from([*KINDS]), st.integers(3, 7), st.integers(0, 99))
def test_periods_match_the_oracle(kind, L, seed):
    circuit, oracle = random_circuit(L, kind, seed)
    real, imaginary = np.random.default_rng(seed).normal(size=(2, circuit.dimension))
    start = (real + 1j * imaginary) / np.linalg.norm([real, imaginary])
    quench = evolve(circuit, [1, -2, 5], start, vectors=True)
    assert_quench_matches(quench, oracle, start)
    wrong = np.linalg.norm(quench.vectors - oracle.evolved(start, quench.times), axis=1)
    assert np.all(wrong <= quench.errors)


def test_matrices_are_in_the_textbooks_order_and_gates_act_in_that_of_the_list():
    def after(*gates):
        quench = evolve(Circuit(3, gates, sector="all"), [1], "000", vectors=True)
        (state,) = np.flatnonzero(np.abs(quench.vectors[0]) > 0.5)
        return state, np.round(quench.vectors[0, state], 12)

    assert after((np.kron(X, Z), [2, 0])) == (0b100, -1)
    assert after((CNOT, [1, 2])) == (0b100, 1)  # the control is ↓
    assert after((X, [1]), (Z, [1])) == (0b010, 1)
    assert after((Z, [1]), (X, [1])) == (0b010, -1)
    assert after(("X", [0], np.pi / 2)) == (0b001, -1j)
    assert solve(Circuit(2, [("Z", [0], 0.3)], sz=1), 1).energies == pytest.approx([0.3])


@pytest.mark.parametrize(
    ("kind", "keywords", "dimension"),
    [
        *(("hopping", {}, 20), ("hopping", {"sz": 1}, 15), ("hopping", {"sector": "all"}, 64)),
        *(("pairs", {}, 32), ("pairs", {"parity": "odd"}, 32), ("kicked", {}, 64)),
    ],
)
def test_the_sector_follows_from_the_gates(kind, keywords, dimension):
    assert Circuit(6, KINDS[kind](np.random.default_rng(0), 6), **keywords).dimension == dimension


@pytest.mark.parametrize("seed", [0, 7, *map(slow, range(11, 22))])
def test_a_few_of_the_sweep(seed):
    check_problem(seed)


@pytest.mark.parametrize("target", [0.4, np.pi])
def test_a_time_crystals_pairs_lie_pi_apart(target):
    gates = kicked(np.random.default_rng(1), 9, 0.99 * np.pi / 2, np.pi / 4)
    here, there = (iterating(Circuit(9, gates), 10, target=target + s) for s in (0, np.pi))
    assert_true_pairs(here, CircuitOracle(9, gates), 10, target)
    np.testing.assert_allclose(there.energies - here.energies, np.pi, rtol=0, atol=1e-8)
    assert here.method == "powers"


@pytest.mark.parametrize("kind", ["clifford", "clean"])
def test_multiplets_without_lapack(kind):
    circuit, oracle = random_circuit(9, kind, 3)
    sample = iterating(circuit, 20, target=0.0)
    assert sample.method == "powers"
    assert_true_pairs(sample, oracle, 20, 0.0)


@pytest.mark.parametrize("L", [4, 13])
@pytest.mark.parametrize("gates", [[], [("X", [0], 0.3), ("X", [0], -0.3)], [(np.eye(4), [0, 1])]])
def test_the_identity(L, gates):
    with pytest.warns(UserWarning, match="degenerate"):
        sample = solve(Circuit(L, gates, sector="all"), 5, target=1.0)
    np.testing.assert_allclose(sample.energies, np.zeros(5), atol=1e-14)
    assert np.isnan(sample.gap_ratios).all()


@pytest.mark.parametrize(
    ("gate", "phrase"),
    [
        ((np.diag([1, 1.001]), [0]), "not unitary"),
        ((np.full((2, 2), np.nan), [0]), "not unitary"),
        (("+-", [0, 1], 1.0), "not unitary"),
        (("Z", [0], 1j), "not unitary"),
        ((CNOT, [1, 1]), "repeats a site"),
        (("ZZ", [2, 2], 1.0), "repeats a site"),
        ((CNOT, [1]), "2 x 2 matrix on one site"),
        (("X", [4], 1.0), "no site 4"),
        ("X", "Write it as"),
    ],
)
def test_a_bad_gate_is_refused_by_name(gate, phrase):
    with pytest.raises(ValueError, match=rf"gates\[1\].*{phrase}"):
        Circuit(4, [("X", [0], 1.0), gate])


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda circuit: evolve(circuit, [1, 2.5]), "whole"),
        (lambda circuit: solve(circuit, 4, solver="sinvert"), "circuit"),
        (lambda circuit: solve(circuit, 4, target="mean"), "no mean"),
        (hamiltonian, "only a real H"),
    ],
)
def test_what_needs_a_hamiltonian_is_refused(call, phrase):
    with pytest.raises(ValueError, match=phrase):
        call(random_circuit(4, "kicked")[0])
