"""Read a results file, finished or not."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, overload

import h5py
import numpy as np

from slepc_mbl.campaign import Physics, Point
from slepc_mbl.errors import InputError
from slepc_mbl.model.bonds import as_table
from slepc_mbl.storage import schema
from slepc_mbl.storage.schema import find_damage, record_type
from slepc_mbl.tasks.contents import contents_of

Result = Any  # a Sample or a Quench, by the file
File = str | os.PathLike[str]
_BATCH_BYTES = 1 << 23


class Outcomes(NamedTuple):
    """How the samples of one point stand."""

    done: np.ndarray  # their indices
    failed: dict[int, str]  # with the reasons
    rows: int


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    try:
        with schema.open_results(path) as file:
            yield file
    except (OSError, RuntimeError) as error:  # HDF5 finds most damage only as it gets there
        raise schema.damaged(path, error) from None


def _outcomes(group: h5py.Group) -> Outcomes:
    status = group["status"][:]
    failed = np.flatnonzero(status == schema.FAILED)
    reasons = group["failure"][:][failed] if len(failed) else []
    return Outcomes(
        np.flatnonzero(status == schema.DONE),
        {int(i): text.decode(errors="ignore") for i, text in zip(failed, reasons, strict=True)},
        len(status),
    )


class Results(Sequence[Result]):
    """The samples that were finished when the file was loaded. They are read on demand."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        with _reading(path) as file:
            self.physics: Physics = schema.physics_of(file)
            self.outcomes = {
                point: _outcomes(file[schema.group_name(point)]) for point in schema.points_of(file)
            }
        self._ends = np.cumsum([0, *(len(outcome.done) for outcome in self.outcomes.values())])

    def __len__(self) -> int:
        return int(self._ends[-1])

    @overload
    def __getitem__(self, position: int) -> Result: ...
    @overload
    def __getitem__(self, position: slice) -> list[Result]: ...
    def __getitem__(self, position: int | slice) -> Result | list[Result]:
        if not isinstance(position, slice):
            return self[range(len(self))[position] :: len(self)][0]
        wanted = range(len(self))[position]
        ascending, samples = np.array(sorted(wanted), int), list[Result]()
        shares = np.split(ascending, ascending.searchsorted(self._ends[1:]))
        for (point, outcome), share, start in zip(
            self.outcomes.items(), shares, self._ends, strict=False
        ):
            if len(share):
                indices = outcome.done[share - start]
                samples += self._samples(point, indices, self.physics.save_vectors)
        return samples if wanted.step > 0 else samples[::-1]

    def __iter__(self) -> Iterator[Result]:
        for point, outcome in self.outcomes.items():
            yield from self._samples(point, outcome.done, self.physics.save_vectors)

    def sample(self, point: Point, index: int, with_vectors: bool = True) -> Result:
        saved = with_vectors and self.physics.save_vectors
        return next(self._samples(point, np.array([index]), saved))

    def _rows(
        self, point: Point, names: Sequence[str], batch: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """And which of them are damaged."""
        columns, kind = (
            schema.sample_columns(self.physics, point.L),
            record_type(self.physics, point.L),
        )
        with _reading(self._path) as file:
            group, span = file[schema.group_name(point)], slice(batch[0], batch[-1] + 1)
            version = file.attrs["format_version"]
            checked = "checksum" in group
            read = {*names, *(kind.names or ()), "checksum", "status"} if checked else names
            rows = {
                name: group[name][span][batch - batch[0]]
                if version >= schema.ADDED_IN_VERSION.get(name, 1)
                else np.zeros((len(batch), *columns[name].row_shape), columns[name].dtype)
                for name in read
            }
        if not checked:
            return rows, np.zeros(len(batch), bool)
        return rows, find_damage(kind, rows) & (rows["status"] != schema.FAILED)

    def batches(
        self,
        point: Point,
        names: Sequence[str],
        indices: np.ndarray,
        on_damage: Callable[[int], None] | None = None,
    ) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """Some of the ascending `indices` at a time, with their rows of the named datasets.

        A damaged sample raises; or, with `on_damage`, it is told and left out.
        """
        size = record_type(self.physics, point.L).itemsize
        if "vectors" in names:
            size += schema.sample_columns(self.physics, point.L)["vectors"].row_bytes
        at_once = max(1, _BATCH_BYTES // size)
        for batch in np.split(indices, np.flatnonzero(np.diff(indices // at_once)) + 1):
            if not len(batch):
                continue
            rows, damaged = self._rows(point, names, batch)
            for index in batch[damaged].tolist():
                if on_damage is None:
                    raise InputError(
                        f"{self._path} is damaged: sample {index} of {point} fails its checksum. "
                        "Copy the file again, or rerun its command to solve that sample anew."
                    )
                on_damage(index)
            if not damaged.all():
                yield batch[~damaged], {name: rows[name][~damaged] for name in names}

    def _samples(self, point: Point, indices: np.ndarray, with_vectors: bool) -> Iterator[Result]:
        names, basis = list(schema.result_columns(self.physics, point.L)), None
        if with_vectors:
            names.append("vectors")
            with _reading(self._path) as file:
                basis = file[schema.basis_name(point.L)][:]
        h, contents = math.nan if point.h is None else point.h, contents_of(self.physics)
        bonds = as_table(self.physics.couplings(point.L))
        shared = {"L": point.L, "h": h, "basis": basis, "couplings": bonds}
        for batch, values in self.batches(point, names, indices):
            for row, index in enumerate(batch):
                own = {name: _attribute(values[name][row]) for name in names}
                if schema.TERMS in own:
                    own[schema.TERMS] = schema.terms_from(own[schema.TERMS])
                yield contents.result(shared | own | {"index": int(index)})


def _attribute(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode()
    return value.item() if value.ndim == 0 else value


class Joined(Sequence[Result]):
    """The samples of several files, one file after another."""

    def __init__(self, files: list[Results]) -> None:
        self.files, self._ends = files, np.cumsum([0, *map(len, files)])

    def __len__(self) -> int:
        return int(self._ends[-1])

    def __getitem__(self, position: Any) -> Any:
        if isinstance(wanted := range(len(self))[position], range):
            return [self[each] for each in wanted]
        number = int(self._ends.searchsorted(wanted, "right")) - 1
        return self.files[number][wanted - int(self._ends[number])]

    def __iter__(self) -> Iterator[Result]:
        return chain.from_iterable(self.files)


@overload
def load(path: File) -> Results: ...
@overload
def load(path: Iterable[File]) -> Results | Joined: ...
def load(path: File | Iterable[File]) -> Results | Joined:
    """The finished samples of a results file, as a sequence of `Sample` or of `Quench`.

    Args:
        path: The file, which a run may still be writing. With a list of files, their samples
            follow one another, and a file that is listed twice counts once.

    Example:
        >>> entropies = [sample.entropy.mean() for sample in load("results.h5")]  # doctest: +SKIP
    """
    if isinstance(path, str | os.PathLike):
        return Results(Path(os.path.expanduser(path)))
    if not (distinct := {os.path.realpath(os.path.expanduser(each)): each for each in path}):
        raise InputError("The list of files is empty. Check the pattern that was to find them.")
    return Joined([load(each) for each in distinct.values()])
