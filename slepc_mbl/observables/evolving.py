"""What is measured of one evolving state, many times over."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from slepc_mbl.arrays import Array, module_of, to_host
from slepc_mbl.model.basis import popcount, spins
from slepc_mbl.observables.diagonal import Eigenstates, chances_of, entropy_of
from slepc_mbl.observables.entanglement import squared_singular_values

_NEGLIGIBLE = 1e-13  # the weight that may be left out of a Schmidt block, on each of its sides


def _entropy_of_block(matrix: Array) -> float:
    """Until it has spread, a state leaves most rows and columns empty."""
    chances = chances_of(matrix)
    rows, columns = (chances.sum(axis) > _NEGLIGIBLE / matrix.shape[1 - axis] for axis in (1, 0))
    return float(entropy_of(to_host(squared_singular_values(matrix[rows][:, columns]))))


class Probe:
    """The diagonal observables need only each half chain's own probabilities."""

    def __init__(self, initial: Eigenstates, gather: Callable[[Array, int], Array]) -> None:
        """`gather` joins all ranks' pieces on one of them, and gives the others nothing."""
        self._initial, self._gather, L, cut = initial, gather, initial.L, initial.L // 2
        halves = initial.states & (1 << cut) - 1, initial.states >> cut
        (left, left_places), (right, right_places) = (
            np.unique(each, return_inverse=True) for each in halves
        )
        xp = module_of(initial.vectors)
        self._places = xp.asarray(left_places), xp.asarray(right_places)
        self._left_counts = popcount(left)
        self._spins = spins(left, cut), spins(right, L - cut)
        angles = np.split(2 * np.pi / L * np.arange(1, L + 1), [cut])
        phases = [np.exp(1j * sz @ turns) for sz, turns in zip(self._spins, angles, strict=True)]
        twists = phases[0][left_places] * phases[1][right_places]
        self._twists = xp.asarray(twists.view(float).reshape(-1, 2))
        labels = initial.basis.schmidt_labels(left, cut)[left_places]
        blocks = initial.basis.schmidt_blocks(cut).items()
        self._blocks = [
            (xp.asarray(np.flatnonzero(labels == label)), shape) for label, shape in blocks
        ]

    def _our_entropy(self, state: Array) -> float:
        """The ranks take the blocks in turn, and work on them only once all have theirs."""
        ranks, blocks = self._initial.ranks, enumerate(self._blocks)
        ours = [
            (self._gather(state[rows], number % ranks), shape) for number, (rows, shape) in blocks
        ]
        return sum(_entropy_of_block(whole.reshape(shape)) for whole, shape in ours if len(whole))

    def measure(self, state: Array) -> dict[str, np.ndarray]:
        """Collective. The twist comes as its real and imaginary parts."""
        initial, chances, xp = self._initial, chances_of(state), module_of(state)
        # CuPy can't count the entries of a rank that has none.
        halves = [to_host(xp.bincount(at, chances) if len(at) else at) for at in self._places]
        by_site = np.concatenate([half @ sz for half, sz in zip(halves, self._spins, strict=True)])
        by_count = np.bincount(self._left_counts, halves[0], initial.L // 2 + 1).astype(float)
        overlap = initial.sum(xp.vdot(initial.vectors, state))
        return {
            "magnetization": initial.sum(by_site),
            "entropy": initial.sum(np.array(self._our_entropy(state), float)),
            "number_entropy": entropy_of(initial.sum(by_count)),
            "twist": initial.sum(chances @ self._twists),
            "survival": np.abs(overlap) ** 2,
        }
