"""What the slices so far have found, and its place in the checkpoints of the next one."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from itertools import chain, islice

import numpy as np

from slepc_mbl.arrays import Array, beside, on_host
from slepc_mbl.machine.memory import discard
from slepc_mbl.solvers.checkpoints import Checkpoint, Checkpoints
from slepc_mbl.solvers.problem import Eigenpairs, Problem

_BETWEEN_SLICES = Checkpoint({}, iter(()), iter(()))


@dataclass
class Progress:
    target: float  # of the slice under way
    nev: int
    tol: float
    low: float = math.inf  # every level between these two has been found, and no other
    high: float = -math.inf
    misses: int = 0  # slices in a row that added nothing


class Found(Checkpoints):
    """In a checkpoint, its vectors go before the basis of the slice under way.

    A new piece can't overwrite the basis that it came from while the last checkpoint needs that.
    So the checkpoint that drops this basis holds the piece among its other vectors.
    """

    def __init__(self, problem: Problem, first: Progress) -> None:
        self._outer, self.progress = problem.checkpoints, first
        self._backend, self._rows = problem.basis_backend, problem.layout.rows
        self._dtype = problem.dtype
        self.pieces: list[Eigenpairs] = []
        self._in_basis = 0  # of our vectors, in the saved basis
        self._basis_outdated = False  # it goes on with those of an attempt that is over
        self._under_way = saved = self._outer.restore()
        if saved is None:
            return
        # Random vectors that an earlier run has used would add nothing, as if no level were left.
        problem.random = np.random.default_rng([problem.layout.comm.rank, problem.meter.products])
        self.progress = Progress(**saved.facts["progress"])
        stored = chain(saved.basis, saved.vectors)
        for energies, residuals, reaches, scheme in saved.facts["pieces"]:
            vectors = self._backend.empty((len(energies), self._rows), self._dtype)
            for vector in vectors:
                vector[:] = beside(vectors, next(stored))
            piece = np.array(energies), np.array(residuals), vectors, np.array(reaches), scheme
            self.pieces.append(Eigenpairs(*piece))
        self._in_basis = min(self._outer.basis_saved(), self._count)
        if not saved.facts["under_way"]:
            self._under_way = None

    @property
    def _count(self) -> int:
        return sum(len(piece.vectors) for piece in self.pieces)

    @property
    def pairs(self) -> Eigenpairs:
        """In the order of finding, and without their vectors."""
        energies, residuals, _, reaches, schemes = zip(*self.pieces, strict=True)
        numbers = np.concatenate(energies), np.concatenate(residuals)
        return Eigenpairs(*numbers, np.empty(0), np.concatenate(reaches), schemes[0])

    def hand_over(self, chosen: np.ndarray) -> Array:
        """The vectors of those pairs. Each piece is freed once it is copied."""
        vectors, first = self._backend.empty((len(chosen), self._rows), self._dtype), 0
        while self.pieces:
            piece = self.pieces.pop(0).vectors
            for place in np.flatnonzero((first <= chosen) & (chosen < first + len(piece))):
                vectors[int(place)] = piece[int(chosen[place]) - first]
            first += len(piece)
            if on_host(piece):
                discard(piece)
        return vectors

    def start_afresh(self, progress: Progress) -> None:
        self.pieces, self.progress = [], progress

    def restore(self) -> Checkpoint | None:
        saved, self._under_way = self._under_way, None
        return saved

    def discard(self) -> None:
        if not self.pieces:
            self._in_basis = 0
            self._outer.discard()
        self._basis_outdated = self._outer.basis_saved() > self._in_basis
        if self._basis_outdated:
            self.save(_BETWEEN_SLICES)

    def is_due(self) -> bool:
        return self._outer.is_due()

    def basis_saved(self) -> int:
        return max(0, self._outer.basis_saved() - self._count)

    def save(self, checkpoint: Checkpoint) -> None:
        pieces = [
            (*(np.asarray(each).tolist() for each in (energies, residuals, reaches)), scheme)
            for energies, residuals, _, reaches, scheme in self.pieces
        ]
        own = {"progress": asdict(self.progress), "pieces": pieces}
        found = chain.from_iterable(piece.vectors for piece in self.pieces)
        unsaved = islice(found, self._in_basis, None)
        if self._basis_outdated:  # it stays so for as long as the disk is full
            facts = own | {"under_way": False}
            self._outer.save(Checkpoint(facts, iter(()), unsaved, self._in_basis))
            self._basis_outdated = self._outer.basis_saved() > self._in_basis
        else:
            facts = checkpoint.facts | own | {"under_way": bool(checkpoint.facts)}
            basis = chain(unsaved, checkpoint.basis)
            self._outer.save(Checkpoint(facts, basis, checkpoint.vectors))
            self._in_basis = min(self._outer.basis_saved(), self._count)

    def stop_if_asked(self) -> None:
        if self.pieces and self.is_due():
            self.save(_BETWEEN_SLICES)
        self._outer.stop_if_asked()
