"""Whole commands: many samples, their storage and their analysis."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import command_line, python, table
from slepc_mbl import load
from slepc_mbl.options.settings import settings_from
from slepc_mbl.sample import Sample
from slepc_mbl.storage.schema import RUN_COLUMNS
from slepc_mbl.storage.writer import ResultsWriter

_FAST = Path(__file__).parents[2] / "options" / "fast.opts"


def _run(settings: Namespace, L: int, samples: int, path: Path) -> list[object]:
    physics = ["-mbl_L", L, "-mbl_samples", samples, "-mbl_device", settings.device]
    return ["-m", "slepc_mbl.run", "-options_file", _FAST, *physics, "-mbl_output", path]


def _seconds(arguments: Sequence[object], ranks: int = 1) -> float:
    started = time.perf_counter()
    python(arguments, ranks)
    return time.perf_counter() - started


def _memory_by_quarter(arguments: Sequence[object], ranks: int) -> list[str]:
    """The peak MB of the largest process."""
    command, readings = command_line(arguments, ranks), []
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as job:
        while job.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = (job, *job.children(recursive=True))
                readings.append(max(process.memory_info().rss for process in family) / 1e6)
            time.sleep(0.25)
    if job.returncode:
        sys.exit(f"{' '.join(command)} failed")
    return [f"{quarter.max():.1f}" for quarter in np.array_split(np.array(readings), 4)]


def _in_turns(path: Path, *jobs: tuple[Sequence[object], int]) -> list[float]:
    """Mean seconds of jobs that write `path`. Going there and back cancels a machine's drift."""
    seconds = [0.0] * len(jobs)
    for place in (*range(len(jobs)), *reversed(range(len(jobs)))):
        seconds[place] += _seconds(*jobs[place]) / 2
        path.unlink()
    return seconds


def ensemble(settings: Namespace) -> None:
    """Samples an hour, and memory over a long run (6 min)."""
    with tempfile.TemporaryDirectory(dir=settings.out) as folder:
        path = Path(folder) / "results.h5"
        python(_run(settings, 12, 1, path.with_name("warm-up.h5")))
        job = _run(settings, 14, 500, path)
        one, two = _in_turns(path, (job, 1), (job, 2))
        rows = [(n, t, round(500 * 3600 / t), f"{one / t:.2f}×") for n, t in ((1, one), (2, two))]
        table("500 samples at L = 14", ("Ranks", "Seconds", "Samples an hour", "Ratio"), rows)

        script = ["-m", "benchmarks.plain_scipy", 12, 300, path]
        ours, plain = _in_turns(path, (_run(settings, 12, 300, path), 1), (script, 1))
        table(
            "Milliseconds a sample, over 300 samples at L = 12",
            ("slepc_mbl", "SciPy script", "Ratio"),
            [(ours / 0.3, plain / 0.3, f"{plain / ours:.2f}×")],
        )
        table(
            "Peak MB of a rank during 2,000 samples at L = 12",
            ("Ranks", "First quarter", "Second", "Third", "Last"),
            (
                (n, *_memory_by_quarter(_run(settings, 12, 2000, path.with_name(f"{n}.h5")), n))
                for n in (1, 2)
            ),
        )


def queue(settings: Namespace) -> None:
    """How long other ranks wait for rank 0, and what one sample costs it (1 min)."""
    with tempfile.TemporaryDirectory(dir=settings.out) as folder:
        path = Path(folder) / "results.h5"

        def measure(mode: str, L: int, samples: int, options: str = "") -> float:
            path.unlink(missing_ok=True)
            job = [*_run(settings, L, samples, path)[2:], *options.split()]
            return float(python(["-m", "benchmarks.queue_worker", mode, *job], 2).splitlines()[-1])

        jobs = (
            (12, 120, "-mbl_save_vectors"),
            (12, 60, "-eps_nev 400"),
            (10, 600, ""),
        )
        table(
            "The share of its time that rank 1 of 2 waits for rank 0",
            ("L", "Samples", "Options", "Waiting"),
            ((*job, f"{measure('waits', *job):.1%}") for job in jobs),
        )
        cost = measure("cost", 14, 20_000)
        path.unlink()
        python(_run(settings, 14, 10, path))
        solving = float(np.median([sample.seconds for sample in load(path)]))
        table(
            "One sample at L = 14",
            ("Rank 0's µs", "The solve's ms", "Ranks that rank 0 could serve"),
            [(1e6 * cost, 1e3 * solving, round(solving / cost))],
        )


def _write_all_but_one(path: Path, grid: dict[str, str], template: Sample) -> None:
    """Made-up samples whose curves cross, so that the analysis has all its work to do."""
    writer = ResultsWriter(path, settings_from(grid).campaign, 1e-9)
    writer.begin(dict.fromkeys(RUN_COLUMNS, "made up"))
    random = np.random.default_rng(0)
    for number, (point, indices) in enumerate(writer.pending.items()):
        sized = replace(template, fields=np.zeros(point.L), magnetization=np.zeros((50, point.L)))
        for index in indices[1:] if number == 0 else indices:
            z2 = 0.5 + (point.L - 10) * ((point.h or 0) - 4) / 60 + 0.05 * random.random()
            writer.write_sample(point, index, replace(sized, twist=np.full(50, z2**0.5)))
    writer.close()


def storage(settings: Namespace) -> None:
    """Writing, resuming, analysing and extending 10,000 and 100,000 made-up samples (1 min)."""

    def measure(total: int, folder: Path, template: Sample) -> tuple[object, ...]:
        path, samples = folder / f"{total}.h5", total // 20
        grid = {"mbl_l": "12,14", "mbl_h": "1:10:1", "mbl_samples": str(samples)}
        started = time.perf_counter()
        _write_all_but_one(path, grid, template)
        writing = time.perf_counter() - started

        def run(count: int) -> float:
            sweep = ["-mbl_L", grid["mbl_l"], "-mbl_h", grid["mbl_h"]]
            return _seconds([*_run(settings, 12, count, path), *sweep])

        resuming = run(samples)
        analysing = _seconds(["-m", "slepc_mbl.analyze", path, "--out", folder])
        megabytes = f"{path.stat().st_size / 1e6:.0f}"
        return f"{total:,}", megabytes, writing, resuming, analysing, run(samples + 1)

    with tempfile.TemporaryDirectory(dir=settings.out) as name:
        folder = Path(name)
        python(_run(settings, 12, 1, folder / "one.h5"))
        table(
            "Seconds for a large file",
            ("Samples", "File, MB", "Writing", "Resuming", "Analysing", "Extending"),
            (measure(total, folder, load(folder / "one.h5")[0]) for total in (10_000, 100_000)),
        )
