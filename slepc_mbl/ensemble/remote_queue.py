"""The `SampleQueue` of every leader but rank 0."""

from __future__ import annotations

from collections import deque

from mpi4py import MPI

from slepc_mbl.ensemble.messages import ASIDE, OUTCOME, STOP, TASKS, Message, Outcome, VectorPart
from slepc_mbl.ensemble.plan import Task
from slepc_mbl.ensemble.stopping import StopRequest
from slepc_mbl.parallel.meter import Meter

_MOST_BYTES_UNDER_WAY = 1 << 25  # of vectors, so that they can't pile up in memory


class RemoteQueue:
    def __init__(self, comm: MPI.Intracomm, stop: StopRequest) -> None:
        self._comm, self._stop = comm, stop
        self._tasks: deque[Task] = deque()
        self._sending: deque[tuple[MPI.Request, int]] = deque()
        self._bytes_under_way = 0

    def next_task(self) -> Task | None:
        if not self._tasks:
            self._tasks.extend(self._comm.recv(source=0, tag=TASKS))
        if not self._tasks:
            MPI.Request.waitall([request for request, _ in self._sending])
        self.poll(Meter())
        return self._tasks.popleft() if self._tasks else None

    def _retire_oldest(self) -> None:
        request, size = self._sending.popleft()
        request.Wait()
        self._bytes_under_way -= size

    def send(self, message: Message) -> None:
        size = message.entries.nbytes if isinstance(message, VectorPart) else 0
        while self._bytes_under_way and self._bytes_under_way + size > _MOST_BYTES_UNDER_WAY:
            self._retire_oldest()
        tag = OUTCOME if isinstance(message, Outcome) else ASIDE
        self._sending.append((self._comm.isend(message, 0, tag), size))
        self._bytes_under_way += size

    def poll(self, _meter: Meter) -> None:
        while self._sending and self._sending[0][0].Test():
            self._retire_oldest()
        if (word := self._comm.improbe(0, STOP)) is not None:
            word.recv()
            self._stop.asked = True
