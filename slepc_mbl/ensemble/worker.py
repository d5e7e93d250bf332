"""What every rank does: solve its crew's samples, until none is left."""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from slepc_mbl.arrays import Array, as_lanes, to_host
from slepc_mbl.backends.cpu import Backend
from slepc_mbl.ensemble.checkpoints import SampleCheckpoints
from slepc_mbl.ensemble.plan import Phase, SampleId
from slepc_mbl.ensemble.queue import (
    POLL_SECONDS,
    Coordinator,
    Message,
    Outcome,
    Remark,
    RemoteQueue,
    SampleQueue,
    VectorPart,
)
from slepc_mbl.ensemble.threads import ThreadedQueue
from slepc_mbl.errors import (
    ConvergenceError,
    DeviceMemoryError,
    ObservableError,
    Stopped,
    StopRequest,
)
from slepc_mbl.model.circuit import System
from slepc_mbl.options.settings import Settings
from slepc_mbl.options.table import OPTIONS
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.plugin.library import unused_options
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.storage.checkpoint import CheckpointFiles, sample_name
from slepc_mbl.storage.lock import Claim
from slepc_mbl.storage.schema import record_of
from slepc_mbl.tasks.base import Task
from slepc_mbl.tasks.contents import contents_of

_PART_ENTRIES = 1 << 20


class Orders(NamedTuple):
    """What every rank must know of the plan."""

    results: Path
    claim: Claim | None  # none for a dry run
    saved: set[str]  # the samples that have a checkpoint from an earlier run
    phases: list[tuple[int, int, bool]]  # the crews, their samples at once, and if those are long


class Worker:
    def __init__(
        self, settings: Settings, task: Task, backend: Backend, orders: Orders, stop: StopRequest
    ) -> None:
        # A node that doesn't see the results' folder can do no harm there.
        self._claim = orders.claim if orders.claim and orders.claim.holds(orders.results) else None
        self._settings, self._campaign, self._backend = settings, settings.campaign, backend
        self._task, self._orders, self._stop = task, orders, stop
        self._looked_at_options: set[bool] = set()
        self._queue: SampleQueue | ThreadedQueue | None = None  # only leaders have one
        self._next_poll = 0.0

    def run_phase(
        self,
        world: MPI.Intracomm,
        crews: int,
        at_once: int,
        phase: Phase | None,
        coordinator: Coordinator | None,
    ) -> None:
        """Collective. Only rank 0 has the `phase` and the `coordinator`."""
        crew = world.Split(world.rank * crews // world.size)
        if coordinator is not None and phase is not None:
            coordinator.start(
                phase, [-(-number * world.size // crews) for number in range(1, crews)]
            )
        queue = coordinator or (RemoteQueue(world, self._stop) if crew.rank == 0 else None)
        if queue is not None and at_once > 1:
            self._queue = threaded = ThreadedQueue(queue, at_once)
            threaded.run(partial(self._next_sample, queue), partial(self._solve, crew=crew))
        else:
            self._queue = queue
            while (sample := crew.bcast(queue and self._next_sample(queue, True))) is not None:
                self._solve(sample, crew)
        crew.Free()

    def _next_sample(self, queue: SampleQueue, may_wait: bool) -> SampleId | None:
        while (sample := queue.next_sample(may_wait)) is not None and self._stop.asked:
            queue.send(Outcome(sample, None))
        return sample

    def _send(self, message: Message) -> None:
        if self._queue is not None:
            self._queue.send(message)

    def _poll(self, meter: Meter) -> None:
        if self._queue is not None and time.monotonic() >= self._next_poll:
            self._queue.poll(meter)
            self._next_poll = time.monotonic() + POLL_SECONDS

    def _outcome(self, sample: SampleId, model: System, result: Any) -> Outcome:
        read, unused = self._task.read_petsc_options(result), None
        if read not in self._looked_at_options:
            self._looked_at_options.add(read)
            unused = unused_options(self._settings.options.keys() - OPTIONS.keys())
        record, caveats = (
            record_of(self._campaign.physics, result),
            self._task.caveats(model, result),
        )
        return Outcome(sample, record, tuple(caveats), unused, read)

    def _confirm_lock(self) -> None:
        if self._claim is not None:
            self._claim.confirm(self._orders.results)

    def _checkpoints(self, sample: SampleId, files: CheckpointFiles) -> Checkpoints:
        if not (interval := 60 * self._settings.checkpoint_minutes):
            return Checkpoints()
        return SampleCheckpoints(
            files, interval, lambda: self._stop.asked, lambda text: self._send(Remark(sample, text))
        )

    def _solve(self, sample: SampleId, crew: MPI.Intracomm) -> None:
        task, model = self._task.at(*sample), self._campaign.model(*sample)
        name = sample_name(*sample)  # quick samples never touch the file system for it
        files = CheckpointFiles(
            self._orders.results, name, name in self._orders.saved, self._confirm_lock
        )
        meter, checkpoints = Meter(self._poll), self._checkpoints(sample, files)
        save = partial(self._send_vectors, sample) if self._campaign.physics.save_vectors else None
        try:
            result = task.run(model, self._backend, crew, meter, checkpoints, save)
            outcome = self._outcome(sample, model, result)
        except ConvergenceError as error:
            outcome = Outcome(sample, str(error))
        except ObservableError as error:  # the next samples would fail too, so the run stops
            self._stop.error = f"Sample {sample.number} of {sample.point}: {error}"
            self._stop.asked = True
            self._send(Outcome(sample, None))
            return
        except DeviceMemoryError as error:
            if crew.size > 1:  # the others can't be told
                raise
            self._send(Outcome(sample, str(error)))  # its checkpoint stays, for the next try
            return
        except Stopped:
            outcome, self._stop.asked = Outcome(sample, None), True
        self._send(outcome._replace(has_checkpoint=files.may_exist))

    def _send_vectors(self, sample: SampleId, layout: Layout, vectors: Array) -> None:
        at_once, leads = max(1, _PART_ENTRIES // layout.dimension), self._queue is not None
        dtype, sent = contents_of(self._campaign.physics).vector_type, 0
        for first in range(0, len(vectors), at_once):
            pieces = as_lanes(to_host(vectors[first : first + at_once]).astype(dtype, order="C"))
            wholes = np.empty((len(pieces), layout.dimension * leads))
            for piece, whole in zip(pieces, wholes, strict=True):
                layout.comm.Gatherv(piece, (whole, layout.row_counts) if leads else None)
            for skip in range(0, wholes.size, _PART_ENTRIES):
                entries = wholes.ravel()[skip : skip + _PART_ENTRIES]
                self._send(VectorPart(sample, sent + skip, entries))
            sent += wholes.size
