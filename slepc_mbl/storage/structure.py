"""Create or extend a results file, with room for every sample to come.

HDF5 does not survive a kill while it changes a file's structure. So the structure is built once,
in a new file that replaces the old atomically, and samples later fill fixed bytes.
"""

from __future__ import annotations

import errno
import glob
import math
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from slepc_mbl.campaign import Physics, Point
from slepc_mbl.model.basis import Basis
from slepc_mbl.model.bonds import as_table
from slepc_mbl.model.connected import ListedBasis
from slepc_mbl.storage import schema
from slepc_mbl.tasks.contents import Column, contents_of

Datasets = dict[str, tuple[int, Column]]  # by path: rows, and what each holds
_CHUNK_BYTES = 1 << 22
_METADATA_BYTES = 1000  # for each dataset, generously
_STATES_AT_ONCE = 1 << 20


def _stored_bases(physics: Physics, points: dict[Point, int]) -> list[Basis]:
    """Those of saved vectors, and those that no quantum number describes."""
    bases = map(physics.basis, {point.L for point in points})
    return [basis for basis in bases if physics.save_vectors or isinstance(basis, ListedBasis)]


def point_datasets(physics: Physics, points: dict[Point, int]) -> Datasets:
    datasets = {
        f"{schema.group_name(point)}/{name}": (rows, column)
        for point, rows in points.items()
        for name, column in schema.sample_columns(physics, point.L).items()
    }
    for basis in _stored_bases(physics, points):
        datasets[schema.basis_name(basis.L)] = (basis.dimension, Column((), "<i8"))
    return datasets


def file_bytes(datasets: Datasets) -> int:
    return sum(_METADATA_BYTES + rows * column.row_bytes for rows, column in datasets.values())


def find_offsets(file: h5py.File, datasets: Datasets) -> dict[str, int] | None:
    """Where each dataset's bytes start. None unless all are there, as plain arrays of that size."""
    offsets = {}
    for name, (rows, column) in datasets.items():
        found = file.get(name)
        if found is None or (found.shape, found.dtype) != ((rows, *column.row_shape), column.dtype):
            return None
        offsets[name] = found.id.get_offset() if column.row_bytes else 0
    return None if None in offsets.values() else offsets


def write_at(descriptor: int, offset: int, values: np.ndarray) -> None:
    rest = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
    while rest.nbytes:
        written = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[written:], offset + written


def _allocate(file: h5py.File, name: str, rows: int, column: Column) -> None:
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    parent, _, leaf = name.rpartition("/")
    kind = h5py.h5t.py_create(np.dtype(column.dtype), logical=True)
    space = h5py.h5s.create_simple((rows, *column.row_shape))
    h5py.h5d.create(file.require_group(parent).id, leaf.encode(), kind, space, dcpl=properties)
    first_axis = {schema.POINTS: "sample", schema.RUNS: "run"}.get(name.split("/")[0], "basis")
    file[name].attrs["axes"] = f"{first_axis} {column.axes}".rstrip()


def _carry_over(old: h5py.Group, new: h5py.Group) -> None:
    """Whatever users have added to the file."""
    for name in old.attrs.keys() - new.attrs.keys():
        new.attrs[name] = old.attrs[name]
    for name in old if isinstance(old, h5py.Group) else ():
        link = old.get(name, getlink=True)
        if not isinstance(link, h5py.HardLink):
            new[name] = link
        elif name in new:
            _carry_over(old[name], new[name])
        else:
            old.copy(name, new)


def _write_structure(
    path: Path,
    physics: Physics,
    points: dict[Point, int],
    datasets: Datasets,
    old: h5py.File | None,
) -> dict[str, int]:
    with h5py.File(path, "w", locking=False) as file:
        file.attrs.update(format=schema.FORMAT, format_version=schema.FORMAT_VERSION)
        file.attrs.update(
            schema.attributes_of(physics), conventions=contents_of(physics).conventions
        )
        for point in points:
            known = {name: value for name, value in point._asdict().items() if value is not None}
            sector = physics.basis(point.L).labels
            file.create_group(schema.group_name(point)).attrs.update(known | sector)
        for L in () if physics.has_terms else {point.L for point in points}:
            file[schema.bonds_name(L)] = as_table(physics.couplings(L))
        for name, (rows, column) in datasets.items():
            _allocate(file, name, rows, column)
        if old is not None:
            _carry_over(old, file)
        offsets = find_offsets(file, datasets)
    assert offsets is not None
    return offsets


def _fill(
    descriptor: int, offset: int, rows: int, column: Column, old: h5py.Dataset | np.ndarray | None
) -> None:
    """Earlier rows are copied. Numbers in the others are NaN, so that none passes for a result."""
    kept = 0 if old is None else len(old)
    step = max(1, _CHUNK_BYTES // column.row_bytes)
    for first in range(0, kept, step):
        assert old is not None
        values = old[first : first + step].astype(column.dtype)
        write_at(descriptor, offset + first * column.row_bytes, values)
    if np.dtype(column.dtype).kind in "fc":
        start, stop = offset + kept * column.row_bytes, offset + rows * column.row_bytes
        blank = np.full(min(stop - start, _CHUNK_BYTES) // 8, math.nan, "<f8")
        for place in range(start, stop, _CHUNK_BYTES):
            write_at(descriptor, place, blank[: (stop - place) // 8])


def _earlier_rows(old: h5py.File | None, name: str) -> h5py.Dataset | np.ndarray | None:
    group, _, leaf = name.rpartition("/")
    if old is None or group not in old:
        return None
    if leaf == "checksum" and name not in old:
        return np.full((len(old[group]["status"]), 2), schema.UNCHECKED)
    return old.get(name)


def _write_basis(descriptor: int, offset: int, basis: Basis) -> None:
    for number, states in enumerate(basis.batches(range(basis.dimension), _STATES_AT_ONCE)):
        write_at(descriptor, offset + 8 * _STATES_AT_ONCE * number, states.astype("<i8"))


def _reserve(descriptor: int) -> None:
    try:
        os.posix_fallocate(descriptor, 0, os.fstat(descriptor).st_size)
    except AttributeError:  # macOS
        pass
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise


def rebuild(
    path: Path,
    physics: Physics,
    points: dict[Point, int],
    datasets: Datasets,
    old: h5py.File | None,
    confirm_lock: Callable[[], None],
) -> dict[str, int]:
    """Returns the datasets' offsets. On any failure, the old file is left as it was."""
    confirm_lock()
    drafts = f".{glob.escape(path.name)}.new"  # of a job that was killed at this step
    for pattern in (drafts, f"{drafts}-{'[0-9a-f]' * 8}"):
        for stale in path.parent.glob(pattern):
            stale.unlink(missing_ok=True)
    draft = path.with_name(f".{path.name}.new-{uuid.uuid4().hex[:8]}")
    needed, free = file_bytes(datasets), shutil.disk_usage(path.parent).free
    if needed > free:
        raise OSError(errno.ENOSPC, f"it needs {needed:,} bytes, and the disk has {free:,} free")
    try:
        offsets = _write_structure(draft, physics, points, datasets, old)
        with open(draft, "r+b", buffering=0) as stream:
            descriptor = stream.fileno()
            _reserve(descriptor)
            for name, (rows, column) in datasets.items():
                if column.row_bytes:
                    _fill(descriptor, offsets[name], rows, column, _earlier_rows(old, name))
            for basis in _stored_bases(physics, points):
                _write_basis(descriptor, offsets[schema.basis_name(basis.L)], basis)
            os.fsync(descriptor)
        if old is not None:
            shutil.copymode(path, draft)
        confirm_lock()
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return offsets
