"""The eigensolvers beside their peers, on the same fields."""

from __future__ import annotations

import json
import math
from argparse import Namespace
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import python, solve, table

_NAMES = {
    "chebyshev": "slepc_mbl, chebyshev",
    "pardiso": "eigsh + MKL Pardiso",
    "mumps": "SLEPc + MUMPS",
    "superlu": "eigsh + SuperLU",
    "slepc_filter": "SLEPc's filter",
    "sinvert": "slepc_mbl, sinvert",
    "stock_minres": "SLEPc, AIJ + MINRES",
}
_LONGEST = {"mumps": 18, "superlu": 16, "slepc_filter": 16}  # beyond these, far behind Pardiso
_REPEATS = {12: 20, 14: 10, 16: 2}


def _dimension(L: int) -> int:
    return math.comb(L, (L + 1) // 2)


def _ours(settings: Namespace) -> str:
    return f"-mbl_device {settings.device}"


def _peers(L: int) -> list[str]:
    probe = "from petsc4py import PETSc; print(PETSc.Sys.hasExternalPackage('mumps'))"
    present = {"pardiso": find_spec("pypardiso"), "mumps": "True" in python(["-c", probe])}
    peers = ("pardiso", "mumps", "superlu", "slepc_filter")
    return [peer for peer in peers if present.get(peer, True) and _LONGEST.get(peer, L) >= L]


def _compare(
    settings: Namespace, L: int, ours: str, peers: list[str], repeats: int
) -> Iterator[Any]:
    reference = solve(ours, L, repeats=repeats, options=_ours(settings))
    for name in (ours, *peers):
        count = 1 if name == "slepc_filter" else repeats
        result = reference if name == ours else solve(name, L, repeats=count)
        pairs = list(zip(result["runs"], reference["runs"], strict=False))
        agree = all(
            len(a["energies"]) == len(b["energies"])
            and np.allclose(a["energies"], b["energies"], 0, 1e-9)
            for a, b in pairs
        )
        ratio = result["seconds"] / np.mean([own["seconds"] for _, own in pairs])
        above = result["peak"] - result["start_up"]
        with open(settings.out / "solvers.jsonl", "a") as log:
            print(json.dumps([name, _dimension(L), result["seconds"], result["peak"]]), file=log)
        yield (
            *(L, _NAMES[name], result["seconds"], f"{ratio:.1f}×"),
            *(f"{result['peak'] / 1e6:.0f}", f"{above / 1e6:.0f}", f"{result['residual']:.0e}"),
            f"{result['products'] / _dimension(L):.3g} n" if result["products"] else "",
            "yes" if agree else "no",
        )


_HEADER = (
    "L",
    "Solver",
    "Seconds",
    "Ratio",
    "Peak MB",
    "Above start-up",
    "Residual",
    "Products",
    "Same levels",
)


def sinvert(settings: Namespace) -> None:
    """The paper's method beside stock SLEPc (6 min)."""
    lengths = settings.lengths or (12, 14, 16)
    rows = (row for L in lengths for row in _compare(settings, L, "sinvert", ["stock_minres"], 1))
    table("The paper's method", _HEADER, rows)


def chebyshev(settings: Namespace) -> None:
    """The Chebyshev solver beside the direct solvers (20 min)."""
    rows = (
        row
        for L in settings.lengths or (12, 14, 16, 18, 20)
        for row in _compare(settings, L, "chebyshev", _peers(L), _REPEATS.get(L, 1))
    )
    table("The Chebyshev solver", _HEADER, rows)


def preconditioners(settings: Namespace) -> None:
    """The paper's comparison of no preconditioner, Jacobi and the row norm (2 min)."""

    def rows() -> Iterator[Any]:
        for h in (3, 4):
            for L in settings.lengths or (10, 12, 13):
                n, cells = _dimension(L), []
                for kind in ("none", "jacobi", "python"):
                    result = solve("sinvert", L, h, options=f"{_ours(settings)} -st_pc_type {kind}")
                    cells += [f"{result['products'] / n:.0f} n", result["seconds"]]
                yield h, L, n, *cells

    header = ("h", "L", "n", "None", "Seconds", "Jacobi", "Seconds", "Row norm", "Seconds")
    table("MINRES iterations and time for a whole solve", header, rows())


def memory(settings: Namespace) -> None:
    """The peak memory of the paper's method (2 min)."""

    def rows() -> Iterator[Any]:
        for L in settings.lengths or (16, 18):
            # Strong disorder shortens the solve, and needs the same basis.
            result, n = solve("sinvert", L, h=100, options=_ours(settings)), _dimension(L)
            above = result["peak"] - result["start_up"]
            yield L, n, above / 1e6, f"{above / (8 * n):.0f}", 8 * 139 * n / 1e6

    header = ("L", "n", "MB above start-up", "Vectors", "The paper's model, MB")
    table("Memory of sinvert", header, rows())


def _spread(settings: Namespace, title: str, lengths: list[int], rank_counts: list[int]) -> None:
    def rows() -> Iterator[Any]:
        for L in lengths:
            for count in rank_counts:
                result = solve("chebyshev", L, ranks=count, options=_ours(settings))
                above = (result["peak"] - result["start_up"]) / count
                yield (
                    *(L, count, f"{result['seconds']:.1f}", f"{result['peak'] / 1e6:.0f}"),
                    *(f"{above / 1e6:.0f}", f"{result['residual']:.0e}"),
                )

    header = ("L", "Ranks", "Seconds", "Peak MB, all ranks", "MB a rank above start-up", "Residual")
    table(title, header, rows())


def ranks(settings: Namespace) -> None:
    """One L = 20 sample on one rank and on two (6 min)."""
    _spread(settings, "One sample over ranks", settings.lengths or [20], [1, 2])


def large(settings: Namespace) -> None:
    """One L = 22 sample on two ranks (1 hour)."""
    _spread(settings, "A large sample", settings.lengths or [22], [2])


def plot(folder: Path) -> None:
    """The latest figure for each solver and size that the folder has."""
    latest: dict[str, dict[int, list[float]]] = {name: {} for name in _NAMES}
    for line in (folder / "solvers.jsonl").read_text().splitlines():
        name, n, seconds, peak = json.loads(line)
        latest[name][n] = [seconds, peak / 1e9]
    figure = Figure(figsize=(8.5, 3.3), layout="constrained")
    panels = figure.subplots(1, 2)
    for (name, found), marker in zip(latest.items(), "osD^v<>", strict=True):
        for column, axes in enumerate(panels if found else ()):
            values = [found[n][column] for n in sorted(found)]
            label = _NAMES[name] if column else None
            axes.loglog(sorted(found), values, marker=marker, markersize=4, label=label)
    panels[0].set(xlabel="dimension n", ylabel="seconds for 50 pairs, one core")
    panels[1].set(xlabel="dimension n", ylabel="peak memory of the process, GB")
    panels[1].legend(frameon=False, fontsize=8)
    figure.savefig(folder / "solvers.png", dpi=150)
