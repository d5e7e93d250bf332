"""What every rank does: solve its group's samples, until none is left."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from mpi4py import MPI

from slepc_mbl.campaign import Campaign
from slepc_mbl.ensemble.coordinator import Coordinator, Outcome, RemoteQueue, VectorPart
from slepc_mbl.ensemble.pipeline import solve_sample
from slepc_mbl.ensemble.plan import Phase, Task
from slepc_mbl.errors import ConvergenceError
from slepc_mbl.parallel.device import Device
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.request import Request
from slepc_mbl.sample import Sample

_POLL_SECONDS = 0.004
_PART_ENTRIES = 1 << 22


class SampleQueue(Protocol):
    """A group leader's link to the queue of samples and to the file."""

    def next_task(self) -> Task | None: ...
    def send(self, message: Outcome | VectorPart) -> None: ...
    def poll(self, meter: Meter) -> None: ...


class Worker:
    def __init__(self, campaign: Campaign, request: Request, device: Device) -> None:
        self._campaign, self._request, self._device = campaign, request, device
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
        self._queue = coordinator or (RemoteQueue(world) if group.rank == 0 else None)
        while (task := group.bcast(self._queue and self._queue.next_task())) is not None:
            result = self._solve(task, group)
            if self._queue is not None:
                self._queue.send(Outcome(task, result, local=world.rank == 0))
        group.Free()

    def _poll(self, meter: Meter) -> None:
        if self._queue is not None and time.monotonic() >= self._next_poll:
            self._queue.poll(meter)
            self._next_poll = time.monotonic() + _POLL_SECONDS

    def _solve(self, task: Task, group: MPI.Intracomm) -> Sample | str:
        point, request = task.point, self._request
        if point.epsilon is not None:
            request = replace(request, epsilon=point.epsilon)
        chain = self._campaign.chain(point, task.sample)
        save = partial(self._send_vectors, task) if self._campaign.physics.save_vectors else None
        try:
            return solve_sample(chain, request, self._device, group, Meter(self._poll), save)
        except ConvergenceError as error:
            return str(error)

    def _send_vectors(self, task: Task, layout: Layout, vectors: np.ndarray) -> None:
        whole = np.empty(layout.dimension if self._queue is not None else 0)
        for number, piece in enumerate(vectors):
            layout.comm.Gatherv(piece, (whole, layout.row_counts) if self._queue else None)
            for first in range(0, len(whole), _PART_ENTRIES):
                assert self._queue is not None
                entries = whole[first : first + _PART_ENTRIES]
                self._queue.send(VectorPart(task, number * layout.dimension + first, entries))
