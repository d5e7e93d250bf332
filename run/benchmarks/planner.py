"""The time that a run announces, beside the time that its samples then take."""

from __future__ import annotations

import re
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import python, table
from slepc_mbl import load

_OPTIONS = Path(__file__).parents[2] / "options"
_UNITS = {"s": 1, "min": 60, "h": 3600}
# The options file, L, h and the number of samples.
_CASES = [
    *(("ensemble", 16, h, 4) for h in (0.5, 3, 10)),
    *(("fast", 16, h, 3) for h in (0.5, 3, 10)),
    ("ensemble", 17, 3, 2),
    *(("ensemble", 18, h, 1) for h in (0.5, 3, 10)),
    ("fast", 18, 3, 1),
    ("direct", 16, 3, 1),
    ("cpu", 16, 10, 1),
    ("cpu", 16, 3, 1),
]


def _compare(name: str, L: int, h: float, samples: int) -> tuple[Any, ...]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "results.h5")
        options = f"-mbl_L {L} -mbl_h {h} -mbl_samples {samples}".split()
        files = ["-options_file", _OPTIONS / f"{name}.opts", "-mbl_output", path]
        said = re.search(
            r"roughly ([\d.]+) (\w+)", python(["-m", "slepc_mbl.run", *options, *files])
        )
        took = sum(sample.seconds for sample in load(path))
    assert said is not None
    announced = float(said[1]) * _UNITS[said[2]]
    return f"`{name}.opts`", L, h, samples, announced, took, f"{announced / took:.2f}"


def planner(settings: Namespace) -> None:
    """The planner's times beside the real ones (9 min)."""

    def rows() -> Iterator[Any]:
        for name in ("ensemble", "fast"):  # compiles the kernels
            _compare(name, 16, 10, 1)
        for case in _CASES:
            if case[1] in (settings.lengths or case[1:2]):
                yield _compare(*case)

    header = ("Options", "L", "h", "Samples", "Announced, s", "Took, s", "Ratio")
    table("The planner's times", header, rows())
