"""Floquet eigenstates, beside the usual method."""

from __future__ import annotations

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import python, summary, table

_PEERS = {"numpy": "`eigs`, U in NumPy", "kernel": "`eigs`, U by our kernel"}
_LONGEST_FOR_PEERS = 14


def measure(method: str, L: int) -> dict[str, Any]:
    samples = 3 if L <= _LONGEST_FOR_PEERS else 1
    found = json.loads(
        python(["-m", "benchmarks.circuit_worker", method, L, samples]).split("\n")[-2]
    )
    return summary(found["runs"]) | found


def circuits(settings: Namespace) -> None:
    """50 pairs of the kicked Ising ring to 1e-9, beside ARPACK on a sum of powers (6 min)."""

    def rows() -> Iterator[Any]:
        for L in settings.lengths or (14, 16, 18):
            ours = measure(settings.device, L)
            found = {"slepc_mbl": ours}
            for method, name in _PEERS.items() if L <= _LONGEST_FOR_PEERS else ():
                found[name], again = measure(method, L), measure(settings.device, L)
                found[name]["ratio"] = (
                    2 * found[name]["seconds"] / (ours["seconds"] + again["seconds"])
                )
            for name, each in found.items():
                a, b = ([run["energies"] for run in one["runs"]] for one in (each, ours))
                yield (
                    *(L, name, each["seconds"], f"{each.get('ratio', 1):.1f}×"),
                    *(f"{each['products'] / 2**L:.2f} n", each["runs"][0].get("order", "")),
                    f"{each['vectors']:.0f}" if each is ours else "",  # tuning hides a peer's peak
                    f"{each['residual']:.0e}",
                    f"{np.abs(np.subtract(a, b)).max():.0e}",
                )

    header = ("L", "Solver", "Seconds", "Ratio", "Uses of U", "Order", "Real vectors", "Residual")
    table("The kicked Ising ring", (*header, "Levels differ by"), rows())
