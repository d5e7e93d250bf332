import math
from contextlib import suppress
from fractions import Fraction
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import on_ranks, slow
from mpi4py import MPI
from oracle import Oracle, TermsOracle, assert_quench_matches
from random_terms import KINDS, random_model
from scipy import special
from strategies import disordered

from slepc_mbl import Chain, ConvergenceError, Model, evolve, solve
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.ensemble.checkpoints import SampleCheckpoints
from slepc_mbl.errors import Stopped
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.solvers.evolution import chebyshev
from slepc_mbl.solvers.problem import Spectrum
from slepc_mbl.storage.checkpoint import CheckpointFiles
from slepc_mbl.tasks import quench as task
from slepc_mbl.tasks.quench import QuenchTask

pytestmark = pytest.mark.petsc
RING = disordered(12)


@pytest.mark.parametrize("ranks", [slow(1), slow(2), 3])
def test_quenches_match_the_oracle(ranks):
    assert "quenches match" in on_ranks("quenches.py", ranks)


@settings(max_examples=20)
@given(
    st.sampled_from(KINDS),
    st.integers(0, 99),
    st.lists(st.floats(-300, 300), min_size=1, max_size=5),
    st.sampled_from([1e-3, 1e-6, 1e-10]),
    st.sampled_from(["dense", "chebyshev"]),
)
def test_each_method_keeps_every_state_within_the_tolerance(kind, seed, times, tol, method):
    model, oracle = random_model(6, kind, seed)
    vector = np.random.default_rng(seed).normal(size=(model.dimension, 2)) @ [1, 1j]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(task, "_DENSE_FLOPS", -1e9 if method == "dense" else 1e99)
        quench = evolve(model, times, 7 * vector, tol=tol, vectors=True)
    assert quench.method == method
    assert_quench_matches(quench, oracle, vector / np.linalg.norm(vector), tol)


def test_the_clean_xx_chains_imbalance_decays_as_a_bessel_function():
    times = np.linspace(0, 2, 9)  # before anything has gone round the ring
    quench = evolve(Chain(np.zeros(18), delta=0), times)
    np.testing.assert_allclose(quench.imbalance, special.j0(2 * times), atol=1e-8)


def test_published_entropies_after_a_quench_of_the_interaction():
    """From the Del Maestro group's repository papers-code-EntanglementQuantumQuench."""

    def ring(ising):
        return Chain(np.zeros(14), couplings=[(j, (j + 1) % 14, -2, ising) for j in range(14)])

    ground = solve(ring(0), 1, 0, "chebyshev", vectors=True).vectors[0]
    published = [1.226143807842, 1.530692489509, 1.630236082641, 1.558855170731]
    found = evolve(ring(-1.4), [0, 1, 10, 100], ground).entropy
    np.testing.assert_allclose(found, published, rtol=0, atol=1e-7)


def exact_propagator(L, terms, time):
    """By squaring a Taylor series in integers of 300 bits. Each term's matrix has no rounding."""
    one, squarings, size = 1 << 300, 60, 2**L
    scaled = (
        (Fraction(value) * Fraction(time) * one / 2**squarings, TermsOracle(L, [(*term, 1)]))
        for *term, value in terms
    )
    angle = sum(int(value) * each.matrix().astype(int).astype(object) for value, each in scaled)
    exponent = np.block([[0 * angle, angle], [-angle, 0 * angle]])
    total = power = one * np.eye(2 * size, dtype=int).astype(object)
    for order in range(1, 12):
        power = power @ exponent // (one * order)
        total = total + power
    for _ in range(squarings):
        total = total @ total // one
    return (total[:size, :size] / one).astype(float) + 1j * (total[size:, :size] / one).astype(
        float
    )


@pytest.mark.parametrize("h", [0, 1e-11, 1e-7, 3.0])
def test_the_tolerance_holds_at_very_late_times_and_close_levels(h):
    terms = [("ZZ", [j, (j + 1) % 4], 0.7) for j in range(4)] + [("X", [j], 0.3) for j in range(4)]
    terms += [("Z", [j], h * math.sin(1 + j * j)) for j in range(4)]
    quench = evolve(Model(4, terms), [1.234567e10], "1000", vectors=True)
    expected = exact_propagator(4, terms, quench.times[0])[:, 1]
    assert np.linalg.norm(quench.vectors[0] - expected) <= quench.errors[0] <= 1e-9


def test_the_rounding_of_a_long_series_is_within_its_estimate(monkeypatch):
    chain = disordered(8)
    exact = evolve(chain, [2e4], vectors=True)
    monkeypatch.setattr(task, "_DENSE_FLOPS", 1e99)
    stepped = evolve(chain, [2e4], vectors=True)
    assert (exact.method, stepped.method) == ("dense", "chebyshev")
    assert np.linalg.norm(stepped.vectors - exact.vectors) <= stepped.errors[0] <= 1e-9


def test_a_product_state_sets_the_sector():
    fields = RING.fields[:7]
    assert_quench_matches(evolve(Chain(fields), [2], "0100100"), Oracle(fields, sz=-1.5), "0100100")
    assert evolve(Chain(fields), 1, "domain_wall").initial == "1111000"
    assert evolve(Chain(fields), 1, "1111111").survival == pytest.approx([1])
    even, (_, odd) = random_model(6, "even")[0], random_model(6, "odd")
    assert_quench_matches(evolve(even, [2], vectors=True), odd, "101010")


@pytest.mark.parametrize(
    ("model", "times", "initial", "phrase"),
    [
        (RING, [math.nan], "neel", "finite"),
        (RING, [math.inf], "neel", "finite"),
        (RING, [], "neel", "at least one"),
        (RING, [1e17], "neel", "rounding alone"),
        (RING, [1], "1010", "has 4 sites, but L is 12"),
        (RING, [1], "random", "Use neel, domain_wall"),
        (RING, [1], np.ones(12), "924 states"),
        (RING, [1], np.zeros(924), "zero"),
        (Chain(np.ones(4), sz=0), [1], "1110", "outside the sector sz = 0"),
        (Model(2, [("XX", [0, 1], 1)], parity="even"), [1], "neel", "parity = odd"),
        (np.ones(4), [1], "neel", "takes a Chain, a Model"),
    ],
)
def test_bad_input_is_refused(model, times, initial, phrase):
    with pytest.raises(ValueError, match=phrase):
        evolve(model, times, initial)


def test_a_state_that_went_wrong_is_never_returned(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(chebyshev, "find_edges", lambda _problem: Spectrum(-3, 3))
        with pytest.raises(ConvergenceError, match="the norm is off"):
            evolve(RING, [3])
    monkeypatch.setattr(
        chebyshev.ChebyshevEvolution, "advanced", lambda _, state, *__: np.roll(state, 1)
    )
    with pytest.raises(ConvergenceError, match=r"off by 0\.0e\+00 and the energy"):
        evolve(RING, [3])


def test_a_quench_goes_on_from_its_checkpoints():
    quenching, quench = QuenchTask(Request(returns_vectors=True), (0, 1, 200, 20), "neel"), None
    for runs in count(1):
        pauses, files = count(1), CheckpointFiles(Path("a.h5"), "sample")
        checkpoints = SampleCheckpoints(files, 1e9, lambda p=pauses: next(p) > 1, print)
        with suppress(Stopped):
            quench = quenching.run(RING, CPU, MPI.COMM_SELF, Meter(), checkpoints)
            break
        assert runs < 20
    assert runs > 4
    assert_quench_matches(quench, Oracle.of(RING), "10" * 6)
