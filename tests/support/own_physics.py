"""Users' observables, complex terms, whole spectra and circuits, on any ranks and any device."""

import warnings
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from circuit_sweep import assert_true_pairs
from interruptions import NEV, one_run
from mpi4py import MPI
from oracle import (
    CircuitOracle,
    Oracle,
    TermsOracle,
    assert_matches_oracle,
    assert_quench_matches,
)
from random_circuits import random_circuit
from random_terms import flux_ring, random_terms
from strategies import disordered

from slepc_mbl import Circuit, Model, evolve, solve
from slepc_mbl.backends.select import select_backend
from slepc_mbl.request import Request
from slepc_mbl.solvers.block import schemes
from slepc_mbl.storage.checkpoint import CheckpointFiles

CURRENT = [("+-", [2, 3], 0.5j), ("-+", [2, 3], -0.5j)]
OPERATOR = [("+-", [0, 5], 1.0), ("zzz", [1, 3, 4], 0.5j)]
SCATTERED = [5, 0, 3]


def current(states):
    return states.expect(CURRENT)


def elements(states):
    return states.elements(OPERATOR)


def scattered(states):
    return states.entropy(SCATTERED)


def first_amplitude(states):
    return np.abs(states.vectors[:, 0])


def iterating(model, nev, **keywords):
    """By the block solver, even where LAPACK would be quicker."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        patch.setattr(schemes, "LARGEST_DENSE", 0)
        warnings.simplefilter("ignore", UserWarning)
        return solve(model, nev, vectors=True, **keywords)


def assert_own_match(result, oracle, vectors):
    expected = {
        "current": oracle.elements(CURRENT, vectors).diagonal(),
        "elements": oracle.elements(OPERATOR, vectors),
        "scattered": [oracle.entropy_of_sites(each, *SCATTERED) for each in vectors],
        "first_amplitude": np.abs(vectors[:, 0]),
    }
    for name, values in result.observables.items():
        np.testing.assert_allclose(values, expected[name], rtol=0, atol=1e-11, err_msg=name)
    assert np.isrealobj(result.observables["current"])


def flux(device):
    own = [current, elements, scattered, first_amplitude]
    twisted = [*random_terms(9, "all"), ("XY", [0, 4], 0.7), ("Y", [2], 0.4)]
    for L, terms, sector in ((11, flux_ring(11), 0.5), (9, twisted, None), (6, flux_ring(6), 0)):
        model, oracle = Model(L, terms), TermsOracle(L, terms, sector)
        sample = iterating(model, 10, observables=own, device=device)
        assert sample.method == ("chebyshev" if L > 6 else "dense")
        assert_matches_oracle(sample, oracle, 10)
        assert_own_match(sample, oracle, sample.vectors)
        exact = oracle.elements(CURRENT, oracle.nearest(10)[1]).diagonal()
        np.testing.assert_allclose(sample.observables["current"], exact, rtol=0, atol=1e-8)
        assert np.abs(exact).max() > 1e-3


def flux_quenches(device):
    own, terms = [current, scattered, first_amplitude], flux_ring(10)
    oracle = TermsOracle(10, terms, 0)
    for method, times in (("chebyshev", [2.0, -1.5, 0, 9]), ("dense", [-3e4, 0.5])):
        quench = evolve(Model(10, terms), times, vectors=True, observables=own, device=device)
        assert quench.method == method
        assert_quench_matches(quench, oracle, quench.initial)
        assert_own_match(quench, oracle, quench.vectors)


def whole_spectra(device):
    chain, terms, (circuit, of_circuit) = disordered(8), flux_ring(8), random_circuit(6, "haar")
    for model, oracle in (
        *((chain, Oracle.of(chain)), (Model(8, terms), TermsOracle(8, terms, 0))),
        *((circuit, of_circuit), random_circuit(7, "kicked")),
    ):
        levels = solve(model, levels_only=True, device=device)
        np.testing.assert_allclose(levels.energies, oracle.levels(), rtol=0, atol=1e-11)
        assert len(levels.gap_ratios) == model.dimension - 2 and not levels.entropy.size
        assert_matches_oracle(solve(model, "all", device=device), oracle, model.dimension, 0)


def circuits(device):
    for kind, L, target in (
        *(("kicked", 9, 0.0), ("any_kicks", 9, np.pi), ("two_kicks", 9, -2.0)),
        *(("haar", 9, 7.0), ("hopping", 11, 1.0), ("pairs", 10, -np.pi), ("strings", 9, 0.5)),
    ):
        circuit, oracle = random_circuit(L, kind)
        own = [current, elements, scattered]
        sample = iterating(circuit, 8, target=target, observables=own, device=device)
        is_real = kind in ("kicked", "any_kicks", "pairs")
        assert sample.scheme == f"powers, {'real' if is_real else 'complex'}", (kind, sample.scheme)
        assert_true_pairs(sample, oracle, 8, target)
        assert_matches_oracle(sample, oracle, 8, target)
        assert_own_match(sample, oracle, sample.vectors)


def circuit_quenches(device):
    diagonal = [("ZZ", [0, 1], 0.3), ("Z", [5], 1.0)]
    for (circuit, oracle), method, times in (
        (random_circuit(9, "two_kicks"), "periods", [7, 0, -3, 300, 7]),
        (random_circuit(10, "hopping"), "periods", [1, 20]),
        (random_circuit(6, "haar"), "dense", [-20001, 3, 100_000]),
        ((Circuit(6, diagonal), CircuitOracle(6, diagonal, 0)), "periods", [0, 5]),
    ):
        quench = evolve(circuit, times, vectors=True, observables=current, device=device)
        assert quench.method == method
        assert_quench_matches(quench, oracle, quench.initial)
        assert_own_match(quench, oracle, quench.vectors)


def checkpoints(device):
    """The device and the CPU take turns at one sample."""
    world, terms = MPI.COMM_WORLD, flux_ring(12)
    backends = [
        select_backend(Request(solver="chebyshev", device=d), False, world, print)
        for d in (device, "cpu")
    ]
    for model, oracle, where in (
        (*random_circuit(10, "kicked"), 0.0),
        (*random_circuit(10, "haar"), 0.0),
        (Model(12, terms), TermsOracle(12, terms, 0), 0.5),
    ):
        for runs in count():
            sample, _ = one_run(model, 8 + 12 * runs, comm=world, device=backends[runs % 2])
            if sample is not None:
                break
        assert runs > 2 and sample.scheme, (runs, sample.method)
        assert_matches_oracle(sample, oracle, NEV, where)
        if world.rank == 0:
            CheckpointFiles(Path("a.h5"), "sample").remove()
        world.Barrier()


CASES = flux, flux_quenches, whole_spectra, circuits, circuit_quenches, checkpoints
