"""What `run/benchmark --device cuda` measures, unless it is given sections."""

from __future__ import annotations

import subprocess
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import circuits
from benchmarks.harness import python, table
from benchmarks.samples import LOOSE, TIGHT, Case, Contender, largest_difference, mean, runs

_OPTIONS = Path(__file__).parents[2] / "options"
_SAMPLES = ((20, 50, LOOSE), (20, 50, TIGHT), (22, 50, LOOSE), (22, 64, TIGHT), (24, 50, LOOSE))
_IN_AN_ENSEMBLE = 400


def _ensemble_seconds(samples: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        options = ["-options_file", _OPTIONS / "gpu-ensemble.opts", "-mbl_output", f"{folder}/a.h5"]
        started = time.perf_counter()
        python(["-m", "slepc_mbl.run", *options, "-mbl_L", 16, "-mbl_samples", samples])
        return time.perf_counter() - started


def gpu_samples(settings: Namespace) -> None:
    """Whole samples at L = 20 to 24, an ensemble at L = 16 and a circuit at L = 20, on a GPU."""
    query = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]

    def rows() -> Iterator[Any]:
        for L, nev, tol in (each for each in _SAMPLES if each[0] in (settings.lengths or each[:1])):
            done = runs(settings, Case(L, nev=nev), Contender(tol))
            yield f"L = {L}, {nev} pairs to {tol:g}", mean(done, "seconds"), done[0]["scheme"]
        _, few, many = map(_ensemble_seconds, (8, 8, 8 + _IN_AN_ENSEMBLE))
        yield "Each sample of an ensemble at L = 16", (many - few) / _IN_AN_ENSEMBLE, ""
        yield "The kicked Ising ring at L = 20", circuits.measure("cuda", 20)["seconds"], ""

    card = subprocess.check_output(query, text=True).splitlines()[0]
    table(f"On {card}", ("Case", "Seconds", "Scheme"), rows())


def gpu_kernels(_settings: Namespace) -> None:
    """A GPU's product and quench beside cuSPARSE, and the stages of a sample."""
    print(python(["-m", "benchmarks.gpu_worker"]), end="", flush=True)


def gpu_agreement(settings: Namespace) -> None:
    """A GPU's results and times beside one core's, at 1e-9."""

    def rows() -> Iterator[Any]:
        for L in settings.lengths or (18, 20):
            both = [runs(settings, Case(L), Contender(TIGHT, device=d)) for d in ("", "cpu")]
            names = ("entropy", "gap_ratios", "twist")
            differences = (largest_difference(both[0], both[1], name) for name in names)
            yield L, *(mean(each, "seconds") for each in both), *differences

    table("Beside the CPU", ("L", "GPU, s", "One core, s", "S differs by", "r", "z"), rows())
