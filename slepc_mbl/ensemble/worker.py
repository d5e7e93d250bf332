"""What every rank does: solve its group's samples, until none is left."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from slepc_mbl.ensemble.checkpoints import Keeping
from slepc_mbl.ensemble.coordinator import Coordinator
from slepc_mbl.ensemble.messages import Message, Outcome, Remark, VectorPart
from slepc_mbl.ensemble.pipeline import caveats, solve_sample
from slepc_mbl.ensemble.plan import Phase, Task
from slepc_mbl.ensemble.remote_queue import RemoteQueue
from slepc_mbl.ensemble.stopping import StopRequest
from slepc_mbl.errors import ConvergenceError, Stopped
from slepc_mbl.options.settings import Settings
from slepc_mbl.options.table import OPTIONS
from slepc_mbl.parallel.device import Device
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.plugin.database import unused_options
from slepc_mbl.sample import Sample
from slepc_mbl.storage.checkpoint import CheckpointFiles, sample_name
from slepc_mbl.storage.records import record_of

_POLL_SECONDS = 0.004
_PART_ENTRIES = 1 << 20


class SampleQueue(Protocol):
    """A group leader's link to the queue of samples and to the file."""

    def next_task(self) -> Task | None: ...
    def send(self, message: Message) -> None: ...
    def poll(self, meter: Meter) -> None: ...


class Orders(NamedTuple):
    """What every rank must know of the plan."""

    results: Path
    saved: set[str]  # the samples that have a checkpoint from an earlier run
    phases: list[tuple[int, bool]]  # the number of groups, and whether samples are long


class Worker:
    def __init__(
        self, settings: Settings, device: Device, orders: Orders, stop: StopRequest
    ) -> None:
        self._settings, self._campaign, self._device = settings, settings.campaign, device
        self._orders, self._stop = orders, stop
        self._looked_at_options: set[bool] = set()
        self._queue: SampleQueue | None = None  # only leaders have one
        self._next_poll = 0.0

    def run_phase(
        self,
        world: MPI.Intracomm,
        groups: int,
        phase: Phase | None,
        coordinator: Coordinator | None,
    ) -> None:
        """Collective. Only rank 0 has the `phase` and the `coordinator`."""
        group = world.Split(world.rank * groups // world.size)
        if coordinator is not None and phase is not None:
            coordinator.start(
                phase, [-(-number * world.size // groups) for number in range(1, groups)]
            )
        self._queue = coordinator or (RemoteQueue(world, self._stop) if group.rank == 0 else None)
        while (task := group.bcast(self._queue and self._next_task(self._queue))) is not None:
            self._solve(task, group)
        group.Free()

    def _next_task(self, queue: SampleQueue) -> Task | None:
        while (task := queue.next_task()) is not None and self._stop.asked:
            queue.send(Outcome(task, None))
        return task

    def _send(self, message: Message) -> None:
        if self._queue is not None:
            self._queue.send(message)

    def _poll(self, meter: Meter) -> None:
        if self._queue is not None and time.monotonic() >= self._next_poll:
            self._queue.poll(meter)
            self._next_poll = time.monotonic() + _POLL_SECONDS

    def _outcome(self, task: Task, sample: Sample) -> Outcome:
        settings, unused = self._settings, None
        iterated = sample.method not in ("dense", "diagonal")
        if iterated not in self._looked_at_options:
            self._looked_at_options.add(iterated)
            unused = unused_options(settings.options.keys() - OPTIONS.keys())
        notices = tuple(caveats(sample, settings.request.nev))
        return Outcome(task, record_of(self._campaign.physics, sample), notices, unused, iterated)

    def _keeping(self, task: Task) -> Keeping | None:
        """Quick samples never touch the file system for it."""
        name, interval = sample_name(*task), 60 * self._settings.checkpoint_minutes
        if not interval:
            return None
        files = CheckpointFiles(self._orders.results, name, name in self._orders.saved)
        return Keeping(
            files, interval, lambda: self._stop.asked, lambda text: self._send(Remark(task, text))
        )

    def _solve(self, task: Task, group: MPI.Intracomm) -> None:
        point, request = task.point, self._settings.request
        if point.epsilon is not None:
            request = replace(request, epsilon=point.epsilon)
        chain, keeping = self._campaign.chain(point, task.sample), self._keeping(task)
        save = partial(self._send_vectors, task) if self._campaign.physics.save_vectors else None
        try:
            sample = solve_sample(
                chain, request, self._device, group, Meter(self._poll), save, keeping
            )
            outcome = self._outcome(task, sample)
        except ConvergenceError as error:
            outcome = Outcome(task, str(error))
        except Stopped:
            outcome, self._stop.asked = Outcome(task, None), True
        saved = keeping.files.may_exist if keeping else sample_name(*task) in self._orders.saved
        self._send(outcome._replace(has_checkpoint=saved))

    def _send_vectors(self, task: Task, layout: Layout, vectors: np.ndarray) -> None:
        at_once, leads = max(1, _PART_ENTRIES // layout.dimension), self._queue is not None
        for first in range(0, len(vectors), at_once):
            pieces = vectors[first : first + at_once]
            wholes = np.empty((len(pieces), layout.dimension * leads))
            for piece, whole in zip(pieces, wholes, strict=True):
                layout.comm.Gatherv(piece, (whole, layout.row_counts) if leads else None)
            for skip in range(0, wholes.size, _PART_ENTRIES):
                entries = wholes.ravel()[skip : skip + _PART_ENTRIES]
                self._send(VectorPart(task, first * layout.dimension + skip, entries))
