"""What a results file holds. docs/file-format.md describes it for users."""

from __future__ import annotations

import json
import math
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from slepc_mbl.campaign import Physics, Point
from slepc_mbl.errors import InputError
from slepc_mbl.model.paulis import Term
from slepc_mbl.request import MEAN
from slepc_mbl.tasks.contents import Column, contents_of

FORMAT, FORMAT_VERSION = "slepc_mbl", 3
POINTS, RUNS, BASES, BONDS = "points", "runs", "bases", "bonds"
ADDED_IN_VERSION = {"scheme": 2}  # older files read as if they held empty text
UNCHECKED = -1  # the checksum of a sample from before there were any
TERMS = "terms"
DONE, FAILED = 1, 2  # a status starts as 0
RUN_COLUMNS = ("started", "options", "versions", "device", "ranks")


def result_columns(physics: Physics, L: int) -> dict[str, Column]:
    """Those of the sample's model and of its task, which the checksum covers."""
    model = {"fields": Column((L,))}
    if physics.bond_disorder:
        model["couplings"] = Column((len(physics.couplings(L)), 4))
    if physics.has_terms:
        model[TERMS] = Column((), f"S{physics.term_bytes}")
    return model | contents_of(physics).columns(physics.basis(L))


def terms_text(terms: list[Term]) -> bytes:
    return json.dumps(terms, separators=(",", ":")).encode()


def terms_from(text: bytes | str) -> list[Term]:
    return [(letters, sites, value) for letters, sites, value in json.loads(text)]


def sample_columns(physics: Physics, L: int) -> dict[str, Column]:
    columns, basis = result_columns(physics, L), physics.basis(L)
    if physics.save_vectors:
        columns["vectors"] = Column((contents_of(physics).vector_count(basis), basis.dimension))
    return columns | {
        "checksum": Column((2,), "<i8"),
        "run": Column((), "<i4"),
        "failure": Column((), "S256"),
        "status": Column((), "u1"),
    }


def group_name(point: Point) -> str:
    return f"{POINTS}/{point}"


def basis_name(L: int) -> str:
    return f"{BASES}/L={L}"


def bonds_name(L: int) -> str:
    return f"{BONDS}/L={L}"


def physics_of(file: h5py.File) -> Physics:
    """What an earlier version lacks has its default."""
    optional = Physics._field_defaults
    names = (name for name in Physics._fields if name in file.attrs or name not in optional)
    return Physics(**{name: _plain(file.attrs[name]) for name in names})


def points_of(file: h5py.File) -> dict[Point, int]:
    """Each point and its number of rows, in order of L, h and energy."""
    groups = (file[POINTS][name] for name in file[POINTS])  # values() hides unreadable ones
    found = {
        Point(*(_plain(group.attrs.get(name)) for name in Point._fields)): len(group["status"])
        for group in groups
    }
    return dict(sorted(found.items(), key=lambda item: point_order(item[0])))


def point_order(point: Point) -> tuple[float, ...]:
    return tuple(
        math.inf if value is None else -math.inf if value == MEAN else float(value)
        for value in point
    )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _why_unreadable(path: Path, error: OSError) -> str:
    try:
        with open(path, "rb") as stream:
            signature = stream.read(8)
    except OSError as plain:
        return f"can't be read: {plain.strerror}. Check the path"
    if not signature:
        return "is empty, so it holds no results. Remove it, or copy it again from its source"
    if not b"\x89HDF\r\n\x1a\n".startswith(signature):
        return "is not a slepc_mbl results file. Choose another file"
    if re.search("already open|unable to lock", str(error)):
        return "is open for writing in another program. Close it there"
    cause = "truncated" if "truncated" in str(error) else "truncated or damaged"
    return f"is {cause}. Copy it again from its source"


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is damaged ({error.args[-1]}). Copy it again from its source.")


def _open(path: Path) -> h5py.File:
    """Where this process has the file open already, HDF5 insists on the same kind of locking."""
    for locking in (False, "best-effort", True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "locking" not in str(error):
                raise
    return h5py.File(path, "r")


@contextmanager
def open_results(path: Path) -> Iterator[h5py.File]:
    """For reading. Safe beside a running job, which never changes a file's structure in place."""
    try:
        file = _open(path)
    except OSError as error:
        raise InputError(f"{path} {_why_unreadable(path, error)}.") from None
    with file:
        try:
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{path} is not a slepc_mbl results file. Choose another file.")
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has the newer format {file.attrs['format_version']}, and this release "
                    f"reads up to {FORMAT_VERSION}. Upgrade slepc_mbl."
                )
            yield file
        except KeyError as error:
            raise damaged(path, error) from None


@lru_cache(maxsize=64)
def record_type(physics: Physics, L: int) -> np.dtype:
    """Its fields are in the order that the checksum takes: by name, but with the terms last."""
    columns = sorted(result_columns(physics, L).items(), key=lambda each: (each[0] == TERMS, each))
    return np.dtype([(name, column.dtype, column.row_shape) for name, column in columns])


def record_of(physics: Physics, result: Any) -> bytes:
    """The rank that solved a sample makes its bytes, so little is left for the rank that writes."""
    record, values = (
        np.zeros((), record_type(physics, result.L)),
        contents_of(physics).values(result),
    )
    for name in record.dtype.names or ():
        value = terms_text(values[name]) if name == TERMS else values[name]
        if np.shape(value) != record[name].shape:
            raise ValueError(f"{name} has the shape {np.shape(value)}, not {record[name].shape}")
        record[name] = value
    return record.tobytes()


def checksum_of(kind: np.dtype, record: bytes) -> int:
    """Without the terms' spare room, which grows when later samples need more."""
    return zlib.crc32(record.rstrip(b"\0") if TERMS in (kind.names or ()) else record)


def find_damage(kind: np.dtype, rows: Mapping[str, Any]) -> np.ndarray:
    """Which rows differ from their `checksum`. Their vectors count if they were read."""
    records = np.empty(len(rows["checksum"]), kind)
    for name in kind.names or ():
        records[name] = rows[name]
    parts = [[checksum_of(kind, record.tobytes()) for record in records.view(f"V{kind.itemsize}")]]
    parts += [list(map(zlib.crc32, rows["vectors"]))] if "vectors" in rows else []
    sums, stored = np.array(parts).T, rows["checksum"][:, : len(parts)]
    return ((sums != stored) & (stored != UNCHECKED)).any(axis=1)
