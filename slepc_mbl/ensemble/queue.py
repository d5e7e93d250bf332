"""The queue of samples. Rank 0 hands them out and writes the results, between steps of its own.

One writer keeps the file safe on any shared file system. Each crew's leader holds a few samples in
hand, so that it never waits for rank 0's next look at its messages.
"""

from __future__ import annotations

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from slepc_mbl.campaign import Point
from slepc_mbl.ensemble.plan import Phase, SampleId
from slepc_mbl.ensemble.progress import Progress
from slepc_mbl.errors import StopRequest
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.storage.checkpoint import CheckpointFiles, sample_name
from slepc_mbl.storage.writer import ResultsWriter

# Tags. Rank 0 sends lists of samples, the last of them empty; and perhaps the word to stop.
SAMPLES, STOP, OUTCOME, ASIDE = range(4)
POLL_SECONDS = 0.004
_SECONDS_IN_HAND = 2.0  # of work; it must outlast rank 0's dense steps and its waits for the disk
_MOST_IN_HAND = 64
_MESSAGES_AT_ONCE = 256
_MOST_BYTES_UNDER_WAY = 1 << 25  # of vectors, so that they can't pile up in memory


class Outcome(NamedTuple):
    sample: SampleId
    result: bytes | str | None  # its record, or why it failed; None if the run stopped first
    caveats: tuple[str, ...] = ()
    unused_options: list[str] | None = None  # where the leader has looked
    read_options: bool = False  # PETSc's solvers have had their turn
    has_checkpoint: bool = False  # which is of no further use


class VectorPart(NamedTuple):
    sample: SampleId
    skip: int
    entries: np.ndarray


class Remark(NamedTuple):
    sample: SampleId
    text: str


Message = Outcome | VectorPart | Remark


class SampleQueue(Protocol):
    """A crew leader's link to the queue of samples and to the file."""

    def next_sample(self, may_wait: bool) -> SampleId | None:
        """After waiting, None means that the phase is over."""

    def send(self, message: Message) -> None: ...
    def poll(self, meter: Meter) -> None: ...


class Coordinator:
    """The `SampleQueue` of rank 0's crew."""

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
        self._waiting: Iterator[SampleId] = iter(())
        self._costs: dict[Point, float] = {}
        self._own: SampleId | None = None

    def start(self, phase: Phase, other_leaders: list[int]) -> None:
        self._waiting = chain.from_iterable(length.sample_ids() for length in phase.lengths)
        self._costs = {
            point: cost.seconds
            for length in phase.lengths
            for point, cost in length.forecasts.items()
        }
        self._unassigned = self._unfinished = sum(length.samples for length in phase.lengths)
        self._crews, self._only_writes = phase.crews, phase.first_rank_only_writes
        self._leaders, self._at_once = other_leaders, phase.at_once
        self._in_hand: dict[int, deque[float]] = {leader: deque() for leader in other_leaders}
        self._first = None if self._only_writes else self._assign()
        for most in (1, _MOST_IN_HAND):  # everyone starts before anyone gets more
            for leader in other_leaders:
                self._top_up(leader, most)

    def _assign(self) -> SampleId | None:
        sample = next(self._waiting, None)
        self._unassigned -= sample is not None
        return sample

    def _post(self, message: object, leader: int, tag: int) -> None:
        self._sending.append(self._comm.isend(message, leader, tag))

    def _top_up(self, leader: int, most: int = _MOST_IN_HAND) -> None:
        """Near the end, a leader gets less, so that all finish together."""
        if (costs := self._in_hand.get(leader)) is None:
            return
        most = min(most, 1 + self._unassigned // (2 * self._crews))
        if len(costs) > self._at_once and (
            len(costs) > most // 2 or sum(costs) > _SECONDS_IN_HAND / 2
        ):
            return
        sample_ids = []
        while len(costs) < most and (len(costs) <= self._at_once or sum(costs) < _SECONDS_IN_HAND):
            if (sample := self._assign()) is None:
                break
            sample_ids.append(sample)
            costs.append(self._costs[sample.point])
        if sample_ids:
            self._post(sample_ids, leader, SAMPLES)
        if not self._unassigned:
            self._post([], leader, SAMPLES)
            del self._in_hand[leader]

    def _heed_stop(self) -> None:
        if self._stop.asked and not self._stopping:
            self._stopping, self._waiting = True, iter(())
            self._unfinished, self._unassigned = self._unfinished - self._unassigned, 0
            for leader in self._leaders:
                self._post(None, leader, STOP)

    def next_sample(self, may_wait: bool) -> SampleId | None:
        self._heed_stop()
        self._own = None if self._only_writes else self._first or self._assign()
        self._first = None
        if self._own is not None or not may_wait:
            return self._own
        while self._unfinished or self._in_hand:
            if not self._serve():
                time.sleep(0.002)
            self._progress.show(0.0)
        MPI.Request.waitall(self._sending)
        return None

    def send(self, message: Message) -> None:
        point, index = message.sample
        if isinstance(message, VectorPart):
            self._writer.write_vector_part(point, index, message.skip, message.entries)
            return
        if isinstance(message, Outcome):
            self._store(message)
        self._announce(message)

    def _store(self, outcome: Outcome) -> None:
        (point, index), result = outcome.sample, outcome.result
        self._unfinished -= 1
        if result is None:
            self._stop.asked = True
            return
        if isinstance(result, str):
            self._writer.write_failure(point, index, result)
        else:
            self._writer.write_record(point, index, result)
        self._progress.finish(self._costs[point])
        # A rank that shares our sample may fail alone, and end us while we wait for it.
        if outcome.has_checkpoint or self._crews < self._comm.size:
            self._writer.commit()
        if outcome.has_checkpoint:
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
            busy = min(self._crews, self._unfinished)
            in_flight = min(fraction, 1.0) * busy * self._costs[self._own.point]
        self._progress.show(in_flight)


class RemoteQueue:
    """The `SampleQueue` of every leader but rank 0."""

    def __init__(self, comm: MPI.Intracomm, stop: StopRequest) -> None:
        self._comm, self._stop = comm, stop
        self._waiting: deque[SampleId] = deque()
        self._sending: deque[tuple[MPI.Request, int]] = deque()
        self._bytes_under_way, self._more_may_come = 0, True

    def next_sample(self, may_wait: bool) -> SampleId | None:
        needs_more = self._more_may_come and not self._waiting
        if needs_more and (may_wait or self._comm.iprobe(0, SAMPLES)):
            self._waiting.extend(self._comm.recv(source=0, tag=SAMPLES))
            self._more_may_come = bool(self._waiting)
        if may_wait and not self._waiting:
            MPI.Request.waitall([request for request, _ in self._sending])
        self.poll(Meter())
        return self._waiting.popleft() if self._waiting else None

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
