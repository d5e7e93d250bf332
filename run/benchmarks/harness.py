"""Launch measurements in processes of their own, and print the tables."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
from collections.abc import Iterable, Sequence
from functools import cache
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
    task: str, L: int, h: float = 3.0, repeats: int = 1, ranks: int = 1, options: str = ""
) -> dict[str, Any]:
    """See `worker`. Adds the means of its runs. Sections that need the same one share it."""
    return _solve(task, L, h, repeats, ranks, options)


@cache
def _solve(task: str, L: int, h: float, repeats: int, ranks: int, options: str) -> dict[str, Any]:
    output = python(["-m", "benchmarks.worker", task, L, h, repeats, *options.split()], ranks)
    result = json.loads(output.splitlines()[-1])
    runs = result["runs"]
    return result | {
        "seconds": statistics.mean(run["seconds"] for run in runs),
        "products": statistics.mean(run.get("products", 0) for run in runs),
        "residual": max(run["residual"] for run in runs),
    }


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, each row as soon as it is measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
