"""Rank 0's second job: hand out samples and write the results, between steps of its own solve.

One writer keeps the file safe on any shared file system. Each leader holds a few tasks in hand, so
that it never waits for rank 0's next look at its messages.
"""

from __future__ import annotations

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from itertools import chain

from mpi4py import MPI

from slepc_mbl.campaign import Point
from slepc_mbl.ensemble.messages import OUTCOME, STOP, TASKS, Message, Outcome, Remark, VectorPart
from slepc_mbl.ensemble.plan import Phase, Task
from slepc_mbl.ensemble.progress import Progress
from slepc_mbl.ensemble.stopping import StopRequest
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.storage.checkpoint import CheckpointFiles, sample_name
from slepc_mbl.storage.writer import ResultsWriter

_SECONDS_IN_HAND = 2.0  # of work; it must outlast rank 0's dense steps and its waits for the disk
_MOST_IN_HAND = 64
_MESSAGES_AT_ONCE = 256


class Coordinator:
    """The `SampleQueue` of rank 0's group."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        writer: ResultsWriter,
        progress: Progress,
        announce: Callable[[Outcome | Remark], None],
        stop: StopRequest,
    ) -> None:
        self._comm, self._writer, self._progress, self._announce = comm, writer, progress, announce
        self._stop, self._stopping = stop, False
        self._incoming: dict[int, deque[MPI.Request]] = defaultdict(deque)
        self._sending: list[MPI.Request] = []
        self._tasks: Iterator[Task] = iter(())
        self._costs: dict[Point, float] = {}
        self._own: Task | None = None

    def start(self, phase: Phase, other_leaders: list[int]) -> None:
        self._tasks = chain.from_iterable(share.tasks() for share in phase.shares)
        self._costs = {
            point: cost.seconds for share in phase.shares for point, cost in share.forecasts.items()
        }
        self._unassigned = self._unfinished = sum(share.samples for share in phase.shares)
        self._groups, self._only_writes = phase.groups, phase.first_rank_only_writes
        self._leaders = other_leaders
        self._in_hand: dict[int, deque[float]] = {leader: deque() for leader in other_leaders}
        self._first = None if self._only_writes else self._assign()
        for most in (1, _MOST_IN_HAND):  # everyone starts before anyone gets more
            for leader in other_leaders:
                self._top_up(leader, most)

    def _assign(self) -> Task | None:
        task = next(self._tasks, None)
        self._unassigned -= task is not None
        return task

    def _post(self, message: object, leader: int, tag: int) -> None:
        self._sending.append(self._comm.isend(message, leader, tag))

    def _top_up(self, leader: int, most: int = _MOST_IN_HAND) -> None:
        """Near the end, a leader gets less, so that all finish together."""
        if (costs := self._in_hand.get(leader)) is None:
            return
        most = min(most, 1 + self._unassigned // (2 * self._groups))
        if len(costs) > max(1, most // 2) or (len(costs) > 1 and sum(costs) > _SECONDS_IN_HAND / 2):
            return
        tasks = []
        while len(costs) < most and (len(costs) < 2 or sum(costs) < _SECONDS_IN_HAND):
            if (task := self._assign()) is None:
                break
            tasks.append(task)
            costs.append(self._costs[task.point])
        if tasks:
            self._post(tasks, leader, TASKS)
        if not self._unassigned:
            self._post([], leader, TASKS)
            del self._in_hand[leader]

    def _heed_stop(self) -> None:
        if self._stop.asked and not self._stopping:
            self._stopping, self._tasks = True, iter(())
            self._unfinished, self._unassigned = self._unfinished - self._unassigned, 0
            for leader in self._leaders:
                self._post(None, leader, STOP)

    def next_task(self) -> Task | None:
        self._heed_stop()
        self._own = None if self._only_writes else self._first or self._assign()
        self._first = None
        while self._own is None and (self._unfinished or self._in_hand):
            if not self._serve():
                time.sleep(0.002)
            self._progress.show(0.0)
        if self._own is None:
            MPI.Request.waitall(self._sending)
        return self._own

    def send(self, message: Message) -> None:
        point, index = message.task
        if isinstance(message, VectorPart):
            self._writer.write_vector_part(point, index, message.skip, message.entries)
            return
        if isinstance(message, Outcome):
            self._store(message)
        self._announce(message)

    def _store(self, outcome: Outcome) -> None:
        (point, index), result = outcome.task, outcome.result
        self._unfinished -= 1
        if result is None:
            self._stop.asked = True
            return
        if isinstance(result, str):
            self._writer.write_failure(point, index, result)
        else:
            self._writer.write_record(point, index, result)
        self._progress.finish(self._costs[point])
        if outcome.has_checkpoint:
            self._writer.commit()
            CheckpointFiles(self._writer.path, sample_name(point, index)).remove()

    def _serve(self) -> bool:
        """Whether any message came. It never waits, since a sender may be deep in a solve."""
        self._heed_stop()
        status, count = MPI.Status(), 0
        self._comm.iprobe()  # Open MPI looks for arrivals only after a probe has failed
        while count < _MESSAGES_AT_ONCE and (probed := self._comm.improbe(status=status)):
            leader, count = status.source, count + 1
            self._incoming[leader].append(probed.irecv())
            if status.tag == OUTCOME and leader in self._in_hand:
                self._in_hand[leader].popleft()
                self._top_up(leader)
        for leader, requests in list(self._incoming.items()):
            while requests and (tested := requests[0].test())[0]:
                requests.popleft()
                self.send(tested[1])
            if not requests:
                del self._incoming[leader]
        self._sending = [request for request in self._sending if not request.Test()]
        self._writer.commit_if_due()
        return count > 0

    def poll(self, meter: Meter) -> None:
        self._serve()
        in_flight = 0.0
        if self._own is not None and meter.expected > meter.earlier:
            fraction = (meter.products - meter.earlier) / (meter.expected - meter.earlier)
            busy = min(self._groups, self._unfinished)
            in_flight = min(fraction, 1.0) * busy * self._costs[self._own.point]
        self._progress.show(in_flight)
