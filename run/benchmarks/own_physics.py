"""What users' observables, whole spectra and complex terms cost. Each pair of calls takes turns."""

from __future__ import annotations

import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

import slepc_mbl
from benchmarks.harness import table
from slepc_mbl.model.disorder import draw_fields
from slepc_mbl.observables.states import States
from slepc_mbl.operators.spins import stored_operator

_ROUNDS = 3


def _fields(L: int) -> np.ndarray:
    return draw_fields(0, L, 3.0, "uniform", 0)


def _ring(L: int, flux: float) -> slepc_mbl.Model:
    hop = np.exp(1j * flux / L) / 2
    bonds = (("+-", hop), ("-+", hop.conjugate()), ("zz", 1.0))
    terms = [(pair, [j, (j + 1) % L], value) for j in range(L) for pair, value in bonds]
    return slepc_mbl.Model(L, terms + [("z", [j], -field) for j, field in enumerate(_fields(L))])


def _seconds(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def _in_turns(*calls: Callable[[], object]) -> list[float]:
    """The first round loads the kernels."""
    rounds = [[*map(_seconds, calls)] for _ in range(1 + _ROUNDS)]
    return [*map(statistics.median, zip(*rounds[1:], strict=True))]


def expectations() -> tuple[Any, ...]:
    """The function times itself, since a sample's own noise is larger than its cost."""
    spent = []

    def bond_energies(states: States) -> np.ndarray:
        started, L = time.perf_counter(), states.L
        bonds = ([(pair, [j, (j + 1) % L], 1.0) for pair in ("xx", "yy", "zz")] for j in range(L))
        values = np.stack([*map(states.expect, bonds)], axis=1)
        spent.append(time.perf_counter() - started)
        return values

    solve = partial(slepc_mbl.solve, slepc_mbl.Chain(_fields(18)), observables=[bond_energies])
    solve()  # loads the kernels
    spent.clear()
    whole = _seconds(solve)
    return (
        "18 bond energies at L = 18, beside the rest of the sample",
        sum(spent),
        whole - sum(spent),
    )


def levels() -> tuple[Any, ...]:
    chain = slepc_mbl.Chain(_fields(14))
    matrix = stored_operator(chain, MPI.COMM_SELF).local_rows().toarray()
    calls = partial(slepc_mbl.solve, chain, levels_only=True), partial(np.linalg.eigvalsh, matrix)
    return "All levels at L = 14, beside `numpy.linalg.eigvalsh`", *_in_turns(*calls)


def flux() -> tuple[Any, ...]:
    calls = (partial(slepc_mbl.solve, _ring(16, each)) for each in (1.0, 0.0))
    return "A ring with a flux at L = 16, beside one without", *_in_turns(*calls)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    measured = (case() for case in (flux, levels, expectations))
    rows = ((*each, each[1] / each[2]) for each in measured)
    table("At 1e-9", ("Case", "Seconds", "The other's", "Ratio"), rows)
