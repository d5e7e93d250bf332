"""The eigensolvers beside their peers, on the same fields."""

from __future__ import annotations

import json
from argparse import Namespace
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import python, solve, summary, table
from benchmarks.samples import LOOSE, REPEATS, TIGHT, TOLERANCES, Case, Contender, dimension, runs

NAMES = {
    "chebyshev": "slepc_mbl, block solver",
    "loose": "slepc_mbl, block solver to 1e-5",
    "pardiso": "eigsh + MKL Pardiso",
    "mumps": "SLEPc + MUMPS",
    "superlu": "eigsh + SuperLU",
    "slepc_filter": "SLEPc's filter",
    "sinvert": "slepc_mbl, sinvert",
    "stock_minres": "SLEPc, AIJ + MINRES",
}
_LONGEST = {"mumps": 18, "superlu": 16, "slepc_filter": 14}  # beyond these, far behind Pardiso


def _ours(settings: Namespace) -> str:
    return f"-mbl_device {settings.device}"


def direct_solvers() -> list[str]:
    """Those of the two fastest that are installed."""
    probe = "from petsc4py import PETSc; print(PETSc.Sys.hasExternalPackage('mumps'))"
    present = {"pardiso": find_spec("pypardiso"), "mumps": "True" in python(["-c", probe])}
    return [peer for peer, found in present.items() if found]


def _peers(L: int) -> list[str]:
    peers = (*direct_solvers(), "superlu", "slepc_filter")
    return [peer for peer in peers if _LONGEST.get(peer, L) >= L]


def _row(settings: Namespace, L: int, name: str, tol: float, result: Any, ours: Any) -> Any:
    pairs = list(zip(result["runs"], ours["runs"], strict=False))
    agree = all(
        len(a["energies"]) == len(b["energies"])
        and np.allclose(a["energies"], b["energies"], 0, 1e-9)
        for a, b in pairs
    )
    ratio = result["seconds"] / np.mean([own["seconds"] for _, own in pairs])
    if len(ours["runs"][0]["energies"]) == Case(L).nev and (tol == TIGHT or result is ours):
        with open(settings.out / "solvers.jsonl", "a") as log:
            curve = "loose" if tol == LOOSE else name
            print(json.dumps([curve, dimension(L), result["seconds"], result["peak"]]), file=log)
    return (
        *(L, f"{tol:g}", NAMES[name], result["seconds"], f"{ratio:.1f}×"),
        *(f"{result['peak'] / 1e6:.0f}", f"{result['residual']:.0e}"),
        f"{result['products'] / dimension(L):.3g} n" if result["products"] else "",
        "yes" if agree else "no",
    )


_HEADER = (
    "L",
    "Tolerance",
    "Solver",
    "Seconds",
    "Ratio",
    "Peak MB",
    "Residual",
    "Products",
    "Same levels",
)


def sinvert(settings: Namespace) -> None:
    """The paper's method beside stock SLEPc (3 min)."""

    def rows() -> Iterator[Any]:
        for L in settings.lengths or (12, 14):
            repeats = 5 if L <= 12 else 1
            (ours,) = solve("sinvert", L, repeats=repeats, options=_ours(settings))
            yield _row(settings, L, "sinvert", TIGHT, ours, ours)
            yield _row(
                settings,
                L,
                "stock_minres",
                TIGHT,
                solve("stock_minres", L, repeats=repeats)[0],
                ours,
            )

    table("The paper's method", _HEADER, rows())


def chebyshev(settings: Namespace) -> None:
    """The block solver beside the direct solvers, which take L = 20 only if asked (12 min)."""

    def rows() -> Iterator[Any]:
        for L in settings.lengths or (12, 14, 16, 18, 20):
            ours = {tol: summary(runs(settings, Case(L), Contender(tol))) for tol in TOLERANCES}
            yield from (_row(settings, L, "chebyshev", tol, own, own) for tol, own in ours.items())
            for peer in _peers(L) if L <= 18 or settings.lengths else ():
                repeats = (
                    1
                    if peer == "slepc_filter" or (peer, L) == ("superlu", 16)
                    else REPEATS.get(L, 1)
                )
                for tol, result in zip(ours, solve(peer, L, 3.0, repeats, TOLERANCES), strict=True):
                    yield _row(settings, L, peer, tol, result, ours[tol])

    table("The block solver", _HEADER, rows())


def many_pairs(settings: Namespace) -> None:
    """1,000 pairs at L = 18 beside the direct solvers, to 1e-5 (15 min)."""

    def rows() -> Iterator[Any]:
        for L in settings.lengths or (18,):
            ours = summary(runs(settings, Case(L, nev=1000), Contender(LOOSE)))
            yield _row(settings, L, "chebyshev", LOOSE, ours, ours)
            for peer in direct_solvers():
                (result,) = solve(peer, L, tolerances=[LOOSE], options="-eps_nev 1000")
                yield _row(settings, L, peer, LOOSE, result, ours)

    table("1,000 pairs", _HEADER, rows())


def preconditioners(settings: Namespace) -> None:
    """The paper's comparison of no preconditioner, Jacobi and the row norm (2 min)."""

    def rows() -> Iterator[Any]:
        for h in (3, 4):
            for L in settings.lengths or (10, 12, 13):
                n, cells = dimension(L), []
                for kind in ("none", "jacobi", "python"):
                    (result,) = solve(
                        "sinvert", L, h, options=f"{_ours(settings)} -st_pc_type {kind}"
                    )
                    cells += [f"{result['products'] / n:.0f} n", result["seconds"]]
                yield h, L, n, *cells

    header = ("h", "L", "n", "None", "Seconds", "Jacobi", "Seconds", "Row norm", "Seconds")
    table("MINRES iterations and time for a whole solve", header, rows())


def memory(settings: Namespace) -> None:
    """The peak memory of the paper's method (2 min)."""

    def rows() -> Iterator[Any]:
        for L in settings.lengths or (16, 18):
            # Strong disorder shortens the solve, and needs the same basis.
            (result,), n = solve("sinvert", L, h=100, options=_ours(settings)), dimension(L)
            above = result["peak"] - result["start_up"]
            yield L, n, above / 1e6, f"{above / (8 * n):.0f}", 8 * 139 * n / 1e6

    header = ("L", "n", "MB above start-up", "Vectors", "The paper's model, MB")
    table("Memory of sinvert", header, rows())


def plot(folder: Path) -> None:
    """The latest figure for each solver and size that the folder has."""
    latest: dict[str, dict[int, list[float]]] = {name: {} for name in NAMES}
    for line in (folder / "solvers.jsonl").read_text().splitlines():
        name, n, seconds, peak = json.loads(line)
        latest[name][n] = [seconds, peak / 1e9]
    figure = Figure(figsize=(8.5, 3.3), layout="constrained")
    plots = figure.subplots(1, 2)
    for (name, found), marker in zip(latest.items(), "oosD^v<>", strict=True):
        for column, axes in enumerate(plots if found else ()):
            values = [found[n][column] for n in sorted(found)]
            label = NAMES[name] if column else None
            axes.loglog(sorted(found), values, marker=marker, markersize=4, label=label)
    plots[0].set(xlabel="dimension n", ylabel="seconds for 50 pairs, one core")
    plots[1].set(xlabel="dimension n", ylabel="peak memory of the process, GB")
    plots[1].legend(frameon=False, fontsize=8)
    figure.savefig(folder / "solvers.png", dpi=150)
