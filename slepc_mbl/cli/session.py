"""One run, from its checked settings to its exit status."""

from __future__ import annotations

import os
import shlex
import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
from mpi4py import MPI

from slepc_mbl.backends.select import select_backend, survey
from slepc_mbl.campaign import Campaign, Point
from slepc_mbl.cli import report
from slepc_mbl.cli.ending import Ending
from slepc_mbl.ensemble.plan import Phase, fewest_ranks_by_length, plan_phases
from slepc_mbl.ensemble.preview import previewed
from slepc_mbl.ensemble.progress import Progress
from slepc_mbl.ensemble.queue import Coordinator, Outcome, Remark
from slepc_mbl.ensemble.worker import Orders, Worker
from slepc_mbl.errors import InputError, StopRequest
from slepc_mbl.machine.launcher import terminal
from slepc_mbl.machine.memory import Machine
from slepc_mbl.machine.ranks import from_root
from slepc_mbl.machine.units import format_bytes
from slepc_mbl.options.settings import Settings
from slepc_mbl.options.unheeded import is_overridden
from slepc_mbl.storage.checkpoint import (
    CheckpointFiles,
    sample_name,
    saved_samples,
)
from slepc_mbl.storage.lock import anchored
from slepc_mbl.storage.reader import load
from slepc_mbl.storage.resuming import check_writable, pending_samples
from slepc_mbl.storage.schema import refuse_large_record
from slepc_mbl.storage.structure import file_bytes, point_datasets
from slepc_mbl.storage.writer import ResultsWriter
from slepc_mbl.tasks.base import Task
from slepc_mbl.tasks.contents import contents_of
from slepc_mbl.tasks.registry import task_of

_LONG_SECONDS = 30
_FAILURES_TO_PRINT = 10
_MOST_RANKS_ON_A_GPU = 2  # one may step while the other solves its small matrices


def _print(*lines: str) -> None:
    print(*lines, sep="\n", flush=True)


def _output_path(settings: Settings) -> Path:
    if settings.output is not None:
        return Path(os.path.expanduser(settings.output))
    return Path(f"mbl-{datetime.now():%Y%m%d-%H%M%S}-{os.getpid()}.h5")


def _refuse_other_checkpoints(
    path: Path, campaign: Campaign, task: Task, pending: dict[Point, np.ndarray]
) -> None:
    results = path.resolve()
    saved = saved_samples(results)
    for point, indices in pending.items() if saved else ():
        for index in indices.tolist():
            if (name := sample_name(point, index)) in saved:
                identity = task.at(point, index).identity(campaign.model(point, index))
                CheckpointFiles(results, name).refuse_other_work(identity)


class _Console:
    """Rank 0's side of a run: the plan, the file and all that is printed."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self.path = settings, _output_path(settings)
        self._said: set[str] = set()
        self._writer: ResultsWriter | None = None
        self._progress: Progress | None = None
        self._failures = 0
        self._unused_options: list[str] = []
        self._options_checked = False
        self.phases: list[Phase] = []

    def notify(self, text: str, label: str = "Note") -> None:
        if text not in self._said:
            self._said.add(text)
            if self._progress is not None:
                self._progress.clear()
            print(f"{label}: {text}", file=sys.stderr, flush=True)

    def prepare(self, settings: Settings, task: Task, machine: Machine) -> Orders:
        self._settings = settings
        campaign, request, chosen = settings.campaign, settings.request, settings.ranks_per_sample
        for L in {point.L for point in campaign.points}:
            refuse_large_record(campaign.physics, L)
        fewest = fewest_ranks_by_length(campaign, task, machine, chosen)
        if settings.dry_run:
            check_writable(self.path)
            pending = pending_samples(self.path, campaign, request.tol, self.notify)
        else:
            self._writer = ResultsWriter(self.path, campaign, request.tol, self.notify)
            pending = self._writer.pending
        _refuse_other_checkpoints(self.path, campaign, task, pending)
        # GPUs that share a sample each repeat its filter, and exchange through the host.
        fill_idle_ranks = chosen is None and request.device == "cpu"
        self.phases = plan_phases(campaign, task, pending, fewest, machine, fill_idle_ranks)
        if self._writer is not None and self.phases:
            self._writer.begin(report.run_record(settings, request.device))

        for notice in (*settings.notices, *contents_of(campaign.physics).notices(campaign.points)):
            self.notify(notice)
        if machine.ranks_on_a_gpu > _MOST_RANKS_ON_A_GPU:
            self.notify(
                f"{machine.ranks_on_a_gpu} ranks share one GPU, so they take turns on it and "
                "divide its memory. Start one rank for each GPU, with mpirun's -n.",
                "Warning",
            )
        _print(*report.plan_lines(settings, task, self.phases, machine.ranks))
        for line in settings.read_from_files:
            _print(line)
        total, left = len(campaign.points) * campaign.samples, sum(map(len, pending.values()))
        resumed = (
            f" ({total - left:,} of {total:,} samples are already there)" if left < total else ""
        )
        _print(f"Results file: {self.path}{resumed}")
        cost = sum(length.core_seconds for phase in self.phases for length in phase.lengths)
        if task.advice_if_slow and cost / machine.ranks > _LONG_SECONDS:
            self.notify(f"This will be long. {task.advice_if_slow}")
        if settings.dry_run:
            points = dict.fromkeys(campaign.points, campaign.samples)
            size = format_bytes(file_bytes(point_datasets(campaign.physics, points)))
            _print(f"Dry run: nothing was written. The file would take about {size}.")
            return Orders(self.path, None, set(), [])
        self._progress = Progress(left, cost, terminal())
        assert self._writer is not None
        phases = [
            (each.crews, each.at_once, report.is_long(settings, each, machine.ranks))
            for each in self.phases
        ]
        saved = self._saved_samples(self._writer)
        return Orders(self._writer.path, self._writer.claim, saved, phases)

    def _saved_samples(self, writer: ResultsWriter) -> set[str]:
        """A kill may have come between storing a sample and removing its checkpoint."""
        saved = saved_samples(writer.path)
        for point, outcomes in load(writer.path).outcomes.items() if saved else ():
            stored = np.setdiff1d(outcomes.done, writer.pending.get(point, ()))
            for name in saved & {sample_name(point, index) for index in stored}:
                CheckpointFiles(writer.path, name).remove()
        return saved

    def coordinator(self, world: MPI.Intracomm, stop: StopRequest) -> Coordinator:
        assert self._writer is not None and self._progress is not None
        return Coordinator(world, self._writer, self._progress, self._announce, stop)

    def _announce(self, message: Outcome | Remark) -> None:
        point, index = message.sample
        if isinstance(message, Remark):
            self.notify(f"sample {index} of {point}: {message.text}")
            return
        if isinstance(message.result, str):
            self._failures += 1
            if self._failures <= _FAILURES_TO_PRINT:
                self.notify(f"sample {index} of {point}: {message.result}", "Failed")
        for notice in message.caveats:
            self.notify(notice)
        if message.unused_options is not None:
            self._unused_options = message.unused_options
            if message.read_options:
                self._warn_of_unused_options()

    def _warn_of_unused_options(self) -> None:
        for name in () if self._options_checked else self._unused_options:
            if not is_overridden(name):
                self.notify(f"-{name} was not used. Check its spelling, and the solver.", "Warning")
        self._options_checked = True

    def close(self) -> str:
        """Returns how to go on from here."""
        writer, self._writer = self._writer, None
        if self._progress is not None:
            self._progress.clear()
        if writer is not None:
            writer.close()
            self.path = self.path if self.path.exists() else writer.path  # its folder has moved
        saved = writer is not None and self._progress is not None and saved_samples(writer.path)
        if not (saved or (self._progress is not None and self._progress.finished)):
            return ""
        flag = "" if self._settings.output else f" with -mbl_output {shlex.quote(str(self.path))}"
        beside = ", with checkpoints beside it" if saved else ""
        held = f"The finished samples are in {self.path}{beside}"
        return f"{held}; run the same command{flag} to resume."

    def finish(self) -> int:
        advice = self.close()
        if self._settings.dry_run:
            return 0
        if self.phases and not self._failures:
            self._warn_of_unused_options()
        _print(*report.result_lines(load(self.path), self._settings.campaign))
        if self._failures:
            self.notify(
                f"{self._failures} sample(s) failed, and will be retried. {advice}", "Error"
            )
        return int(self._failures > 0 and not self._settings.allow_failures)


def run_session(settings: Settings, ending: Ending) -> int:
    world = MPI.COMM_WORLD.Dup()
    ending.catch_signals()
    console = _Console(settings)
    ending.wind_up = console.close
    notify = console.notify if world.rank == 0 else lambda _text: None
    backend = select_backend(settings.request, settings.cpu_fallback, world, notify)
    settings = replace(settings, request=replace(settings.request, device=backend.name))
    settings = previewed(settings, console.path, world, survey(world, backend))
    task, machine = task_of(settings.campaign.physics, settings.request), survey(world, backend)
    orders = from_root(world, lambda: console.prepare(settings, task, machine))

    ending.solving, stop = True, ending.stop_request
    with anchored(orders.results) as results:
        worker = Worker(settings, task, backend, orders._replace(results=results), stop)
        for number, (crews, at_once, samples_are_long) in enumerate(orders.phases):
            stop.patient = samples_are_long
            if world.rank == 0:
                worker.run_phase(
                    world, crews, at_once, console.phases[number], console.coordinator(world, stop)
                )
            else:
                worker.run_phase(world, crews, at_once, None, None)
            stop.patient = False
            if error := max(world.allgather(stop.error)):
                ending.solving = False
                raise InputError(error)
            if world.allreduce(stop.asked, MPI.LOR):
                return ending.after_checkpoints()
    return world.bcast(console.finish() if world.rank == 0 else None)
