"""A circuit's eigenproblem. V − 1 takes the place of H − σ, where V = exp(iσ) U."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from slepc_mbl.arrays import Array, as_lanes, beside, from_lanes, module_of, on_host, to_host
from slepc_mbl.backends.cpu import CPU, Backend
from slepc_mbl.operators.circuit import CircuitOperator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.periods import WAVES_IN_A_BLOCK, SharedPeriods
from slepc_mbl.request import Request
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.solvers.problem import Eigenpairs, Problem, Spectrum, WholeMatrix

_LARGEST_TANGENT = 30  # times n; one circuit in fifty has a level so near the first pole
_POLES = 2.399963229728653 * np.arange(50)  # by the golden angle
ONE_PERIOD = np.zeros(1)


class Circle(Spectrum):
    """The quasi-energies around a target. One period is two orders of a Chebyshev series."""

    @property
    def radius(self) -> float:
        return 2.0

    def angle(self, energy: Any) -> Any:
        return np.clip((self.e_max - energy) / 2, 0, np.pi)

    def wrapped(self, offsets: np.ndarray) -> np.ndarray:
        """The levels at those angles from the centre, with the cut's own at the upper end."""
        offsets = offsets - 2 * np.pi * np.ceil((offsets - np.pi - self.rounding) / (2 * np.pi))
        return np.minimum(self.centre + offsets, self.e_max)


def cayley(shifted: Array, is_real: bool) -> tuple[Array, float]:
    """From V − 1: the Hermitian matrix with the eigenvalues tan((θ − φ) / 2), and φ.

    Unlike a sine or a cosine it keeps all levels apart. Its pole must keep away from them.
    """
    xp, size = module_of(shifted), len(shifted)
    for turn in _POLES.tolist():
        turned = np.exp(1j * turn) * shifted + complex(np.expm1(1j * turn)) * xp.eye(size)
        with suppress(np.linalg.LinAlgError):
            tangent = xp.linalg.solve(turned + 2 * xp.eye(size), 1j * turned)
            if math.sqrt(to_host(xp.vdot(tangent, tangent)).real) <= _LARGEST_TANGENT * size:
                break
    del turned
    tangent = tangent.real if is_real else tangent
    return (tangent + tangent.conj().T) / 2, turn


class CircuitProblem(Problem):
    is_hermitian = False
    spectrum: Circle
    operator: Any

    def __init__(
        self,
        operator: CircuitOperator,
        request: Request,
        backend: Backend,
        meter: Meter,
        checkpoints: Checkpoints,
    ) -> None:
        """The operator has the request's target."""
        super().__init__(operator, request, backend, meter, checkpoints)  # type: ignore[arg-type]
        self.target = self.sigma = request.target_energy(0.0, 0.0)
        self.spectrum = Circle(self.sigma - np.pi, self.sigma + np.pi)
        self._frame = operator.frame if operator.is_complex else operator.real_frame

    def set_spectrum(self, spectrum: Spectrum) -> None:
        """It is always the whole circle."""

    def use_true_frame(self) -> None:
        self._frame, self.dtype, self.parts = self.operator.frame, np.dtype(complex), 2

    def in_true_frame(self, pairs: Eigenpairs) -> Eigenpairs:
        """The pairs of U as it was given. The problem is then about those."""
        vectors = self.entering(pairs.vectors)
        self.use_true_frame()
        vectors *= beside(vectors, self._frame)
        return pairs._replace(vectors=vectors)

    def entering(self, vectors: Array) -> Array:
        """Those as the kernels step them."""
        return vectors * beside(vectors, self._frame).conj()

    def leaving(self, waves: Array) -> Array:
        return waves * beside(waves, self._frame)

    def periods(self, backend: Backend, backwards: bool = False) -> SharedPeriods:
        if (backend, backwards) not in self._blocks:
            stages = self.operator.inverse_stages if backwards else self.operator.stages
            self._blocks[backend, backwards] = SharedPeriods(backend.periods(stages), self.layout)
        return self._blocks[backend, backwards]

    def _changes(self, waves: Array, meter: Meter, backwards: bool = False) -> Array:
        periods = self.periods(CPU if on_host(waves) else self.backend, backwards)
        periods.run(blocks := periods.load(waves), ONE_PERIOD)
        meter.count(len(waves))
        return periods.unload(blocks, len(waves)) - waves

    def _in_turn(self, vectors: Array, each: int, out: Array, of: Callable[[Array], Array]) -> None:
        step = each * WAVES_IN_A_BLOCK * self.layout.comm.size
        for some in (slice(first, first + step) for first in range(0, len(vectors), step)):
            out[some] = beside(out, of(vectors[some]))

    def shifted(self, vectors: Array, out: Array) -> None:
        self._in_turn(
            vectors, 1, out, lambda x: self.leaving(self._changes(self.entering(x), self.meter))
        )

    def folded(self, vectors: Array, out: Array) -> None:
        """(V − 1)†(V − 1). Its equal, 2 − V − V†, would lose the small angles."""
        is_real, xp = self.dtype.kind == "f", self.backend.xp

        def fold(some: Array) -> Array:
            both = xp.asarray(some)
            if is_real:  # so is the matrix, and a wave then carries two vectors
                both = from_lanes(xp.vstack((both, both[: len(both) % 2])), complex)
            change = self._changes(self.entering(both), self.meter)
            result = self.leaving(self._changes(change, self.meter, backwards=True))
            return as_lanes(result)[: len(some)] if is_real else result

        self._in_turn(vectors, 1 + is_real, out, fold)

    def shifted_alone(self, vector: Array) -> Array:
        return self.leaving(self._changes(self.entering(vector[None]), Meter()))[0]

    def eigenvalues(self, energies: np.ndarray) -> np.ndarray:
        return np.expm1(-1j * (energies - self.sigma))

    def levels_within(self, projected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix, turn = cayley(projected, self.dtype.kind == "f")
        tangents, rotation = np.linalg.eigh(matrix)
        order = np.argsort(levels := self.spectrum.wrapped(turn + 2 * np.arctan(tangents)))
        return levels[order], rotation[:, order]

    def rows_of_columns(self) -> np.ndarray:
        """Collective. The transpose of V − 1, whole."""
        layout = self.layout
        columns = np.eye(layout.dimension, layout.rows, -layout.first_row, complex)
        self.shifted(columns, columns)
        return columns if layout.comm.size == 1 else layout.whole(columns)

    def whole_matrix(self, backend: Backend) -> WholeMatrix:
        shifted, matrix = self.rows_of_columns().T, None
        traces = np.array([shifted.trace(), np.einsum("ij,ji", shifted, shifted)])
        if self.layout.comm.rank == 0:
            matrix, turn = cayley(backend.xp.asarray(shifted), self.dtype.kind == "f")
        return WholeMatrix(matrix, lambda t: self.spectrum.wrapped(turn + 2 * np.arctan(t)), traces)

    def traces(self) -> Iterator[Array]:
        """With the odd orders left out, the density of levels is its mean on both sides."""
        xp, periods, sign = self.backend.xp, self.periods(self.backend), 1
        start = from_lanes(xp.sign(self.normal(2 * WAVES_IN_A_BLOCK)), complex)
        blocks, first = periods.load(start), periods.load(start)
        while True:
            overlaps = (a @ b for a, b in zip(blocks, first, strict=True))
            trace = sum(overlaps, xp.zeros(())) * (sign / (2 * WAVES_IN_A_BLOCK))
            yield from (trace, 0 * trace)
            self.checkpoints.stop_if_asked()
            periods.run(blocks, ONE_PERIOD)
            self.meter.count(WAVES_IN_A_BLOCK)
            sign = -sign
