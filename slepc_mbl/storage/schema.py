"""What a results file holds. docs/file-format.md describes it for users."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from slepc_mbl.campaign import Physics, Point
from slepc_mbl.errors import InputError
from slepc_mbl.model.chain import count_up_spins
from slepc_mbl.observables import EXTRAS
from slepc_mbl.request import MEAN

FORMAT, FORMAT_VERSION = "slepc_mbl", 2
POINTS, RUNS, BASES, BONDS = "points", "runs", "bases", "bonds"
ADDED_IN_VERSION = {"scheme": 2}  # older files read as if they held empty text
UNCHECKED = -1  # the checksum of a sample from before there were any
DONE, FAILED = 1, 2  # a status starts as 0
RUN_COLUMNS = ("started", "options", "versions", "device", "ranks")

CONVENTIONS = """\
H = sum_bonds [Jxy (SxSx + SySy) + Jz SzSz] - sum_j h_j Sz_j, with spin-1/2 operators and j = 1..L.
A bond is a row (i, j, Jxy, Jz), with sites counted from 0. The plain chain has Jxy = 1, Jz = delta.
target = e_min + epsilon (e_max - e_min). A row holds the nev levels nearest it, in ascending order.
entropy = -Tr rho ln rho of sites 1..floor(L/2).
gap_ratios = min/max of consecutive gaps; NaN beside a degenerate level.
twist = <exp(i (2 pi / L) sum_j j Sz_j)>. magnetization = <Sz_j>. residuals = |H psi - E psi|.
Bit j-1 of a basis state is set where site j is up.
Only rows with status 1 are results; 0 is not yet run, and 2 has failed."""


class Column(NamedTuple):
    """A dataset with one row for each sample, or for each run."""

    row_shape: tuple[int, ...]
    dtype: str = "<f8"

    @property
    def row_bytes(self) -> int:
        return math.prod(self.row_shape) * np.dtype(self.dtype).itemsize


def result_columns(physics: Physics, L: int) -> dict[str, Column]:
    """Those that are attributes of a `Sample`."""
    nev = min(physics.nev, physics.dimension(L))
    own_bonds = {"couplings": Column((len(physics.couplings(L)), 4))}
    return {
        **(own_bonds if physics.bond_disorder else {}),
        "fields": Column((L,)),
        **dict.fromkeys(("epsilon", "e_min", "e_max", "target", "seconds"), Column(())),
        **dict.fromkeys(("energies", "residuals", "entropy"), Column((nev,))),
        "gap_ratios": Column((max(0, nev - 2),)),
        "twist": Column((nev,), "<c16"),
        "magnetization": Column((nev, L)),
        "matvecs": Column((), "<i8"),
        "method": Column((), "S12"),
        "scheme": Column((), "S48"),
    }


def sample_columns(physics: Physics, L: int) -> dict[str, Column]:
    columns = result_columns(physics, L)
    (nev,), up_spins = columns["energies"].row_shape, count_up_spins(L, physics.sz)
    columns |= {name: Column(EXTRAS[name].shape(nev, L, up_spins)) for name in physics.extras}
    if physics.save_vectors:
        columns["vectors"] = Column((nev, physics.dimension(L)))
    bookkeeping = {
        "checksum": Column((2,), "<i8"),
        "run": Column((), "<i4"),
        "failure": Column((), "S256"),
        "status": Column((), "u1"),
    }
    return columns | bookkeeping


def group_name(point: Point) -> str:
    return f"{POINTS}/{point}"


def basis_name(L: int) -> str:
    return f"{BASES}/L={L}"


def bonds_name(L: int) -> str:
    return f"{BONDS}/L={L}"


def physics_of(file: h5py.File) -> Physics:
    """Version 1 knows only the uniform chain."""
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
