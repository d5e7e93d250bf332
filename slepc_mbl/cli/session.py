"""One run, from its checked settings to its exit status."""

from __future__ import annotations

import os
import shlex
import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from mpi4py import MPI

from slepc_mbl.cli import report
from slepc_mbl.cli.ending import Ending
from slepc_mbl.ensemble.coordinator import Coordinator, Outcome
from slepc_mbl.ensemble.pipeline import caveats
from slepc_mbl.ensemble.plan import Phase, fewest_ranks_by_length, plan_phases
from slepc_mbl.ensemble.progress import Progress
from slepc_mbl.ensemble.worker import Worker
from slepc_mbl.machine.launcher import terminal
from slepc_mbl.machine.ranks import from_root
from slepc_mbl.machine.resources import Machine, format_bytes
from slepc_mbl.options.settings import Settings
from slepc_mbl.options.table import OPTIONS
from slepc_mbl.options.unheeded import is_overridden
from slepc_mbl.parallel.select import select_device, survey
from slepc_mbl.plugin.database import unused_options
from slepc_mbl.storage.reader import load
from slepc_mbl.storage.structure import file_bytes, point_datasets
from slepc_mbl.storage.writer import ResultsWriter, check_writable, pending_samples

_LONG_SECONDS = 30
_FAILURES_TO_PRINT = 10


def _print(*lines: str) -> None:
    print(*lines, sep="\n", flush=True)


def _output_path(settings: Settings) -> Path:
    if settings.output is not None:
        return Path(os.path.expanduser(settings.output))
    return Path(f"mbl-{datetime.now():%Y%m%d-%H%M%S}-{os.getpid()}.h5")


class _Console:
    """Rank 0's side of a run: the plan, the file and all that is printed."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._path = settings, _output_path(settings)
        self._said: set[str] = set()
        self._writer: ResultsWriter | None = None
        self._progress: Progress | None = None
        self._failures = 0
        self._options_checked = False
        self.phases: list[Phase] = []

    def notify(self, text: str, label: str = "Note") -> None:
        if text not in self._said:
            self._said.add(text)
            if self._progress is not None:
                self._progress.clear()
            print(f"{label}: {text}", file=sys.stderr, flush=True)

    def prepare(self, settings: Settings, machine: Machine) -> list[int]:
        """Returns the number of groups in each phase to run."""
        campaign, request, chosen = settings.campaign, settings.request, settings.ranks_per_sample
        fewest = fewest_ranks_by_length(campaign, request, machine, chosen)
        if settings.dry_run:
            check_writable(self._path)
            pending = pending_samples(self._path, campaign, request.tol)
        else:
            self._writer = ResultsWriter(self._path, campaign, request.tol)
            pending = self._writer.pending
        self.phases = plan_phases(campaign, pending, fewest, machine.ranks, chosen is None)
        if self._writer is not None and self.phases:
            self._writer.begin(report.run_record(settings, request.device))
            if not self._writer.locked:
                self.notify("This file system has no locks: don't start a second job on this file.")

        for notice in settings.notices:
            self.notify(notice)
        _print(*report.plan_lines(campaign, request, self.phases, machine.ranks))
        for line in settings.read_from_files:
            _print(line)
        total, left = len(campaign.points) * campaign.samples, sum(map(len, pending.values()))
        resumed = (
            f" ({total - left:,} of {total:,} samples are already there)" if left < total else ""
        )
        _print(f"Results file: {self._path}{resumed}")
        cost = sum(share.core_seconds for phase in self.phases for share in phase.shares)
        if request.traits.if_slow and cost / machine.ranks > _LONG_SECONDS:
            self.notify(f"This will be long. {request.traits.if_slow}")
        if settings.dry_run:
            points = dict.fromkeys(campaign.points, campaign.samples)
            size = format_bytes(file_bytes(point_datasets(campaign.physics, points)))
            _print(f"Dry run: nothing was written. The file would take about {size}.")
            return []
        self._progress = Progress(left, cost, terminal())
        return [phase.groups for phase in self.phases]

    def coordinator(self, world: MPI.Intracomm) -> Coordinator:
        assert self._writer is not None and self._progress is not None
        return Coordinator(world, self._writer, self._progress, self._announce)

    def _announce(self, outcome: Outcome) -> None:
        if isinstance(outcome.result, str):
            self._failures += 1
            if self._failures <= _FAILURES_TO_PRINT:
                point, index = outcome.task
                self.notify(f"sample {index} of {point}: {outcome.result}", "Failed")
            return
        for notice in caveats(outcome.result, self._settings.request.nev):
            self.notify(notice)
        if outcome.local and outcome.result.method != "dense":
            self._warn_of_unused_options()

    def _warn_of_unused_options(self) -> None:
        if not self._options_checked:
            self._options_checked = True
            for name in unused_options(self._settings.options.keys() - OPTIONS.keys()):
                if not is_overridden(name):
                    text = f"-{name} was not used. Check its spelling, and the solver."
                    self.notify(text, "Warning")

    def close(self) -> str:
        """Returns how to go on from here."""
        writer, self._writer = self._writer, None
        if self._progress is not None:
            self._progress.clear()
        if writer is not None:
            writer.close()
        if self._progress is None or not self._progress.finished:
            return ""
        flag = "" if self._settings.output else f" with -mbl_output {shlex.quote(str(self._path))}"
        return f"The finished samples are in {self._path}; run the same command{flag} to resume."

    def finish(self) -> int:
        advice = self.close()
        if self._settings.dry_run:
            return 0
        if self.phases and not self._failures:
            self._warn_of_unused_options()
        _print(*report.result_lines(load(self._path), self._settings.campaign))
        if self._failures:
            self.notify(
                f"{self._failures} sample(s) failed, and will be retried. {advice}", "Error"
            )
        return int(self._failures > 0)


def run_session(settings: Settings, ending: Ending) -> int:
    world = MPI.COMM_WORLD.Dup()
    ending.catch_signals()
    console = _Console(settings)
    ending.wind_up = console.close
    notify = console.notify if world.rank == 0 else lambda _text: None
    device = select_device(settings.request, settings.cpu_fallback, world, notify)
    settings = replace(settings, request=replace(settings.request, device=device.name))
    machine = survey(world, device)
    group_counts = from_root(world, lambda: console.prepare(settings, machine))

    ending.solving = True
    worker = Worker(settings.campaign, settings.request, device)
    for number, groups in enumerate(group_counts):
        if world.rank == 0:
            worker.run_phase(world, groups, console.phases[number], console.coordinator(world))
        else:
            worker.run_phase(world, groups, None, None)
    return world.bcast(console.finish() if world.rank == 0 else None)
