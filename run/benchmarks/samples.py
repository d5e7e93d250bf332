"""Whole samples by the block solver: beside an earlier commit, by tolerance, and over ranks."""

from __future__ import annotations

import json
import math
import os
import select
import signal
import statistics
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import product, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import command_line, table
from slepc_mbl.model.bonds import chain_bonds
from slepc_mbl.model.disorder import draw_fields

_ROOT = Path(__file__).parents[2]
TOLERANCES = TIGHT, LOOSE = 1e-9, 1e-5
REPEATS = {12: 20, 13: 12, 14: 8, 15: 4, 16: 3, 17: 3, 18: 3}
_TURN, _BASELINE_TURN = 0.25, 0.4  # seconds; the slower gets more, so that both end about together
Run = dict[str, Any]


class Contender(NamedTuple):
    tol: float
    ranks: int = 1
    tree: Path = _ROOT
    device: str = ""  # in place of the chosen one


class Case(NamedTuple):
    L: int
    h: float = 3.0
    nev: int = 50
    j2: float = 0.0  # if it is not 0, all bonds have Δ = 0.55

    @property
    def repeats(self) -> int:
        return 1 if self.j2 or self.nev > 50 else REPEATS.get(self.L, 1)

    def question(self, index: int) -> str:
        L, chain = self.L, {"fields": draw_fields(0, self.L, self.h, "uniform", index).tolist()}
        if self.j2:
            chain["couplings"] = chain_bonds(L, "periodic", 0.55, self.j2, 0.55)
        return json.dumps({"chain": chain, "nev": self.nev})


_measured: dict[tuple[Case, Contender], list[Run]] = {}  # sections share their samples


Solving = Iterator[Run | None]  # None after each turn, while the others have theirs; then the run


@contextmanager
def _server(contender: Contender, device: str) -> Iterator[Callable[[Case, int, bool], Solving]]:
    script = Path(__file__).with_name("sample_server.py")
    options = ["-eps_tol", contender.tol, "-mbl_device", contender.device or device]
    turn = _TURN if contender.tree == _ROOT else _BASELINE_TURN
    with subprocess.Popen(
        command_line([script, *options], contender.ranks),
        env=os.environ | {"PYTHONPATH": str(contender.tree)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def solve(case: Case, index: int, in_turns: bool) -> Solving:
            assert process.stdin is not None and process.stdout is not None
            print(case.question(index), file=process.stdin, flush=True)
            while in_turns and not select.select([process.stdout], [], [], turn)[0]:
                process.send_signal(signal.SIGSTOP)
                yield None
                process.send_signal(signal.SIGCONT)
            run = json.loads(process.stdout.readline() or sys.exit(f"{contender} failed."))
            assert Path(run["package"]).is_relative_to(contender.tree)
            yield run | {"seconds": run["seconds"] * (run["running"] if in_turns else 1)}

        try:
            yield solve
        finally:
            if contender.ranks == 1:  # others take no turns, and mpirun would announce the signal
                process.send_signal(signal.SIGCONT)


def measure(settings: Namespace, pairings: Iterable[tuple[Case, Contender]]) -> None:
    """Of one length. Contenders take turns, so that a noisy machine slows them alike.

    On one core, they do so within a sample too: a shared machine's speed changes every minute.
    """
    pending = [each for each in pairings if each not in _measured]
    if not pending:
        return
    first = pending[0][0]
    with ExitStack() as stack:
        servers = {}
        for contender in dict.fromkeys(contender for _, contender in pending):
            servers[contender] = stack.enter_context(_server(contender, settings.device))
            next(servers[contender](Case(min(first.L, 14)), 0, False))  # loads the libraries
        one_core = settings.device == "cpu" and all(each.ranks == 1 for each in servers)
        cases = dict.fromkeys(case for case, _ in pending)
        for index, case in product(range(max(first.repeats, settings.samples)), cases):
            rivals = [contender for each, contender in pending if each == case]
            solving = (servers[each](case, index, one_core and len(rivals) > 1) for each in rivals)
            for turns in zip_longest(*solving):
                for contender, run in zip(rivals, turns, strict=True):
                    if run:
                        _measured.setdefault((case, contender), []).append(run)


def runs(settings: Namespace, case: Case, contender: Contender) -> list[Run]:
    measure(settings, [(case, contender)])
    return _measured[case, contender]


def mean(some: list[Run], name: str) -> float:
    return statistics.mean(run[name] for run in some)


def dimension(L: int) -> int:
    return math.comb(L, (L + 1) // 2)


def largest_difference(ours: list[Run], theirs: list[Run], name: str) -> str:
    pairs = zip(ours, theirs, strict=True)
    return f"{np.max([np.abs(np.subtract(a[name], b[name])).max() for a, b in pairs]):.0e}"


def _rings(settings: Namespace, L: int) -> list[Case]:
    return [Case(L, h) for h in settings.strengths or ((3.0,) if L > 18 else (0.5, 3.0, 10.0))]


def _beside_baseline(settings: Namespace, cases: list[Case], tolerances: Iterable[float]) -> None:
    def rows(tree: Path) -> Iterator[Any]:
        for case, tol in product(cases, tolerances):
            contenders = Contender(tol), Contender(tol, tree=tree)
            measure(settings, [(case, each) for each in contenders])
            ours, theirs = (runs(settings, case, each) for each in contenders)
            yield (
                *(*case, f"{tol:g}", mean(theirs, "seconds"), mean(ours, "seconds")),
                f"{mean(theirs, 'seconds') / mean(ours, 'seconds'):.2f}×",
                f"{mean(ours, 'products') / dimension(case.L):.2f} n",
                *(f"{each[-1]['peak'] / 1e6:.0f}" for each in (theirs, ours)),
                *(largest_difference(ours, theirs, name) for name in ("energies", "entropy")),
                "; ".join(dict.fromkeys(run["scheme"] for run in ours)),
            )

    with tempfile.TemporaryDirectory() as folder:
        export = ["git", "-C", str(_ROOT), "archive", settings.baseline, "slepc_mbl"]
        subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(export), check=True)
        header = ("L", "h", "Pairs", "J2", "Tolerance", "Before, s", "Now, s", "Ratio", "Products")
        table(
            f"Whole samples beside {settings.baseline}",
            (*header, "Before, MB", "Now, MB", "E differs by", "S differs by", "Scheme"),
            rows(Path(folder)),
        )


def baseline(settings: Namespace) -> None:
    """Rings beside the --baseline commit, at both tolerances (35 min)."""
    lengths = settings.lengths or (*range(12, 19), 20)
    _beside_baseline(settings, [case for L in lengths for case in _rings(settings, L)], TOLERANCES)


def workloads(settings: Namespace) -> None:
    """An odd ring, a J1–J2 ring and 1,000 pairs beside the --baseline commit, at 1e-5 (40 min)."""
    cases = [Case(19), Case(18, 5.0, j2=1.0), Case(18, nev=1000), Case(20, nev=1000)]
    chosen = [case for case in cases if case.L in (settings.lengths or [case.L])]
    _beside_baseline(settings, chosen, [LOOSE])


def _spread(settings: Namespace, title: str, lengths: list[int], rank_counts: list[int]) -> None:
    def rows() -> Iterator[Any]:
        for L in lengths:
            contenders = [Contender(LOOSE, count) for count in rank_counts]
            measure(settings, [(Case(L), each) for each in contenders])
            fewest = mean(runs(settings, Case(L), contenders[0]), "seconds")
            for contender in contenders:
                done = runs(settings, Case(L), contender)
                seconds, residual = mean(done, "seconds"), max(run["residual"] for run in done)
                yield (
                    *(L, contender.ranks, f"{seconds:.1f}", f"{fewest / seconds:.2f}×"),
                    *(f"{done[-1]['peak'] / 1e6:.0f}", f"{residual:.0e}"),
                )

    table(title, ("L", "Ranks", "Seconds", "Ratio", "Peak MB, all ranks", "Residual"), rows())


def slices(settings: Namespace) -> None:
    """How the time and the memory grow with the number of pairs, at L = 16 and 1e-5 (2 min)."""

    def rows() -> Iterator[Any]:
        for L, nev in product(settings.lengths or [16], (250, 500, 1000, 2000, 4000)):
            done = runs(settings, Case(L, nev=nev), Contender(LOOSE))
            seconds = mean(done, "seconds")
            yield L, nev, seconds, 1e3 * seconds / nev, f"{done[-1]['peak'] / 1e6:.0f}"

    table("Many pairs", ("L", "Pairs", "Seconds", "ms a pair", "Peak MB"), rows())


def ranks(settings: Namespace) -> None:
    """One L = 20 sample to 1e-5, on one rank and on two (5 min)."""
    _spread(settings, "One sample over ranks", settings.lengths or [20], [1, 2])


def large(settings: Namespace) -> None:
    """One L = 22 sample to 1e-5, on two ranks (30 min)."""
    _spread(settings, "A large sample", settings.lengths or [22], [2])
