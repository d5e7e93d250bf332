"""Several samples at once on one rank, so that short chains fill its GPU.

Each has a thread, and so a stream. Only the main thread touches the queue and the file, since a
signal's handler closes that.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from slepc_mbl.arrays import TURN
from slepc_mbl.ensemble.plan import SampleId
from slepc_mbl.ensemble.queue import POLL_SECONDS, Message, SampleQueue
from slepc_mbl.parallel.blocks import Meter


class ThreadedQueue:
    """The threads' side of a queue. Their messages wait for the main thread."""

    def __init__(self, queue: SampleQueue, at_once: int) -> None:
        self._queue, self._at_once = queue, at_once
        self._messages: deque[Message] = deque()

    def send(self, message: Message) -> None:
        self._messages.append(message)

    def poll(self, _meter: Meter) -> None:
        """The main thread polls."""

    def run(
        self, next_sample: Callable[[bool], SampleId | None], solve: Callable[[SampleId], None]
    ) -> None:
        """After an unexpected fault, the samples under way are still finished and stored."""

        def in_turn(sample: SampleId) -> None:
            with TURN:
                solve(sample)

        running: set[Future[None]] = set()
        faults: list[BaseException] = []
        with ThreadPoolExecutor(self._at_once) as threads, TURN:
            while True:
                has_room = len(running) < self._at_once and not faults
                if has_room and (sample := next_sample(not running)) is not None:
                    running.add(threads.submit(in_turn, sample))
                    continue
                if not running:
                    break
                with TURN.given_up():
                    done, running = wait(running, POLL_SECONDS, FIRST_COMPLETED)
                faults += filter(None, (each.exception() for each in done))
                while self._messages:
                    self._queue.send(self._messages.popleft())
                self._queue.poll(Meter())
        if faults:
            raise faults[0]
