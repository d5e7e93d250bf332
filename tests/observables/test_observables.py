import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import run, slow
from mpi4py import MPI
from oracle import Oracle
from random_terms import KINDS, random_model
from strategies import chains

from slepc_mbl import load
from slepc_mbl.observables import EXTRAS, built_in
from slepc_mbl.observables.levels import gap_ratios
from slepc_mbl.observables.pieces import Pieces
from slepc_mbl.observables.states import States
from slepc_mbl.observables.tables import Tables
from slepc_mbl.parallel.layout import Layout


def random_states(model, is_complex):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 3, model.dimension))
    vectors = real + 1j * imaginary if is_complex else real
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    tables, layout = (
        Tables(model.basis, (model.dimension,), 0),
        Layout.of(model.basis, MPI.COMM_SELF),
    )
    return States(model, Pieces(vectors, tables, layout)), vectors


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12)


@given(chains(longest=10), st.booleans())
def test_every_observable_matches_oracle_on_random_states(chain, is_complex):
    oracle, L, (states, vectors) = Oracle.of(chain), chain.L, random_states(chain, is_complex)
    found = {name: extra.measure(states) for name, extra in EXTRAS.items()}
    assert all(found[name].shape == extra.shape(3, chain.basis) for name, extra in EXTRAS.items())
    for name, expected in oracle.newer_extras(vectors).items():
        close(found[name], expected)
    chances = np.abs(vectors) ** 2
    close(found["kl_divergence"], (chances[:-1] * np.log(chances[:-1] / chances[1:])).sum(axis=1))
    for k, (vector, p) in enumerate(zip(vectors, chances, strict=True)):
        for name in ("entropy", "twist", "magnetization"):
            close(getattr(built_in, name)(states)[k], getattr(oracle, name)(vector))
        close(found["entropy_profile"][k], [oracle.entropy(vector, cut) for cut in range(1, L)])
        spectrum, spins = found["entanglement_spectrum"][k], oracle.spins - p @ oracle.spins
        close(spectrum, oracle.schmidt_weights(vector, L // 2)[: len(spectrum)])
        close(spectrum.sum(), 1)
        close(found["correlations"][k], spins.T * p @ spins)
        close(found["participation"][k], [-p @ np.log(p), -np.log(p @ p), -np.log(p**2 @ p) / 2])


SITES = st.integers(0, 6)
FACTORS = st.lists(st.tuples(st.sampled_from("xyzXYZ+-I"), SITES), min_size=1, max_size=4)
VALUES = st.sampled_from([1.0, -0.3, 0.5j, 2 - 1j])


@given(
    st.sampled_from(KINDS),
    st.booleans(),
    st.lists(st.tuples(FACTORS, VALUES), max_size=3),
    st.lists(SITES, unique=True),
)
def test_any_operator_and_any_set_of_sites_match_the_oracle(kind, is_complex, products, sites):
    model, oracle = random_model(7, kind)
    states, vectors = random_states(model, is_complex)
    terms = [("".join(f[0] for f in each), [f[1] for f in each], value) for each, value in products]
    expected = oracle.elements(terms, vectors)
    close(states.elements(terms), expected)
    close(states.expect(terms), expected.diagonal())
    close(states.entropy(sites), [oracle.entropy_of_sites(each, *sites) for each in vectors])


def test_only_a_hermitian_operator_has_a_real_mean():
    states, _ = random_states(random_model(5, "all")[0], True)
    assert np.isrealobj(states.expect([("+-", [0, 1], 1j), ("-+", [0, 1], -1j)]))
    assert np.iscomplexobj(states.expect([("+-", [0, 1], 1.0)]))


@pytest.mark.petsc
@pytest.mark.parametrize("ranks", [slow(2), 3])
def test_extras_of_a_sample_that_ranks_share(ranks):
    model = "-mbl_L 5,11 -mbl_j2 0.4 -eps_nev 5 -mbl_solver chebyshev -mbl_observables all"
    run(f"{model} -mbl_ranks_per_sample {ranks} -mbl_output a.h5", ranks)
    samples = load("a.h5")
    assert len(samples) == 2
    for sample in samples:
        oracle = Oracle(sample.fields, couplings=sample.couplings)
        for name, expected in oracle.newer_extras(oracle.nearest(5)[1]).items():
            known = (
                np.abs if name == "sz_matrix_elements" else np.asarray
            )  # a vector's sign is free
            np.testing.assert_allclose(known(sample.observables[name]), known(expected), atol=1e-9)


def test_gap_ratios():
    ratios = gap_ratios(np.array([0.0, 1, 3, 3.5, 3.5 + 1e-12, 5]), np.full(6, 1e-10))
    np.testing.assert_allclose(ratios, [0.5, 0.25, np.nan, np.nan])
