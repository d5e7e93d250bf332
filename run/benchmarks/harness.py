"""Launch measurements in processes of their own, and print the tables."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
from collections.abc import Iterable, Sequence
from typing import Any


def command_line(arguments: Sequence[object], ranks: int) -> list[str]:
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(arguments: Sequence[object], ranks: int = 1) -> str:
    command = command_line(arguments, ranks)
    finished = subprocess.run(command, capture_output=True, text=True)
    if finished.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{finished.stdout}{finished.stderr}")
    return finished.stdout


def solve(
    task: str,
    L: int,
    h: float = 3.0,
    repeats: int = 1,
    tolerances: Sequence[float] = (1e-9,),
    options: str = "",
) -> list[dict[str, Any]]:
    """See `worker`. For each tolerance: its runs, their means and the memory."""
    arguments = [task, L, h, repeats, list(tolerances), *options.split()]
    result = json.loads(python(["-m", "benchmarks.worker", *arguments]).splitlines()[-1])
    return [summary(runs) | result | {"runs": runs} for runs in result["runs"]]


def summary(runs: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "runs": runs,
        "seconds": statistics.mean(run["seconds"] for run in runs),
        "products": statistics.mean(run.get("products", 0) for run in runs),
        "residual": max(run["residual"] for run in runs),
        "peak": runs[-1].get("peak"),
    }


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, each row as soon as it is measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
