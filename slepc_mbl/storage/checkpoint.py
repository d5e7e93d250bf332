"""The files of one sample's checkpoint. They are no part of the results file's format.

Each checkpoint appends to the basis file, and cuts off only what the last one does not list. The
state file is replaced in one step. It holds the other vectors, and then the facts, with a checksum
for every vector of both.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from slepc_mbl.campaign import Point
from slepc_mbl.errors import InputError

_VERSION = 7
_DIGEST, _LENGTH = 32, 8  # bytes
Identity = dict[str, str]  # what decides the work, by the names that users know


class UnusableError(Exception):
    """It says what is wrong with the checkpoint."""


def checkpoint_folder(results: Path) -> Path:
    return results.with_name(f"{results.name}.checkpoints")


def saved_samples(results: Path) -> set[str]:
    """The names of those that have any file."""
    with contextlib.suppress(OSError):
        return {name.rpartition(".")[0] for name in os.listdir(checkpoint_folder(results))}
    return set()


def sample_name(point: Point, index: int) -> str:
    return f"{point},sample={index}"


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)


class CheckpointFiles:
    def __init__(
        self,
        results: Path,
        name: str,
        may_exist: bool = True,
        confirm_lock: Callable[[], None] = lambda: None,
    ) -> None:
        """Without `may_exist`, nothing looks for the files until they have been written."""
        self.may_exist, self._confirm_lock = may_exist, confirm_lock
        self._folder = checkpoint_folder(results)
        self._basis, self._state, self._draft = (
            self._folder / f"{name}.{suffix}" for suffix in ("basis", "state", "draft")
        )
        self.basis_sums: list[int] = []

    def exists(self) -> bool:
        return self.may_exist and self._state.exists()

    def remove(self) -> None:
        self.basis_sums = []
        if not self.may_exist:
            return
        self._confirm_lock()
        for path in (self._state, self._draft, self._basis):
            with contextlib.suppress(OSError):
                path.unlink()
        with contextlib.suppress(OSError):  # other samples may be in it
            self._folder.rmdir()

    def write(
        self,
        identity: Identity,
        facts: dict[str, Any],
        basis: Iterator[np.ndarray],
        vectors: Iterator[np.ndarray],
        dimension: int,
        basis_limit: int | None = None,
    ) -> None:
        """`basis` has the vectors since the last write. On an OSError, that one stays usable."""
        self._confirm_lock()
        self.may_exist = True
        self._folder.mkdir(exist_ok=True)
        try:
            with open(self._basis, "ab") as stream:
                stream.truncate(8 * dimension * len(self.basis_sums))
                basis_sums = (self.basis_sums + self._append(stream, basis))[:basis_limit]
            with open(self._draft, "wb") as stream:
                sums = {"basis": basis_sums, "vectors": self._append(stream, vectors)}
                contents = {"version": _VERSION, "identity": identity, "sums": sums, "facts": facts}
                text = json.dumps(contents, default=_plain).encode()
                stream.write(
                    text + hashlib.sha256(text).digest() + len(text).to_bytes(_LENGTH, "big")
                )
                _sync(stream)
            self._confirm_lock()
            self._draft.replace(self._state)
            self.basis_sums = basis_sums
        except OSError:
            self._free_unused(dimension)
            raise

    def _append(self, stream: BinaryIO, vectors: Iterator[np.ndarray]) -> list[int]:
        sums = []
        for vector in vectors:
            self._confirm_lock()  # a job may be suspended at any moment
            entries = vector.astype("<f8", copy=False).data
            stream.write(entries)
            sums.append(zlib.crc32(entries))
        _sync(stream)
        return sums

    def _free_unused(self, dimension: int) -> None:
        self._confirm_lock()
        with contextlib.suppress(OSError):
            self._draft.unlink(missing_ok=True)
            os.truncate(self._basis, 8 * dimension * len(self.basis_sums))
        if not self.exists():
            self.remove()

    def _contents(self) -> dict[str, Any]:
        with open(self._state, "rb") as stream:
            end = stream.seek(0, os.SEEK_END) - _DIGEST - _LENGTH
            stream.seek(max(end, 0))
            digest, length = stream.read(_DIGEST), int.from_bytes(stream.read(_LENGTH), "big")
            stream.seek(max(end - length, 0))
            text = stream.read(length) if 0 < length <= end else b""
        if hashlib.sha256(text).digest() != digest:
            raise UnusableError("is cut short or damaged")
        return json.loads(text)

    def refuse_other_work(self, identity: Identity) -> None:
        """A checkpoint may hold hours of work, so a run with other options leaves it alone."""
        try:
            contents = self._contents()
        except (UnusableError, OSError):
            return
        saved = contents["identity"] if contents["version"] == _VERSION else identity
        differences = [
            f"{name} is {saved.get(name)} there and {value} here"
            for name, value in identity.items()
            if saved.get(name) != value
        ]
        if differences:
            raise InputError(
                f"{self._state} is the checkpoint of other work: {'; '.join(differences)}. Run the "
                "command that made it, or delete it, or choose another -mbl_output."
            )

    def read(self, identity: Identity, dimension: int) -> tuple[dict[str, Any], int, int]:
        """The facts, and the numbers of basis vectors and of others, once all have been checked."""
        try:
            contents = self._contents()
            if (contents["version"], contents["identity"]) != (_VERSION, identity):
                raise UnusableError("belongs to another sample, tolerance or release")
            for name, sums in contents["sums"].items():
                stored = self.vectors(name, len(sums), dimension)
                if [zlib.crc32(vector.data) for vector in stored] != sums:
                    raise UnusableError("is cut short or damaged")
        except OSError as error:
            raise UnusableError(f"can't be read ({error.strerror})") from None
        self.basis_sums = contents["sums"]["basis"]
        return contents["facts"], len(self.basis_sums), len(contents["sums"]["vectors"])

    def vectors(self, name: str, count: int, dimension: int) -> Iterator[np.ndarray]:
        """Those of the "basis", or the other "vectors"."""
        with open(self._basis if name == "basis" else self._state, "rb") as stream:
            for _ in range(count):
                yield np.fromfile(stream, "<f8", dimension)


def _sync(stream: BinaryIO) -> None:
    stream.flush()
    os.fsync(stream.fileno())
