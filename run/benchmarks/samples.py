"""Whole samples by the block solver: beside an earlier commit, by tolerance, and over ranks."""

from __future__ import annotations

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import command_line, table
from slepc_mbl.model.disorder import draw_fields

_ROOT = Path(__file__).parents[2]
TOLERANCES = TIGHT, LOOSE = 1e-9, 1e-5
REPEATS = {12: 20, 13: 12, 14: 8, 15: 4, 16: 3, 17: 2}
Run = dict[str, Any]


class Contender(NamedTuple):
    tol: float
    ranks: int = 1
    tree: Path = _ROOT


_measured: dict[tuple[int, float, Contender], list[Run]] = {}  # sections share their samples


@contextmanager
def _server(contender: Contender, device: str) -> Iterator[Callable[[int, float, int], Run]]:
    script = Path(__file__).with_name("sample_server.py")
    options = ["-eps_tol", contender.tol, "-mbl_device", device]
    with subprocess.Popen(
        command_line([script, *options], contender.ranks),
        env=os.environ | {"PYTHONPATH": str(contender.tree)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def solve(L: int, h: float, index: int) -> Run:
            assert process.stdin is not None and process.stdout is not None
            fields = draw_fields(0, L, h, "uniform", index)
            print(fields.tolist(), file=process.stdin, flush=True)
            run = json.loads(process.stdout.readline() or sys.exit(f"{contender} failed."))
            assert Path(run["package"]).is_relative_to(contender.tree)
            return run

        yield solve


def measure(settings: Namespace, L: int, cases: list[tuple[float, Contender]]) -> None:
    """Contenders take turns sample by sample, so that a noisy machine slows them alike."""
    cases = [case for case in cases if (L, *case) not in _measured]
    with ExitStack() as stack:
        servers = {}
        for contender in dict.fromkeys(contender for _, contender in cases):
            servers[contender] = stack.enter_context(_server(contender, settings.device))
            servers[contender](min(L, 16), 3.0, 0)  # loads the libraries and kernels
        for index in range(max(REPEATS.get(L, 1), settings.samples)):
            for h, contender in cases:
                run = servers[contender](L, h, index)
                _measured.setdefault((L, h, contender), []).append(run)


def runs(settings: Namespace, L: int, h: float, contender: Contender) -> list[Run]:
    measure(settings, L, [(h, contender)])
    return _measured[L, h, contender]


def mean(some: list[Run], name: str) -> float:
    return statistics.mean(run[name] for run in some)


def dimension(L: int) -> int:
    return math.comb(L, (L + 1) // 2)


def _strengths(L: int) -> tuple[float, ...]:
    return (3.0,) if L > 18 else (0.5, 3.0, 10.0)


def _largest_difference(ours: list[Run], theirs: list[Run], name: str) -> str:
    pairs = zip(ours, theirs, strict=True)
    return f"{np.max([np.abs(np.subtract(a[name], b[name])).max() for a, b in pairs]):.0e}"


def baseline(settings: Namespace) -> None:
    """Whole samples beside the --baseline commit at its default tolerance (35 min)."""

    def rows(old: Contender) -> Iterator[Any]:
        for L in settings.lengths or (*range(12, 19), 20):
            # An odd ring takes the same recurrence at either tolerance.
            tolerances = (TIGHT,) if L % 2 or settings.tight else TOLERANCES
            cases = [(h, Contender(tol)) for h in _strengths(L) for tol in tolerances]
            cases += [(5.0, Contender(LOOSE))] * (L == 18 and not settings.tight)
            measure(settings, L, sorted({*cases, *((h, old) for h, _ in cases)}))
            for h, contender in cases:
                ours, theirs = (runs(settings, L, h, each) for each in (contender, old))
                yield (
                    *(L, h, f"{contender.tol:g}", mean(theirs, "seconds"), mean(ours, "seconds")),
                    f"{mean(theirs, 'seconds') / mean(ours, 'seconds'):.2f}×",
                    f"{mean(ours, 'products') / dimension(L):.2f} n",
                    f"{ours[-1]['peak'] / 1e6:.0f}",
                    _largest_difference(ours, theirs, "energies"),
                    "; ".join(dict.fromkeys(run["scheme"] for run in ours)),
                )

    with tempfile.TemporaryDirectory() as folder:
        export = ["git", "-C", str(_ROOT), "archive", settings.baseline, "slepc_mbl"]
        subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(export), check=True)
        header = ("L", "h", "Tolerance", "Before, s", "Now, s", "Ratio", "Products", "Peak MB")
        table(
            f"Whole samples beside {settings.baseline}",
            (*header, "Levels differ by", "Scheme"),
            rows(Contender(TIGHT, tree=Path(folder))),
        )


def accuracy(settings: Namespace) -> None:
    """How far the results at 1e-5 are from those at 1e-9 (no time after `baseline`)."""
    names = ("energies", "entropy", "twist", "magnetization", "gap_ratios")

    def rows() -> Iterator[Any]:
        for L in settings.lengths or (14, 16, 18, 20):
            measure(settings, L, [(h, Contender(tol)) for h in _strengths(L) for tol in TOLERANCES])
            tight, loose = (
                [run for h in _strengths(L) for run in runs(settings, L, h, Contender(tol))]
                for tol in TOLERANCES
            )
            yield L, len(loose), *(_largest_difference(loose, tight, name) for name in names)

    table("The largest differences", ("L", "Samples", "E", "S", "z", "⟨Sz⟩", "r"), rows())


def _spread(settings: Namespace, title: str, lengths: list[int], rank_counts: list[int]) -> None:
    def rows() -> Iterator[Any]:
        for L in lengths:
            for count in rank_counts:
                done = runs(settings, L, 3.0, Contender(LOOSE, count))
                peak, residual = done[-1]["peak"] / 1e6, max(run["residual"] for run in done)
                yield L, count, f"{mean(done, 'seconds'):.1f}", f"{peak:.0f}", f"{residual:.0e}"

    table(title, ("L", "Ranks", "Seconds", "Peak MB, all ranks", "Residual"), rows())


def ranks(settings: Namespace) -> None:
    """One L = 20 sample to 1e-5, on one rank and on two (5 min)."""
    _spread(settings, "One sample over ranks", settings.lengths or [20], [1, 2])


def large(settings: Namespace) -> None:
    """One L = 22 sample to 1e-5, on two ranks (30 min)."""
    _spread(settings, "A large sample", settings.lengths or [22], [2])
