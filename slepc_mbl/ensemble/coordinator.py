"""Rank 0's second job: hand out samples and write the results, between steps of its own solve.

One writer keeps the file safe on any shared file system, and no rank idles as a manager.
"""

from __future__ import annotations

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from slepc_mbl.campaign import Point
from slepc_mbl.ensemble.plan import Phase, Task
from slepc_mbl.ensemble.progress import Progress
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.sample import Sample
from slepc_mbl.storage.writer import ResultsWriter


class Assignment(NamedTuple):
    task: Task
    ask_ahead: bool  # plenty remain, so ask for the next now and never wait for an answer


class Outcome(NamedTuple):
    task: Task
    result: Sample | str  # or why it failed
    local: bool  # rank 0 took part


class VectorPart(NamedTuple):
    task: Task
    skip: int
    entries: np.ndarray


class Coordinator:
    """The `SampleQueue` of rank 0's group. Other leaders send None to ask for a task."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        writer: ResultsWriter,
        progress: Progress,
        announce: Callable[[Outcome], None],
    ) -> None:
        self._comm, self._writer, self._progress, self._announce = comm, writer, progress, announce
        self._incoming: dict[int, deque[MPI.Request]] = defaultdict(deque)
        self._tasks: Iterator[Task] = iter(())
        self._costs: dict[Point, float] = {}
        self._own: Assignment | None = None

    def start(self, phase: Phase, other_leaders: list[int]) -> None:
        self._tasks = chain.from_iterable(share.tasks() for share in phase.shares)
        self._costs = {
            point: cost.seconds for share in phase.shares for point, cost in share.forecasts.items()
        }
        self._unassigned = self._unfinished = sum(share.samples for share in phase.shares)
        self._groups, self._askers = phase.groups, len(other_leaders)
        self._first = self._assign()
        for leader in other_leaders:
            self._answer(leader)

    def _assign(self) -> Assignment | None:
        task = next(self._tasks, None)
        self._unassigned -= task is not None
        return task and Assignment(task, self._unassigned > 3 * self._groups)

    def _answer(self, leader: int) -> None:
        assignment = self._assign()
        self._askers -= assignment is None
        self._comm.send(assignment, leader)

    def next_task(self) -> Task | None:
        self._own, self._first = self._first or self._assign(), None
        while self._own is None and (self._unfinished or self._askers):
            self.poll(Meter())
            time.sleep(0.002)
        return self._own and self._own.task

    def send(self, message: Outcome | VectorPart) -> None:
        point, index = message.task
        if isinstance(message, VectorPart):
            self._writer.write_vector_part(point, index, message.skip, message.entries)
            return
        if isinstance(message.result, str):
            self._writer.write_failure(point, index, message.result)
        else:
            self._writer.write_sample(point, index, message.result)
        self._unfinished -= 1
        self._progress.finish(self._costs[point])
        self._announce(message)

    def poll(self, meter: Meter) -> None:
        """Never waits, since a sender may be deep in a solve of its own."""
        status = MPI.Status()
        while (probed := self._comm.improbe(status=status)) is not None:
            self._incoming[status.source].append(probed.irecv())
        for leader, requests in self._incoming.items():
            while requests and (tested := requests[0].test())[0]:
                requests.popleft()
                if tested[1] is None:
                    self._answer(leader)
                else:
                    self.send(tested[1])
        self._writer.commit_if_due()
        in_flight = 0.0
        if self._own is not None and meter.expected:
            fraction = min(meter.products / meter.expected, 1.0)
            busy = min(self._groups, self._unfinished)
            in_flight = fraction * busy * self._costs[self._own.task.point]
        self._progress.show(in_flight)


class RemoteQueue:
    """The `SampleQueue` of every other group's leader."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._sending: list[MPI.Request] = []
        self._asked = True  # the first task comes unasked

    def next_task(self) -> Task | None:
        if not self._asked:
            self._comm.send(None, 0)
        assignment: Assignment | None = self._comm.recv(source=0)
        if assignment is None:
            MPI.Request.waitall(self._sending)
            return None
        self._asked = assignment.ask_ahead
        if self._asked:
            self._comm.send(None, 0)
        return assignment.task

    def send(self, message: Outcome | VectorPart) -> None:
        if isinstance(message, VectorPart):
            self._comm.ssend(message, 0)  # so that parts can't pile up in memory
        else:
            self._sending.append(self._comm.isend(message, 0))

    def poll(self, _meter: Meter) -> None:
        self._sending = [request for request in self._sending if not request.Test()]
