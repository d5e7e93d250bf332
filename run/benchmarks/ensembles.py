"""Whole commands: many samples, their storage and their analysis."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.harness import python, table
from slepc_mbl import load
from slepc_mbl.options.settings import settings_from
from slepc_mbl.storage.schema import RUN_COLUMNS
from slepc_mbl.storage.writer import ResultsWriter

_FAST = Path(__file__).parents[2] / "options" / "fast.opts"


def _run(settings: Namespace, L: int, samples: int, path: str) -> list[object]:
    physics = ["-mbl_L", L, "-mbl_samples", samples, "-mbl_device", settings.device]
    return ["-m", "slepc_mbl.run", "-options_file", _FAST, *physics, "-mbl_output", path]


def _seconds(arguments: Sequence[object], ranks: int = 1) -> float:
    started = time.perf_counter()
    python(arguments, ranks)
    return time.perf_counter() - started


def _memory_by_quarter(command: Sequence[object]) -> list[str]:
    readings = []
    with subprocess.Popen(
        [sys.executable, *map(str, command)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as job:
        while job.poll() is None:
            readings.append(psutil.Process(job.pid).memory_info().rss / 1e6)
            time.sleep(0.25)
    if job.returncode:
        sys.exit(f"{command} failed")
    return [f"{quarter.max():.1f}" for quarter in np.array_split(np.array(readings), 4)]


def ensemble(settings: Namespace) -> None:
    """Samples an hour, and memory over a long run (3 min)."""
    with tempfile.TemporaryDirectory(dir=settings.out) as folder:
        python(_run(settings, 12, 1, f"{folder}/warm-up.h5"))
        one, two = (_seconds(_run(settings, 14, 500, f"{folder}/{n}.h5"), n) for n in (1, 2))
        rows = [(n, t, round(500 * 3600 / t), f"{one / t:.2f}×") for n, t in ((1, one), (2, two))]
        table("500 samples at L = 14", ("Ranks", "Seconds", "Samples an hour", "Ratio"), rows)

        ours = _seconds(_run(settings, 12, 300, f"{folder}/ours.h5"))
        plain = _seconds(["-m", "benchmarks.plain_scipy", 12, 300, f"{folder}/plain.h5"])
        comparison = [(ours / 0.3, plain / 0.3, f"{plain / ours:.2f}×")]
        header = ("slepc_mbl", "SciPy script", "Ratio")
        table("Milliseconds a sample, over 300 samples at L = 12", header, comparison)

        quarters = _memory_by_quarter(_run(settings, 12, 2000, f"{folder}/long.h5"))
        header_ = ("First quarter", "Second", "Third", "Last")
        table("Peak MB during 2,000 samples at L = 12", header_, [quarters])


def storage(settings: Namespace) -> None:
    """Writing, resuming and analysing 10,000 and 100,000 made-up samples (1 min)."""

    def rows(folder: str) -> Iterator[Any]:
        python(_run(settings, 12, 1, f"{folder}/one.h5"))
        template, random = load(f"{folder}/one.h5")[0], np.random.default_rng(0)
        for total in (10_000, 100_000):
            path = Path(folder) / f"{total}.h5"
            grid = {"mbl_l": "12,14", "mbl_h": "1:10:1", "mbl_samples": str(total // 20)}
            campaign, started = settings_from(grid).campaign, time.perf_counter()
            writer = ResultsWriter(path, campaign, 1e-9)
            writer.begin(dict.fromkeys(RUN_COLUMNS, "made up"))
            for point, indices in writer.pending.items():
                sized = replace(
                    template, fields=np.zeros(point.L), magnetization=np.zeros((50, point.L))
                )
                for index in indices:
                    z2 = 0.5 + (point.L - 10) * ((point.h or 0) - 4) / 60 + 0.05 * random.random()
                    writer.write_sample(point, index, replace(sized, twist=np.full(50, z2**0.5)))
            writer.close()
            writing = time.perf_counter() - started
            flags = [word for name, value in grid.items() for word in (f"-{name}", value)]
            resuming = _seconds(["-m", "slepc_mbl.run", *flags, "-mbl_output", path])
            analysing = _seconds(["-m", "slepc_mbl.analyze", path, "--out", folder])
            yield f"{total:,}", f"{path.stat().st_size / 1e6:.0f}", writing, resuming, analysing

    with tempfile.TemporaryDirectory(dir=settings.out) as folder:
        header = ("Samples", "File, MB", "Writing", "Resuming", "Analysing")
        table("Seconds for a large file", header, rows(folder))
