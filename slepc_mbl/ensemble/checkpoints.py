"""When a long sample is saved, and how its vectors pass between its ranks and its files."""

from __future__ import annotations

import hashlib
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from slepc_mbl.errors import Stopped
from slepc_mbl.model.chain import Chain
from slepc_mbl.solvers.checkpoints import Checkpoints, Saved, Snapshot
from slepc_mbl.solvers.problem import Problem
from slepc_mbl.storage.checkpoint import CheckpointFiles, UnusableError

_MOST_SHARE = 0.015  # of the time since the last checkpoint, that the next may take
_NEGLIGIBLE_SECONDS = 0.5  # a checkpoint this quick never puts off the next


class Keeping(NamedTuple):
    files: CheckpointFiles
    interval: float  # seconds
    stop_asked: Callable[[], bool]
    notify: Callable[[str], None]  # only the group's first rank calls it


class SampleCheckpoints(Checkpoints):
    """The group's first rank reads and writes whole vectors, so the files know of no ranks."""

    def __init__(self, keeping: Keeping, chain: Chain, problem: Problem, started: float) -> None:
        self._keeping, self._files = keeping, keeping.files
        self._layout, self._meter, self._comm = problem.layout, problem.meter, problem.layout.comm
        request = problem.request
        asked = (request.nev, request.epsilon, request.target, request.tol)
        described = repr((chain.identity(), asked, request.needs_small_amplitudes))
        self._identity = hashlib.sha256(described.encode()).hexdigest()
        self._run_started = started
        self.started = started  # as if earlier runs' work had been done just before this one
        self._due_at = time.monotonic() + keeping.interval
        self._basis_saved, self._stopping = 0, False
        self._seconds_saving, self._count = 0.0, 0

    def _scattered(self, name: str, count: int) -> Iterator[np.ndarray]:
        layout, leads = self._layout, self._comm.rank == 0
        wholes = self._files.vectors(name, count, layout.dimension)
        for _ in range(count):
            piece = np.empty(layout.rows)
            self._comm.Scatterv((next(wholes), layout.row_counts) if leads else None, piece)
            yield piece

    def _gathered(self, pieces: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        layout, leads = self._layout, self._comm.rank == 0
        whole = np.empty(layout.dimension * leads)
        for piece in pieces:
            entries = np.ascontiguousarray(piece)
            self._comm.Gatherv(entries, (whole, layout.row_counts) if leads else None)
            yield whole

    def _read(self) -> tuple[dict[str, Any], int, int] | None:
        if not self._files.exists():
            return None
        try:
            found = self._files.read(self._identity, self._layout.dimension)
        except UnusableError as error:
            self._keeping.notify(f"its checkpoint {error}, so it starts afresh.")
            self._files.remove()
            return None
        self._keeping.notify(f"it goes on from its checkpoint, {found[0]['seconds']:,.0f} s in.")
        return found

    def restore(self) -> Saved | None:
        found = self._layout.compute_on_root(self._read)
        if found is None:
            return None
        facts, self._basis_saved, others = found
        self.started = time.perf_counter() - facts["seconds"]
        self._meter.products, self._meter.expected = facts["products"], facts["expected"]
        self._meter.earlier = self._meter.products
        self._due_at = time.monotonic() + self._keeping.interval
        basis = self._scattered("basis", self._basis_saved)
        return Saved(facts, basis, self._scattered("vectors", others))

    def discard(self) -> None:
        self._basis_saved = 0
        if self._comm.rank == 0:
            self._files.remove()

    def _any_rank(self, *flags: bool) -> list[bool]:
        votes = np.array(flags, np.int8)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, votes, MPI.MAX)
        return votes.astype(bool).tolist()

    def stop_if_asked(self) -> None:
        if self._any_rank(self._keeping.stop_asked())[0]:
            raise Stopped

    def is_due(self) -> bool:
        late = self._comm.rank == 0 and time.monotonic() >= self._due_at
        due, self._stopping = self._any_rank(late, self._keeping.stop_asked())
        return due or self._stopping

    def basis_saved(self) -> int:
        return self._basis_saved

    def save(self, snapshot: Snapshot) -> None:
        began, meter = time.perf_counter(), self._meter
        basis, vectors = self._gathered(snapshot.basis), self._gathered(snapshot.vectors)
        work = {
            "seconds": began - self.started,
            "products": meter.products,
            "expected": meter.expected,
        }
        if self._comm.rank == 0:
            try:
                self._files.write(
                    self._identity, snapshot.facts | work, basis, vectors, self._layout.dimension
                )
            except OSError as error:
                self._keeping.notify(f"a checkpoint was not saved ({error.strerror}).")
        for unwritten in (basis, vectors):  # the other ranks send theirs all the same
            deque(unwritten, maxlen=0)
        self._basis_saved = self._comm.bcast(len(self._files.basis_sums))
        if self._stopping:
            raise Stopped
        seconds = time.perf_counter() - began
        self._seconds_saving, self._count = self._seconds_saving + seconds, self._count + 1
        rest = seconds / _MOST_SHARE * (seconds > _NEGLIGIBLE_SECONDS)
        self._due_at = time.monotonic() + max(self._keeping.interval, rest)

    def report_cost(self) -> None:
        if self._count and self._comm.rank == 0:
            share = self._seconds_saving / (time.perf_counter() - self._run_started)
            self._keeping.notify(f"its {self._count} checkpoint(s) took {share:.1%} of its time.")
