"""Write samples so that a kill at any moment damages nothing.

A sample's bytes go to their fixed places, reach the disk, and only then is its status set.
"""

from __future__ import annotations

import errno
import os
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from slepc_mbl.campaign import Campaign, Point
from slepc_mbl.errors import InputError, StorageError
from slepc_mbl.model.chain import Chain
from slepc_mbl.storage import schema
from slepc_mbl.storage.checkpoint import saved_samples
from slepc_mbl.storage.lock import JobLock, anchored
from slepc_mbl.storage.resuming import check_writable, pending_samples
from slepc_mbl.storage.schema import record_of, record_type
from slepc_mbl.storage.structure import Datasets, find_offsets, point_datasets, rebuild, write_at
from slepc_mbl.tasks.contents import Column

_COMMIT_SECONDS = 0.5  # quick samples share one wait for the disk
_MOST_HELD_BYTES = 1 << 25
_RUN_SLOTS, _RUN_WIDTH = 16, 1024


def _run_datasets(old: h5py.File | None, record: dict[str, str]) -> tuple[int, Datasets]:
    """The row for this run's record. Spare rows let most resumed runs keep the structure."""
    stored = old[schema.RUNS] if old is not None else None
    row = 0 if stored is None else int(np.count_nonzero(stored["started"][:]))
    datasets = {}
    for name in schema.RUN_COLUMNS:
        width = (len(record[name].encode()) // _RUN_WIDTH + 1) * _RUN_WIDTH
        slots = (row // _RUN_SLOTS + 1) * _RUN_SLOTS
        if stored is not None:
            width, slots = max(width, stored[name].dtype.itemsize), max(slots, len(stored[name]))
        datasets[f"{schema.RUNS}/{name}"] = (slots, Column((), f"S{width}"))
    return row, datasets


class ResultsWriter:
    """Opening locks the file and finds the `pending` samples; `begin` makes room for them."""

    def __init__(
        self,
        path: Path,
        campaign: Campaign,
        tol: float,
        notify: Callable[[str], None] = lambda _text: None,
    ) -> None:
        self._campaign, self._owned = campaign, ExitStack()
        self._anchored = self._owned.enter_context(anchored(Path(os.path.realpath(path))))
        self._descriptor: int | None = None
        self._held: dict[Point, dict[int, bytes]] = defaultdict(dict)  # records, until the commit
        self._held_bytes = 0
        self._vector_sums: dict[tuple[Point, int], int] = {}
        self._committed_at = 0.0
        with self._owned as owned, self._refusing():
            check_writable(self.path)
            self._lock = JobLock(self._anchored, notify)
            owned.callback(self._lock.release)
            self.claim, self._keep = self._lock.claim, self.path.exists()
            self.pending = pending_samples(self.path, campaign, tol, notify)
            self._owned = owned.pop_all()

    @property
    def path(self) -> Path:
        """Where the file is now."""
        return self._anchored.resolve()

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except StorageError:
            raise
        except (OSError, RuntimeError) as error:  # h5py raises the latter on a failed flush
            full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)
            cause = str(getattr(error, "strerror", None) or error).splitlines()[0]
            raise InputError(
                f"{self.path} can't be written: {cause}. "
                f"{'Free some space, or choose' if full else 'Choose'} another -mbl_output."
            ) from None

    def begin(self, record: dict[str, str]) -> None:
        campaign = self._campaign
        with self._refusing(), ExitStack() as stack:
            old = (
                stack.enter_context(schema.open_results(self.path)) if self.path.exists() else None
            )
            points, physics = {}, campaign.physics
            if old is not None:
                points, physics = (
                    schema.points_of(old),
                    physics.with_lengths_of(schema.physics_of(old)),
                )
            points |= {
                point: max(campaign.samples, points.get(point, 0)) for point in campaign.points
            }
            self._run, self._datasets = _run_datasets(old, record)
            self._datasets |= point_datasets(physics, points)
            offsets = find_offsets(old, self._datasets) if old is not None else None
            self._offsets = offsets or rebuild(
                self.path, physics, points, self._datasets, old, self._lock.confirm
            )
            self._descriptor = os.open(self.path, os.O_WRONLY)
        for name in reversed(schema.RUN_COLUMNS):  # `started` marks the row as taken
            self._put(f"{schema.RUNS}/{name}", self._run, record[name].encode())

    @contextmanager
    def _writing(self) -> Iterator[int]:
        assert self._descriptor is not None
        try:
            yield self._descriptor
        except OSError as error:
            raise StorageError(
                f"Writing {self.path} failed: {error.strerror}. The earlier samples are safe. "
                "Free some space, then run again to resume."
            ) from None

    def _put(self, name: str, row: int, values: Any, skip: int = 0) -> None:
        """Write rows from this one on, or the part of one that starts `skip` entries in."""
        rows, column = self._datasets[name]
        entries = np.asarray(values, column.dtype)
        start = int(row) * column.row_bytes + skip * entries.itemsize
        if row < 0 or start + entries.nbytes > rows * column.row_bytes:
            raise ValueError(f"{entries.shape} values don't fit from row {row} of {name}")
        with self._writing() as descriptor:
            write_at(descriptor, self._offsets[name] + start, entries)

    def write_vector_part(self, point: Point, index: int, skip: int, entries: np.ndarray) -> None:
        """All parts come in order, and before their sample."""
        self._lock.confirm()
        self._put(f"{schema.group_name(point)}/vectors", index, entries, skip)
        so_far = self._vector_sums[point, index] if skip else 0
        self._vector_sums[point, index] = zlib.crc32(entries.astype("<f8", copy=False).data, so_far)

    def write_sample(self, point: Point, index: int, result: Any) -> None:
        self.write_record(point, index, record_of(self._campaign.physics, result))

    def write_record(self, point: Point, index: int, record: bytes) -> None:
        self._held[point][index], self._keep = record, True
        self._held_bytes += len(record)
        self.commit_if_due()

    def write_failure(self, point: Point, index: int, reason: str) -> None:
        self._lock.confirm()
        model, self._keep = self._campaign.model(point, index), True
        values: dict[str, Any] = {"fields": model.fields, "failure": reason.encode()}
        if not isinstance(model, Chain) and self._campaign.physics.has_terms:
            values[schema.TERMS] = schema.terms_text(model.terms)
        elif self._campaign.physics.bond_disorder:
            values["couplings"] = self._campaign.chain(point, index).all_couplings
        for name, value in (values | {"run": self._run, "status": schema.FAILED}).items():
            self._put(f"{schema.group_name(point)}/{name}", index, value)

    def commit_if_due(self) -> None:
        late = time.monotonic() >= self._committed_at + _COMMIT_SECONDS
        if self._held and (late or self._held_bytes > _MOST_HELD_BYTES):
            self.commit()

    def _write_span(self, point: Point, span: list[int]) -> None:
        """Consecutive samples take one write for each dataset."""
        held, group = self._held[point], schema.group_name(point)
        kind = record_type(self._campaign.physics, point.L)
        records = np.frombuffer(b"".join(held[index] for index in span), kind)
        sums = [
            (schema.checksum_of(kind, held[i]), self._vector_sums.get((point, i), 0)) for i in span
        ]
        values: dict[str, Any] = {name: records[name] for name in kind.names or ()}
        values |= {"checksum": sums, "failure": [b""] * len(span), "run": [self._run] * len(span)}
        for name, rows in values.items():
            self._put(f"{group}/{name}", span[0], rows)

    def _spans(self) -> Iterator[tuple[Point, list[int]]]:
        for point, held in self._held.items():
            for _, pairs in groupby(enumerate(sorted(held)), lambda pair: pair[1] - pair[0]):
                yield point, [index for _, index in pairs]

    def commit(self) -> None:
        """A signal's handler may run it again from the middle, so any part can be repeated."""
        self._lock.confirm()
        spans = list(self._spans())
        for point, span in spans:
            self._write_span(point, span)
        with self._writing() as descriptor:
            os.fsync(descriptor)
        self._lock.confirm()
        for point, span in spans:
            self._put(f"{schema.group_name(point)}/status", span[0], [schema.DONE] * len(span))
        self._held.clear()
        self._held_bytes, self._committed_at = 0, time.monotonic()
        for point, span in spans:
            for index in span:
                self._vector_sums.pop((point, index), None)

    def close(self) -> None:
        """A file that this run created is removed again if it has no sample and no checkpoint."""
        with self._owned:
            self._anchored = self.path
            if self._descriptor is not None:
                self.commit()
                os.close(self._descriptor)
                if not (self._keep or saved_samples(self.path)):
                    self.path.unlink()
