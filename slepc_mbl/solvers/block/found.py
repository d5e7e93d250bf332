"""What the slices so far have found, and its place in the checkpoints of the next one."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from itertools import chain, islice

import numpy as np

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
    """In a checkpoint, its vectors go before the basis of the slice under way."""

    def __init__(self, problem: Problem, first: Progress) -> None:
        self._outer, self.progress = problem.checkpoints, first
        self.pieces: list[Eigenpairs] = []
        self._under_way = saved = self._outer.restore()
        if saved is None:
            return
        # Random vectors that an earlier run has used would add nothing, as if no level were left.
        problem.random = np.random.default_rng([problem.layout.comm.rank, problem.meter.products])
        self.progress = Progress(**saved.facts["progress"])
        for energies, residuals, reaches, scheme in saved.facts["pieces"]:
            vectors = np.empty((len(energies), problem.layout.rows))
            for vector in vectors:
                vector[:] = next(saved.basis)
            piece = np.array(energies), np.array(residuals), vectors, np.array(reaches), scheme
            self.pieces.append(Eigenpairs(*piece))
        if not saved.facts["under_way"]:
            self._under_way = None

    @property
    def pairs(self) -> Eigenpairs:
        """In the order of finding, and without their vectors."""
        energies, residuals, _, reaches, schemes = zip(*self.pieces, strict=True)
        numbers = np.concatenate(energies), np.concatenate(residuals)
        return Eigenpairs(*numbers, np.empty(0), np.concatenate(reaches), schemes[0])

    def hand_over(self, chosen: np.ndarray) -> np.ndarray:
        """The vectors of those pairs. Each piece is freed once it is copied."""
        vectors, first = np.empty((len(chosen), self.pieces[0].vectors.shape[1])), 0
        while self.pieces:
            piece = self.pieces.pop(0).vectors
            for place in np.flatnonzero((first <= chosen) & (chosen < first + len(piece))):
                vectors[place] = piece[chosen[place] - first]
            first += len(piece)
            discard(piece)
        return vectors

    def start_afresh(self, progress: Progress) -> None:
        self.pieces, self.progress = [], progress

    def restore(self) -> Checkpoint | None:
        saved, self._under_way = self._under_way, None
        return saved

    def discard(self) -> None:
        were_saved = self._outer.basis_saved()
        self._outer.discard()
        if were_saved and self.pieces:
            self.save(_BETWEEN_SLICES)

    def is_due(self) -> bool:
        return self._outer.is_due()

    def basis_saved(self) -> int:
        return max(0, self._outer.basis_saved() - sum(len(each.vectors) for each in self.pieces))

    def save(self, checkpoint: Checkpoint) -> None:
        pieces = [
            (*(np.asarray(each).tolist() for each in (energies, residuals, reaches)), scheme)
            for energies, residuals, _, reaches, scheme in self.pieces
        ]
        own = {"progress": asdict(self.progress), "pieces": pieces}
        facts = checkpoint.facts | own | {"under_way": bool(checkpoint.facts)}
        found = chain.from_iterable(piece.vectors for piece in self.pieces)
        basis = chain(islice(found, self._outer.basis_saved(), None), checkpoint.basis)
        self._outer.save(Checkpoint(facts, basis, checkpoint.vectors))

    def stop_if_asked(self) -> None:
        if self.pieces and self.is_due():
            self.save(_BETWEEN_SLICES)
        self._outer.stop_if_asked()
