"""Write samples so that a kill at any moment damages nothing.

A sample's bytes go to their fixed places, reach the disk, and only then is its status set.
"""

from __future__ import annotations

import errno
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from slepc_mbl.campaign import Campaign, Physics, Point
from slepc_mbl.errors import InputError, StorageError
from slepc_mbl.sample import Sample
from slepc_mbl.storage import schema
from slepc_mbl.storage.lock import JobLock
from slepc_mbl.storage.reader import Results
from slepc_mbl.storage.schema import Column
from slepc_mbl.storage.structure import Datasets, find_offsets, point_datasets, rebuild, write_at

_COMMIT_SECONDS = 0.5  # quick samples share one wait for the disk
_RUN_SLOTS, _RUN_WIDTH = 16, 1024
_OPTION_OF = {"sector": "-mbl_sz", "nev": "-eps_nev"}


def _refuse_other_physics(path: Path, stored: Physics, wanted: Physics) -> None:
    differences = [
        f"{_OPTION_OF.get(name, f'-mbl_{name}')} is {old!r} there and {new!r} here"
        if name != "bonds"
        else "its bonds are not those of this run (-mbl_bonds_file)"
        for name, old, new in zip(Physics._fields, stored, wanted, strict=True)
        if old != new
    ]
    if differences:
        raise InputError(
            f"{path} holds a different ensemble: {'; '.join(differences)}. Match it, or choose "
            "another -mbl_output."
        )


def pending_samples(path: Path, campaign: Campaign, tol: float) -> dict[Point, np.ndarray]:
    """The indices still to do, failed ones included. Refuses a file that doesn't fit the run."""
    pending = dict.fromkeys(campaign.points, np.arange(campaign.samples))
    if not path.exists():
        return pending
    results = Results(path)
    _refuse_other_physics(path, results.physics, campaign.physics)
    for point in pending.keys() & results.outcomes.keys():
        done = results.outcomes[point].done
        done = done[done < campaign.samples]
        pending[point] = np.setdiff1d(pending[point], done)
        for indices, rows in results.batches(point, ("fields", "residuals"), done):
            given = campaign.given_fields
            if (
                given is not None
                and (other := (rows["fields"] != given[indices]).any(axis=1)).any()
            ):
                raise InputError(
                    f"{path} holds other fields for sample {indices[other][0]} than those given. "
                    "Choose another -mbl_output."
                )
            if rows["residuals"].max() > tol:
                raise InputError(
                    f"{path} holds residuals of {rows['residuals'].max():.1e}, above -eps_tol "
                    f"{tol:g}. Raise it, or choose another -mbl_output."
                )
    return pending


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"-mbl_output {path} is a folder. Name a file in it.")
    if path.exists() and not path.is_file():
        raise InputError(f"-mbl_output {path} is a device or a pipe. Name a plain file.")
    if not path.parent.is_dir():
        raise InputError(
            f"The folder {path.parent} doesn't exist. Create it, or change -mbl_output."
        )
    if not all(os.access(place, os.W_OK) for place in (path, path.parent) if place.exists()):
        raise InputError(f"{path} can't be written: no permission. Choose another -mbl_output.")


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

    def __init__(self, path: Path, campaign: Campaign, tol: float) -> None:
        self.path, self._campaign = Path(os.path.realpath(path)), campaign
        self._descriptor: int | None = None
        self._uncommitted: list[tuple[str, int, int]] = []
        self._committed_at = 0.0
        with self._refusing():
            check_writable(self.path)
            self._keep = self.path.exists()
            self._lock = JobLock(self.path)
            self.locked = self._lock.enforced
            try:
                self.pending = pending_samples(self.path, campaign, tol)
            except BaseException:
                self._lock.release()
                raise

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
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
            points = schema.points_of(old) if old is not None else {}
            points |= {
                point: max(campaign.samples, points.get(point, 0)) for point in campaign.points
            }
            self._run, self._datasets = _run_datasets(old, record)
            self._datasets |= point_datasets(campaign.physics, points)
            offsets = find_offsets(old, self._datasets) if old is not None else None
            self._offsets = offsets or rebuild(
                self.path, campaign.physics, points, self._datasets, old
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
        """Write one row, or the part of it that starts `skip` entries in."""
        rows, column = self._datasets[name]
        entries = np.asarray(values, column.dtype)
        start = skip * entries.itemsize
        if not (0 <= row < rows and start + entries.nbytes <= column.row_bytes):
            raise ValueError(f"{entries.shape} values don't fit row {row} of {name}")
        with self._writing() as descriptor:
            write_at(descriptor, self._offsets[name] + int(row) * column.row_bytes + start, entries)

    def write_vector_part(self, point: Point, index: int, skip: int, entries: np.ndarray) -> None:
        """All parts come before their sample."""
        self._put(f"{schema.group_name(point)}/vectors", index, entries, skip)

    def write_sample(self, point: Point, index: int, sample: Sample) -> None:
        names = schema.result_columns(self._campaign.physics, point.L)
        values = {name: getattr(sample, name) for name in names} | sample.observables
        self._write(point, index, values | {"failure": b""}, schema.DONE)

    def write_failure(self, point: Point, index: int, reason: str) -> None:
        chain = self._campaign.chain(point, index)
        values = {"fields": chain.fields, "failure": reason.encode()}
        if self._campaign.physics.bond_disorder:
            values["couplings"] = chain.all_couplings
        self._write(point, index, values, schema.FAILED)

    def _write(self, point: Point, index: int, values: dict[str, Any], status: int) -> None:
        group, self._keep = schema.group_name(point), True
        for name, value in (values | {"run": self._run}).items():
            self._put(f"{group}/{name}", index, value)
        self._uncommitted.append((f"{group}/status", index, status))
        self.commit_if_due()

    def commit_if_due(self) -> None:
        if self._uncommitted and time.monotonic() >= self._committed_at + _COMMIT_SECONDS:
            self._commit()

    def _commit(self) -> None:
        with self._writing() as descriptor:
            os.fsync(descriptor)
        for entry in self._uncommitted:
            self._put(*entry)
        self._uncommitted, self._committed_at = [], time.monotonic()

    def close(self) -> None:
        """A file that this run created is removed again if it never got a sample."""
        try:
            if self._descriptor is not None:
                self._commit()
                os.close(self._descriptor)
                if not self._keep:
                    self.path.unlink()
        finally:
            self._lock.release()
