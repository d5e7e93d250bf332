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

from slepc_mbl.campaign import EIGENPAIRS, QUENCH, Physics, Point
from slepc_mbl.errors import InputError
from slepc_mbl.machine.units import format_bytes
from slepc_mbl.model.basis import Basis, FreeBasis, sz_sector
from slepc_mbl.model.connected import ListedBasis
from slepc_mbl.request import MEAN
from slepc_mbl.tasks.contents import CONTENTS, Column, contents_of

FORMAT, FORMAT_VERSION = "slepc_mbl", 4
POINTS, RUNS, BASES, BONDS = "points", "runs", "bases", "bonds"
ADDED_IN_VERSION = {"scheme": 2}  # older files read as if they held empty text
UNCHECKED = -1  # the checksum of a sample from before there were any
TERMS = "terms"
_WITH_DATASETS = {"sectors", "forms"}  # the fields of `Physics` that are no attributes
_LARGEST_RECORD = 2e9  # NumPy's types and MPI's messages count their bytes in 32 bits
DONE, FAILED = 1, 2  # a status starts as 0
RUN_COLUMNS = ("started", "options", "versions", "device", "ranks")


def result_columns(physics: Physics, L: int) -> dict[str, Column]:
    """Those of the sample's model and of its task, which the checksum covers."""
    model = {"fields": Column((L,), axes="site")}
    if physics.bond_disorder:
        model["couplings"] = Column((len(physics.couplings(L)), 4), axes="bond part")
    if physics.has_terms:
        model[TERMS] = Column((), f"S{physics.term_bytes}")
    return model | contents_of(physics).columns(physics.basis(L))


def terms_text(terms: list[Any]) -> bytes:
    """A gate's matrix has a real and an imaginary part for each entry."""

    def plain(matrix: np.ndarray) -> list[Any]:
        return np.stack((matrix.real, matrix.imag), axis=-1).tolist()

    return json.dumps(terms, separators=(",", ":"), default=plain).encode()


def terms_from(text: bytes | str) -> list[Any]:
    return [
        (kind if rest else np.array(kind) @ [1, 1j], sites, *rest)
        for kind, sites, *rest in json.loads(text)
    ]


def sample_columns(physics: Physics, L: int) -> dict[str, Column]:
    columns, basis = result_columns(physics, L), physics.basis(L)
    if physics.save_vectors:
        columns["vectors"] = contents_of(physics).vector_column(basis)
    return columns | {
        "checksum": Column((2,), "<i8", "part"),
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


def attributes_of(physics: Physics) -> dict[str, Any]:
    return {name: value for name, value in physics._asdict().items() if name not in _WITH_DATASETS}


def _sector_of(file: h5py.File, group: h5py.Group) -> Basis:
    L, labels = int(group.attrs["L"]), group.attrs
    if "sector" in labels:
        return ListedBasis.of(L, file[basis_name(L)][:])
    return sz_sector(L, labels["sz"]) if "sz" in labels else FreeBasis(L, labels.get("parity"))


def physics_of(file: h5py.File) -> Physics:
    """What an earlier version lacks has its default. Before version 4, times told the task."""
    optional = Physics._field_defaults.keys() - file.attrs.keys() | _WITH_DATASETS
    values = {name: _plain(file.attrs[name]) for name in Physics._fields if name not in optional}
    values.setdefault("task", QUENCH if values.get("times") else EIGENPAIRS)
    physics = Physics(**values)
    if physics.task not in CONTENTS:
        raise InputError(
            f"{file.filename} holds the unknown task {physics.task}. Upgrade slepc_mbl."
        )
    groups = {int(file[POINTS][name].attrs["L"]): file[POINTS][name] for name in file[POINTS]}
    forms = tuple(
        (L, name, group[name].shape[1:], group[name].dtype.str)
        for L, group in groups.items()
        for name in physics.extras
    )
    named = groups.values() if physics.is_named_by_a_state else ()
    return physics._replace(forms=forms, sectors=tuple(_sector_of(file, each) for each in named))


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


def refuse_large_record(physics: Physics, L: int) -> None:
    sizes = {name: column.row_bytes for name, column in result_columns(physics, L).items()}
    if (total := sum(sizes.values())) > _LARGEST_RECORD:
        raise InputError(
            f"One sample's results at L = {L} take {format_bytes(total)}, and the limit is "
            f"{format_bytes(_LARGEST_RECORD)}. Drop {max(sizes, key=sizes.__getitem__)} from "
            "-mbl_observables, or lower -eps_nev."
        )


@lru_cache(maxsize=64)
def record_type(physics: Physics, L: int) -> np.dtype:
    """Its fields are in the order that the checksum takes: by name, but with the terms last."""
    columns = sorted(result_columns(physics, L).items(), key=lambda each: (each[0] == TERMS, each))
    return np.dtype([(name, column.dtype, column.row_shape) for name, column in columns])


def record_of(physics: Physics, result: Any) -> bytes:
    """The rank that solved a sample makes its bytes, so little is left for the rank that writes."""
    record, values = np.zeros((), record_type(physics, result.L)), vars(result) | result.observables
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
