"""When a long sample is saved, and how its vectors pass between its ranks and its files."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from slepc_mbl.arrays import Array, to_host
from slepc_mbl.errors import Stopped, StorageError
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.solvers.checkpoints import Checkpoint, Checkpoints
from slepc_mbl.storage.checkpoint import CheckpointFiles, UnusableError

_MOST_SHARE = 0.015  # of the time since the last checkpoint, that the next may take
_NEGLIGIBLE_SECONDS = 0.5  # a checkpoint this quick never puts off the next


class SampleCheckpoints(Checkpoints):
    """The crew's first rank reads and writes whole vectors, so the files know of no ranks."""

    def __init__(
        self,
        files: CheckpointFiles,
        interval: float,
        stop_asked: Callable[[], bool],
        notify: Callable[[str], None],
    ) -> None:
        """`interval` is in seconds. Only the crew's first rank calls `notify`."""
        self._files, self._interval = files, interval
        self._stop_asked, self._notify = stop_asked, notify
        self._started, self._due_at = time.perf_counter(), time.monotonic() + interval
        self._basis_saved, self._stopping = 0, False
        self._seconds_saving, self._count = 0.0, 0

    def begin(
        self, identity: dict[str, str], layout: Layout, meter: Meter, dtype: type = float
    ) -> None:
        self._identity = identity
        self._dtype: np.dtype = np.dtype(dtype)
        self._layout, self._meter, self._comm = layout, meter, layout.comm
        self._reals = layout.dimension * self._dtype.itemsize // 8  # in a vector

    def _scattered(self, name: str, count: int) -> Iterator[np.ndarray]:
        layout, leads = self._layout, self._comm.rank == 0
        wholes = self._files.vectors(name, count, self._reals)
        for _ in range(count):
            piece: np.ndarray = np.empty(layout.rows, self._dtype)
            sent: Any = (next(wholes).view(self._dtype), layout.row_counts) if leads else None
            self._comm.Scatterv(sent, piece)
            yield piece

    def _gathered(self, pieces: Iterable[Array]) -> Iterator[np.ndarray]:
        layout, leads = self._layout, self._comm.rank == 0
        whole: np.ndarray = np.empty(layout.dimension * leads, self._dtype)
        for piece in pieces:
            entries = np.ascontiguousarray(to_host(piece))
            self._comm.Gatherv(entries, (whole, layout.row_counts) if leads else None)
            yield whole.view(float)

    def _read(self) -> tuple[dict[str, Any], int, int] | None:
        if not self._files.exists():
            return None
        try:
            found = self._files.read(self._identity, self._reals)
        except UnusableError as error:
            self._notify(f"its checkpoint {error}, so it starts afresh.")
            self._files.remove()
            return None
        self._notify(f"it goes on from its checkpoint, {found[0]['seconds']:,.0f} s in.")
        return found

    def restore(self) -> Checkpoint | None:
        found = self._layout.compute_on_root(self._read)
        if found is None:
            return None
        facts, self._basis_saved, others = found
        self.earlier_seconds = facts["seconds"]
        self._meter.products, self._meter.expected = facts["products"], facts["expected"]
        self._meter.earlier = self._meter.products
        self._due_at = time.monotonic() + self._interval
        basis = self._scattered("basis", self._basis_saved)
        return Checkpoint(facts, basis, self._scattered("vectors", others))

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
        if self._any_rank(self._stop_asked())[0]:
            raise Stopped

    def is_due(self) -> bool:
        late = self._comm.rank == 0 and time.monotonic() >= self._due_at
        due, self._stopping = self._any_rank(late, self._stop_asked())
        return due or self._stopping

    def basis_saved(self) -> int:
        return self._basis_saved

    def save(self, checkpoint: Checkpoint) -> None:
        began, meter = time.perf_counter(), self._meter
        basis, vectors = self._gathered(checkpoint.basis), self._gathered(checkpoint.vectors)
        work = {
            "seconds": began - self._started + self.earlier_seconds,
            "products": meter.products,
            "expected": meter.expected,
        }
        if self._comm.rank == 0:
            contents = checkpoint.facts | work, basis, vectors, self._reals
            try:
                self._files.write(self._identity, *contents, checkpoint.basis_limit)
            except StorageError:
                raise
            except OSError as error:
                self._notify(f"a checkpoint was not saved ({error.strerror}).")
        for unwritten in (basis, vectors):  # the other ranks send theirs all the same
            deque(unwritten, maxlen=0)
        self._basis_saved = self._comm.bcast(len(self._files.basis_sums))
        if self._stopping:
            raise Stopped
        seconds = time.perf_counter() - began
        self._seconds_saving, self._count = self._seconds_saving + seconds, self._count + 1
        rest = seconds / _MOST_SHARE * (seconds > _NEGLIGIBLE_SECONDS)
        self._due_at = time.monotonic() + max(self._interval, rest)

    def end(self) -> None:
        if self._count and self._comm.rank == 0:
            share = self._seconds_saving / (time.perf_counter() - self._started)
            self._notify(f"its {self._count} checkpoint(s) took {share:.1%} of its time.")
