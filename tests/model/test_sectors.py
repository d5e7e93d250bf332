"""r never mixes sectors unsaid, and the user may choose one."""

import numpy as np
import pytest
from oracle import TermsOracle, assert_matches_oracle, assert_quench_matches
from random_circuits import clean, kicked
from random_terms import flux_ring, random_terms

from slepc_mbl import Chain, Circuit, Model, evolve, solve
from slepc_mbl.model.symmetries import symmetry_notices

L, RANDOM = 8, np.random.default_rng(0)
RING = flux_ring(L, flux=0)
PXP = [("-+X-+", [j - 1 & 7] * 2 + [j] + [j + 1 & 7] * 2, 1 + 0.1 * j**1.5) for j in range(L)]
PXP += [("z", [j], RANDOM.uniform(-1, 1)) for j in range(L)]
BLOCKADED = [s for s in range(2**L) if not s & (s >> 1 | (s & 1) << L - 1)]


def ising(fields, bonds=L, transverse=0.9):
    terms = [("ZZ", [j, (j + 1) % L], 1.0) for j in range(bonds)]
    return terms + [(P, [j], v) for j in range(L) for P, v in (("X", transverse), ("Z", fields[j]))]


@pytest.mark.parametrize("unit", [1e-20, 1, 1e9])
@pytest.mark.parametrize("noise", [("x", [1]), ("y", [1]), ("++", [1, 2]), ("+-", [0, 3])])
def test_terms_of_the_size_of_rounding_change_nothing(noise, unit):
    terms = [(*term, unit * value) for *term, value in [*RING, (*noise, 2e-16)]]
    model = Model(L, terms)
    assert model.sz == 0 and symmetry_notices(model) == []


def test_a_small_term_that_is_no_rounding_counts():
    assert Model(L, [*RING, ("x", [1], 1e-9)]).dimension == 2**L


@pytest.mark.parametrize(
    ("system", "phrase"),
    [
        (Model(L, PXP), "disconnected pieces"),
        (Model(L, ising([0.8] * L)), "reflection or a translation"),
        (Model(L, ising([0.1, 0.5, 0.9, 0.3, 0.3, 0.9, 0.5, 0.1], L - 1)), "reflection"),
        (Model(L, ising([0.2, 0.7] * 4)), "translation"),
        (Model(L, ising([0.0] * L)), "Pauli"),
        (Model(L, RING, sector="all"), "symmetry"),
        (Chain([1, 2, 3, 4, -4, -3, -2, -1], "open"), "reflection"),
        (Circuit(L, clean(RANDOM, L)), "translation"),
        (Circuit(L, kicked(RANDOM, L, h=0)), "Pauli"),
    ],
)
def test_a_symmetry_that_is_left_is_noticed(system, phrase):
    with pytest.warns(UserWarning) as notices:
        solve(system, 6)
    assert any(phrase in str(each.message) and "mixes" in str(each.message) for each in notices)


@pytest.mark.parametrize(
    "system",
    [
        *(Model(L, random_terms(L, kind)) for kind in ("all", "even", "sz")),
        *(Model(L, PXP, sector="down"), Model(L, flux_ring(L)), Circuit(L, kicked(RANDOM, L))),
        Chain([1, -1, -1, 1, 1, 1, 1, -1, 1], "open"),
    ],
)
def test_none_is_claimed_where_there_is_none(system):
    assert symmetry_notices(system) == []


@pytest.mark.parametrize("sector", ["down", "neel", "00100000"])
def test_a_product_state_names_the_states_that_it_reaches(sector):
    model, oracle = Model(L, PXP, sector=sector), TermsOracle(L, PXP, BLOCKADED)
    assert model.states.tolist() == BLOCKADED
    assert_matches_oracle(solve(model, 6), oracle, 6)
    quench = evolve(model, [0.5, 4], vectors=True)
    assert_quench_matches(quench, oracle, quench.initial)
    with pytest.raises(ValueError, match="sector"):
        evolve(model, [1], "11000000")


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_a_vector_over_all_states_implies_all_states(shape):
    start, fields = np.cos(np.arange(2**L)), -np.array([each[2] for each in RING[-L:]])
    for model in (Model(L, RING), Chain(fields)):
        quench = evolve(model, [-2, 0.5, 4], start.reshape(shape), vectors=True)
        assert_quench_matches(quench, TermsOracle(L, RING), start / np.linalg.norm(start))
