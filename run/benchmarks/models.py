"""Stored matrices: their step, and whole solves beside the direct solvers."""

from __future__ import annotations

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import python, summary, table
from benchmarks.samples import TOLERANCES
from benchmarks.solvers import NAMES, direct_solvers

_CASES = {
    "anderson": ("Anderson model, side {}", (16, 32)),
    "ising": ("Ising ring, L = {}", (15,)),
    "j1j2": ("J1–J2 ring, L = {}", (18,)),
}


def _measure(model: str, size: int, solver: str) -> Any:
    return json.loads(
        python(["-m", "benchmarks.model_worker", model, size, solver]).splitlines()[-1]
    )


def stored(settings: Namespace) -> None:
    """The step on a stored matrix beside the matrix-free one (1 min)."""

    def rows() -> Iterator[Any]:
        for L in settings.lengths or (16, 18, 20):
            free, *others = _measure("step", L, "step")
            yield L, free, *(f"{each:.2f} ({each / free:.2f}×)" for each in others)

    header = ("L", "Matrix-free", "Stored", "Stored, random bonds")
    table("Nanoseconds for each row and product", header, rows())


def _rows_of(model: str, size: int) -> Iterator[Any]:
    """Ours is the mean of runs before, between and after the peers, since speeds drift."""
    ours, peers = [_measure(model, size, "chebyshev")], {}
    for peer in direct_solvers():
        peers[peer] = _measure(model, size, peer)
        ours.append(_measure(model, size, "chebyshev"))
    means = [
        summary(list(runs)) | {"energies": runs[0]["energies"]} for runs in zip(*ours, strict=True)
    ]
    for solver, runs in {"chebyshev": means, **peers}.items():
        for tol, own, run in zip(TOLERANCES, means, runs, strict=True):
            same = np.allclose(run["energies"], own["energies"], 0, max(tol / 100, 1e-9))
            yield (
                *(_CASES[model][0].format(size), NAMES[solver], f"{tol:g}", run["seconds"]),
                *(f"{run['seconds'] / own['seconds']:.2f}×", f"{run['peak'] / 1e6:.0f}"),
                *(f"{run['residual']:.0e}", "yes" if same else "no"),
            )


def _beside_direct_solvers(settings: Namespace, names: list[str]) -> None:
    cases = ((model, size) for model in names for size in settings.lengths or _CASES[model][1])
    header = (
        "Model",
        "Solver",
        "Tolerance",
        "Seconds",
        "Ratio",
        "Peak MB",
        "Residual",
        "Same levels",
    )
    table("Other models", header, (row for case in cases for row in _rows_of(*case)))


def models(settings: Namespace) -> None:
    """The Anderson model and the J1–J2 ring beside direct solvers (25 min)."""
    _beside_direct_solvers(settings, ["anderson", "j1j2"])


def ising(settings: Namespace) -> None:
    """A whole sample of the Ising ring at L = 15 beside direct solvers (5 min)."""
    _beside_direct_solvers(settings, ["ising"])
