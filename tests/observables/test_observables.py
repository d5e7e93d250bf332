import numpy as np
import pytest
from hypothesis import given
from launch import run, slow
from oracle import Oracle
from strategies import chains

from slepc_mbl import load
from slepc_mbl.observables import EXTRAS, diagonal, entanglement
from slepc_mbl.observables.diagonal import Eigenstates
from slepc_mbl.observables.levels import gap_ratios


@given(chains(longest=10))
def test_every_observable_matches_oracle_on_random_states(chain):
    oracle, L, basis = Oracle.of(chain), chain.L, chain.basis
    vectors = np.random.default_rng(0).normal(size=(3, chain.dimension))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    states = Eigenstates(basis, oracle.states, vectors, 1, lambda x: x, lambda x: (slice(None), x))
    found = {name: extra.measure(states) for name, extra in EXTRAS.items()}
    assert all(found[name].shape == extra.shape(3, basis) for name, extra in EXTRAS.items())

    def close(actual, expected):
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12)

    for name, expected in oracle.newer_extras(vectors).items():
        close(found[name], expected)
    for k, vector in enumerate(vectors):
        p, means = vector**2, oracle.magnetization(vector)
        close(entanglement.entropy(states, L // 2)[k], oracle.entropy(vector))
        close(diagonal.twist(states)[k], oracle.twist(vector))
        close(diagonal.magnetization(states)[k], means)
        close(found["entropy_profile"][k], [oracle.entropy(vector, cut) for cut in range(1, L)])
        spectrum = found["entanglement_spectrum"][k]
        close(spectrum, oracle.schmidt_weights(vector, L // 2)[: len(spectrum)])
        close(spectrum.sum(), 1)
        close(found["correlations"][k], (oracle.spins - means).T * p @ (oracle.spins - means))
        close(found["participation"][k], [-p @ np.log(p), -np.log(p @ p), -np.log(p**2 @ p) / 2])
        if k:
            close(
                found["kl_divergence"][k - 1], vectors[k - 1] ** 2 @ np.log(vectors[k - 1] ** 2 / p)
            )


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
