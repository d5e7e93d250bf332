"""The main job, with a stopwatch on its queue. Usage: MODE [options of slepc_mbl.run]

`waits` prints the share of its time that rank 1 spends on the queue. In `cost`, rank 0 only writes,
a stand-in answers every solve at once, and it prints rank 0's seconds of work for each sample.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from slepc_mbl import run
from slepc_mbl.ensemble import plan, worker
from slepc_mbl.ensemble.queue import Coordinator, RemoteQueue
from slepc_mbl.tasks.eigenpairs import EigenpairTask

_seconds: dict[str, list[float]] = {}


def _watch(owner: Any, name: str) -> None:
    original: Callable[..., Any] = getattr(owner, name)

    def timed(*arguments: Any) -> Any:
        started = time.perf_counter()
        result = original(*arguments)
        _seconds.setdefault(name, []).append(time.perf_counter() - started)
        return result

    setattr(owner, name, timed)


def _waits() -> float:
    for owner, name in ((RemoteQueue, "next_sample"), (RemoteQueue, "send")):
        _watch(owner, name)
    _watch(worker.Worker, "run_phase")
    run.main()
    if "next_sample" not in _seconds:
        return 0.0
    return (sum(_seconds["next_sample"]) + sum(_seconds["send"])) / sum(_seconds["run_phase"])


def _cost() -> float:
    solve = EigenpairTask.run
    samples: list[Any] = []

    def stand_in(*arguments: Any) -> Any:
        if not samples:
            samples.append(solve(*arguments))
        return samples[0]

    EigenpairTask.run = stand_in  # type: ignore[method-assign, assignment]
    plan._RANKS_FOR_A_WRITER = 2
    serve, busy = Coordinator._serve, [0.0]

    def timed(coordinator: Coordinator) -> bool:
        started = time.perf_counter()
        served = serve(coordinator)
        busy[0] += time.perf_counter() - started
        return served

    Coordinator._serve = timed  # type: ignore[method-assign, assignment]
    _watch(Coordinator, "send")
    run.main()
    return busy[0] / len(_seconds.get("send", [0]))


if __name__ == "__main__":
    figure = MPI.COMM_WORLD.reduce({"waits": _waits, "cost": _cost}[sys.argv.pop(1)](), MPI.MAX)
    if figure is not None:
        print(figure)
