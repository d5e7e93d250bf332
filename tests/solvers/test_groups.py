"""Many pairs take their Rayleigh–Ritz steps in groups."""

import numpy as np
import pytest
from forced_schemes import forced
from hypothesis import given
from hypothesis import strategies as st
from leapfrog_cases import assert_close_to_oracle
from oracle import Oracle, assert_nearest_levels
from strategies import disordered

from slepc_mbl import Chain, solve
from slepc_mbl.solvers.block import groups
from slepc_mbl.solvers.block.groups import merged, separate_groups
from slepc_mbl.solvers.problem import Eigenpairs

pytestmark = [pytest.mark.petsc, pytest.mark.filterwarnings("ignore:Some levels are degenerate")]


@pytest.fixture
def sizes(monkeypatch):
    """Of all the Rayleigh–Ritz steps."""
    seen, step = [], groups.rayleigh_ritz
    monkeypatch.setattr(groups, "rayleigh_ritz", lambda *to: seen.append(len(to[1])) or step(*to))
    return seen


@given(st.integers(0, 1000), st.integers(0, 40), st.integers(1, 150), st.floats(-12, -5))
def test_groups_hold_every_vector_once_and_cut_no_multiplet(seed, levels, copies, exponent):
    random = np.random.default_rng(seed)
    exact = np.sort(random.uniform(0, 1, levels)).repeat(copies)
    squares = np.sort(exact + 1e-15 * random.normal(size=len(exact)))
    parts = separate_groups(squares, 10**exponent, 1e-13)
    assert np.array_equal(np.concatenate([squares[part] for part in parts]), squares)
    assert all(part.start % copies == 0 for part in parts)


def test_levels_that_are_close_beside_the_residuals_stay_in_one_group():
    squares = (1e-5 * np.arange(500)) ** 2
    assert len(separate_groups(squares, 1e-5, 1e-13)) == 1
    assert len(separate_groups(squares, 1e-7, 1e-13)) > 5


def test_merging_sorts_the_pairs_and_skips_the_places_of_dropped_copies():
    energies, places = np.array([-1.0, 2.0, np.nan, -3.0, 1.0]), [slice(0, 3), slice(3, 5)]
    pattern = np.arange(60_000.0)
    vectors = np.outer(energies, pattern)
    parts = [Eigenpairs(energies[k], energies[k] ** 2, vectors[k]) for k in ([0, 1], [3, 4])]
    pairs = merged(vectors, places, parts)
    assert pairs.energies.tolist() == [-3, -1, 1, 2] and pairs.residuals.tolist() == [9, 1, 1, 4]
    assert np.array_equal(pairs.vectors, np.outer(pairs.energies, pattern))


@pytest.mark.parametrize("scheme", ["extra double", "chebyshev"])
def test_groups_find_the_oracles_pairs(sizes, scheme):
    chain = disordered(14, 2)
    with forced(scheme):
        sample = solve(chain, 250, solver="chebyshev", tol=1e-5, vectors=True)
    assert max(sizes) < 125
    assert_close_to_oracle(sample, chain, 250)
    assert np.abs(sample.vectors @ sample.vectors.T - np.eye(250)).max() < 1e-7


@pytest.mark.filterwarnings("ignore:With no disorder")
@pytest.mark.parametrize("h", [0.0, 1.0])
def test_groups_part_no_levels_that_mirror_each_other(sizes, h):
    """Free fermions in fields that sum to zero have their levels at ±E."""
    fields = h * disordered(12).fields
    chain = Chain(fields - fields.mean(), delta=0.0, boundary="open")
    sample = solve(chain, 280, solver="chebyshev")
    assert max(sizes) < 280 and sample.residuals.max() <= 1e-9
    assert_nearest_levels(sample.energies, Oracle.of(chain).levels(), 0.0, 280)
