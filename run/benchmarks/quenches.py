"""Quenches from the Néel state at h = 3, to 41 times from 0.1 to 100."""

from __future__ import annotations

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import python, table

_PEERS = {"mfn": "SLEPc's MFN", "expm_multiply": "SciPy's `expm_multiply`"}


def _measure(method: str, L: int, ranks: int = 1) -> Any:
    return json.loads(python(["-m", "benchmarks.quench_worker", method, L], ranks).splitlines()[-1])


def quench(settings: Namespace) -> None:
    """A quench at L = 20 with all observables, beside peers that compute none (5 min)."""

    def rows() -> Iterator[Any]:
        for L in settings.lengths or (20,):
            for method, name in _PEERS.items():
                before, run, after = (_measure(each, L) for each in ("ours", method, "ours"))
                ours = (before["seconds"] + after["seconds"]) / 2
                difference = np.abs(np.subtract(run["survival"], after["survival"])).max()
                yield (
                    L,
                    name,
                    run["seconds"],
                    ours,
                    f"{run['seconds'] / ours:.1f}×",
                    f"{difference:.0e}",
                )

    header = ("L", "Peer", "Its seconds", "Ours", "Ratio", "Survival differs by")
    table("A quench", header, rows())


def large_quench(settings: Namespace) -> None:
    """The same quench at L = 26, on two ranks (15 min)."""
    runs = ((L, _measure("ours", L, 2)) for L in settings.lengths or (26,))
    rows = ((L, f"{run['seconds']:.0f}", f"{run['peak'] / 1e6:.0f}") for L, run in runs)
    table("A large quench", ("L", "Seconds", "Peak MB, all ranks"), rows)
