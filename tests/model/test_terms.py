import itertools
import math
import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import on_ranks, slow
from mpi4py import MPI
from oracle import TermsOracle, assert_matches_oracle, product_of
from random_terms import KINDS, random_model, random_terms

import slepc_mbl
from slepc_mbl import Model
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.kernels.updates import Step
from slepc_mbl.model.built_in import ising, sun
from slepc_mbl.model.disorder import generator_for
from slepc_mbl.model.symmetries import symmetry_notices
from slepc_mbl.operators.flips import FlipOperator
from slepc_mbl.operators.spins import operator_of
from slepc_mbl.operators.stored import StoredOperator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.waves import EXTRA, EXTRA_SUMS, STATE, SUMS
from slepc_mbl.solvers.block.leapfrog import LeapfrogSettings

pytestmark = pytest.mark.petsc


@given(st.integers(5, 7), st.sampled_from(KINDS), st.integers(0, 999))
def test_the_matrix_is_that_of_kronecker_products(L, kind, seed):
    model, oracle = random_model(L, kind, seed)
    assert model.basis.states(range(model.dimension)).tolist() == oracle.states.tolist()
    operator = operator_of(model, MPI.COMM_SELF)
    np.testing.assert_allclose(operator.local_rows().toarray(), oracle.matrix(), atol=1e-14)
    assert Model(L, model.terms).strings == model.strings
    if operator.halves is not None:
        rows, columns = np.nonzero(np.triu(abs(oracle.matrix()) > 1e-12, 1))
        assert (operator.halves[rows] != operator.halves[columns]).all()


@given(
    st.integers(7, 9),
    st.sampled_from([sun, partial(ising, boundary="open", disorder="gaussian")]),
    st.integers(1, 4),
    st.booleans(),
)
def test_steps_by_flips_are_those_of_the_matrix(L, function, steps, adds):
    terms = function(L, 0.8, random := generator_for(0, L, 0.8, steps))
    terms += [("YXY", [0, L - 1, 2], 0.3), ("XZX", [L - 2, 1, 4], 0.2)]
    terms = [(letters, sites, -0.7 * value) for letters, sites, value in terms]
    operator, matrix = operator_of(Model(L, terms), MPI.COMM_SELF), TermsOracle(L, terms).sparse
    assert isinstance(operator, FlipOperator)
    blocks, vectors = CPU.blocks(operator, Meter(), 3, False), random.normal(size=(3, 4, 2**L))
    for block, values in zip(blocks.work, vectors, strict=True):
        blocks.load(block, values)
    weights, (before, now, extra) = adds * random.normal(size=steps), vectors
    found = blocks.recur(*blocks.work[:2], Step(0.4, 0.1, True), weights, blocks.work[2])
    for weight in weights:
        before, now = now, 0.1 * (now @ matrix - 0.4 * now) - before + weight * extra
    np.testing.assert_allclose(list(map(blocks.unload, found)), [before, now], atol=1e-13)


@pytest.mark.parametrize("dtype", ["f4", slow("f8")])
@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("function", [sun, partial(ising, boundary="periodic", disorder="uniform")])
@pytest.mark.parametrize("relaxed", [False, True])
def test_the_leapfrog_by_flips_takes_the_stored_matrixs_steps(function, share, dtype, relaxed):
    operator = operator_of(
        Model(8, function(8, 0.8, random := generator_for(0, 8, 0.8, 0))), MPI.COMM_SELF
    )
    copies = 2 - operator.statistics.bipartite
    settings = LeapfrogSettings(0.05, share, np.dtype(dtype), 0.3, 0, 0, 0, 1, copies)
    step = settings._replace(centre=0.3 * (copies - 1), relaxed=relaxed).wave_step(0.2)
    both = [kind.cpu_waves(operator, Meter(), step, 1) for kind in (FlipOperator, StoredOperator)]
    start, weights = random.normal(size=(2 * copies * both[0].count, 256)), random.normal(size=9)
    for waves in both:
        waves.put(STATE, start)
        waves.run(weights)
    for part in (STATE, SUMS, EXTRA, EXTRA_SUMS)[: 4 if share else 2]:
        np.testing.assert_allclose(
            *(each.get(part) for each in both), atol=300 * np.finfo(dtype).eps
        )


def test_operators_on_one_site_multiply_in_order():
    terms = [
        ("+-", [1, 1], 1),
        ("XZX", [0, 0, 0], 0.3),
        ("XY", [2, 2], 1j),
        ("", [], 2),
        ("X", [1], 1),
    ]
    matrix = operator_of(Model(3, terms), MPI.COMM_SELF).local_rows().toarray()
    np.testing.assert_allclose(matrix, TermsOracle(3, terms).matrix(), atol=1e-15)


@pytest.mark.parametrize("ranks", [slow(1), slow(2), 3])
def test_solvers_and_observables_match_the_oracle(ranks):
    assert "terms match" in on_ranks("terms.py", ranks)


@pytest.mark.parametrize(("letters", "coupling"), [("xyz", 1.0), ("XYZ", 1.0), ("xyz", 0.3)])
def test_the_uniform_chain_keeps_its_kernel_in_any_unit(letters, coupling):
    terms = [(2 * a, [j, (j + 1) % 12], coupling) for a in letters for j in range(12)]
    terms += [(letters[2], [j], 3 * math.sin(j * j)) for j in range(12)]
    model, oracle = Model(12, terms), TermsOracle(12, terms, 0)
    assert operator_of(model.in_units_of(model.energy_unit), MPI.COMM_SELF).matrix_free
    assert_matches_oracle(slepc_mbl.solve(model, 5, solver="chebyshev"), oracle, 5)
    matrix = slepc_mbl.hamiltonian(model)
    x, y = matrix.createVecs()
    x.setRandom()
    matrix.mult(x, y)
    np.testing.assert_allclose(y.array, oracle.sparse @ x.array, atol=1e-12)


@given(st.sampled_from(KINDS), st.integers(3, 4), st.integers(0, 999))
def test_the_notice_comes_just_where_a_pauli_product_splits_the_sector(kind, L, seed):
    terms = [each for each in random_terms(5, kind, seed) if max(each[1]) < L]
    sites = np.random.default_rng(seed).integers(L, size=2)
    kept = [each for each in terms if each[0] != "z" or each[1][0] in sites[: seed % 3]]
    model = Model(L, kept)
    oracle = TermsOracle(L, kept, model.parity or model.sz)
    whole, inside = TermsOracle(L, kept).matrix(), np.isin(np.arange(2**L), oracle.states)

    def splits(letters):
        product = product_of(letters, tuple(range(L)), L).toarray()
        if np.abs(product @ whole - whole @ product).max() > 1e-9:
            return False
        part = product[inside][:, inside]
        keeps = np.allclose(part @ part.T.conj(), np.eye(len(part)))

        return keeps and not np.allclose(part, part[0, 0] * np.eye(len(part)))

    split = any(splits("".join(each)) for each in itertools.product("IXYZ", repeat=L))
    assert any("Pauli" in notice for notice in symmetry_notices(model)) == split


def test_a_tiny_coupling_beside_large_fields_is_no_unit():
    terms = [(2 * a, [j, j + 1], 1e-14) for a in "xyz" for j in range(5)]
    terms += [("z", [j], 3 * math.sin(j * j + 1)) for j in range(6)]
    assert_matches_oracle(slepc_mbl.solve(Model(6, terms), 4), TermsOracle(6, terms, 0), 4)


def test_a_script_is_warned_of_a_further_symmetry():
    terms = [("ZZ", [j, j + 1], 1 + j / 7) for j in range(4)] + [("X", [j], 1) for j in range(5)]
    with pytest.warns(UserWarning, match="mixes its sectors"):
        slepc_mbl.solve(Model(5, terms), 4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        slepc_mbl.solve(Model(5, [*terms, ("Z", [0], 0.4), ("Z", [3], 0.7)]), 4)


@pytest.mark.parametrize(
    ("terms", "keywords", "phrase"),
    [
        ([("ZZ", [3, 4], 1)], {}, r"terms\[0\].*no site 4"),
        ([("Z", [0], 1), ("Z", [-1], 1)], {}, r"terms\[1\].*no site -1"),
        ([("Q", [0], 1)], {}, "no operator 'Q'"),
        ([("ZZ", [0], 1)], {}, "one site for each"),
        ([("Z", [0.5], 1)], {}, "Write it as"),
        ([["zz", [[1.0, 0, 1]]]], {}, "Write it as"),
        ([("Z", [0], "1")], {}, "Write it as"),
        ([("Z", [0], math.nan)], {}, "finite"),
        (None, {}, "must be a list"),
        ([("+-", [0, 1], 1)], {}, "not Hermitian"),
        ([("X", [0], 1j)], {}, "not Hermitian"),
        ([("Y", [0], 1j)], {}, "Hermitian"),
        ([("XX", [0, 1], 1)], {"sz": 0}, "only the parity"),
        ([("X", [0], 1)], {"parity": "odd"}, "neither"),
        ([("XX", [0, 1], 1)], {"parity": 1}, "'even' or 'odd'"),
        ([("Z", [0], 1)], {"sz": 0.5}, "no sector"),
    ],
)
def test_bad_terms_are_refused_by_name(terms, keywords, phrase):
    with pytest.raises(ValueError, match=phrase):
        Model(4, terms, **keywords)


def test_built_in_models_have_their_distributions():
    draws = [generator_for(0, 6, 0.7, index) for index in range(300)]
    suns = [sun(6, 0.7, random) for random in draws]
    dots = np.array([TermsOracle(3, terms[:36]).matrix() for terms in suns[:60]])
    assert np.var(dots.diagonal(0, 1, 2)) == pytest.approx(2 / 9, rel=0.2)
    assert np.var(dots[:, 0, 1:]) == pytest.approx(1 / 9, rel=0.2)
    values = np.array([[term[2] for term in terms[36:]] for terms in suns])
    distances = np.log(values[:, ::2]) / np.log(0.7)
    np.testing.assert_allclose(
        [distances.min(0), distances.max(0)], [[0, 0.8, 1.8], [0, 1.2, 2.2]], atol=0.01
    )
    np.testing.assert_allclose(
        [values[:, 1::2].min(), values[:, 1::2].max()], [0.5, 1.5], atol=0.01
    )
    assert {tuple(terms[-2][1]) for terms in suns} == {(0, 5), (1, 5), (2, 5)}
    chains = [ising(6, 3.0, random, boundary="open", disorder="uniform") for random in draws]
    for letters, count, ends in (("ZZ", 5, [0.8, 1.2]), ("Z", 6, [-3, 3]), ("X", 6, [1, 1])):
        values = [term[2] for terms in chains for term in terms if term[0] == letters]
        assert len(values) == 300 * count
        np.testing.assert_allclose([min(values), max(values)], ends, atol=0.02)
