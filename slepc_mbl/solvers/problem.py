"""One eigenproblem as every solver sees it, and the PETSc objects that live as long as it does."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from slepc_mbl.arrays import Array, module_of, on_host
from slepc_mbl.backends.cpu import CPU, Backend
from slepc_mbl.errors import ConvergenceError, ObservableError, Stopped
from slepc_mbl.kernels.updates import LANES, Step
from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.operators.base import Operator
from slepc_mbl.parallel.blocks import Blocks, Meter
from slepc_mbl.plugin.matrices import shell_matrix
from slepc_mbl.plugin.vectors import HOST_VECS, vecs_on
from slepc_mbl.request import Request
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.solvers.lanczos import extreme_levels

Owned = TypeVar("Owned", bound=Any)
_NORM_TOLERANCE = 4e-3  # of the hopping's spread; the leapfrog's step keeps a margin of 1%
_SMALLEST_FOR_LANCZOS = 100


class Spectrum(NamedTuple):
    e_min: float
    e_max: float

    @property
    def centre(self) -> float:
        return (self.e_min + self.e_max) / 2

    @property
    def radius(self) -> float:
        """Half the width, with a margin: Chebyshev polynomials explode outside it."""
        return (self.e_max - self.e_min) / 2 * 1.0001 + self.rounding * 1e3

    @property
    def rounding(self) -> float:
        """Energies that differ by less than this can't be told apart."""
        return 1e-14 * max(abs(self.e_min), abs(self.e_max), 1.0)

    def angle(self, energy: Any) -> Any:
        """It falls from π to 0 as the energy rises through the spectrum."""
        return np.arccos(np.clip((energy - self.centre) / self.radius, -1, 1))

    def step(self, first: bool = False) -> Step:
        """The Chebyshev recurrence T_k+1 = 2 x T_k − T_k−1; or, if `first`, T_1 = x T_0."""
        return Step(self.centre, (1 if first else 2) / self.radius, subtract=not first)

    def clamp(self, energy: Any) -> Any:
        return np.clip(energy, self.e_min, self.e_max)


class Eigenpairs(NamedTuple):
    """In ascending order of energy. Each row of `vectors` is this rank's part of one vector."""

    energies: np.ndarray
    residuals: np.ndarray
    vectors: Array
    # The pairs were separated from every level this near the target. Slices give one for each pair.
    known_reach: float | np.ndarray = 0.0
    scheme: str = ""  # the block solver's


class WholeMatrix(NamedTuple):
    """A dense Hermitian matrix with the problem's eigenvectors."""

    matrix: Array
    levels: Callable[[np.ndarray], np.ndarray]  # from its eigenvalues
    traces: np.ndarray  # of the first two powers of `shifted`


class Problem:
    """Leaving the `with` block destroys what it owns, collectively, and may free the vectors."""

    spectrum: Spectrum
    target: float
    sigma = 0.0  # the same levels are nearest this point, which lies within the spectrum's range
    later_slices = 0  # like this one, where it is a slice of a wider window
    is_hermitian = True
    sole_scheme: Any = None  # of the block solver, where there is no choice

    def __init__(
        self,
        operator: Operator,
        request: Request,
        backend: Backend,
        meter: Meter,
        checkpoints: Checkpoints | None = None,
    ) -> None:
        self._owned: list[Any] = []
        self.operator, self.request, self.meter = operator, request, meter
        self.checkpoints = checkpoints or Checkpoints()
        self._blocks: dict[object, Any] = {}
        self.layout = layout = operator.layout
        self.nev = min(request.nev, layout.dimension)
        self.parts = 1 + operator.is_complex  # the lanes that one vector takes
        self.dtype = np.dtype(complex if operator.is_complex else float)
        self.random = np.random.default_rng(layout.comm.rank)
        # A GPU takes either our arrays, or the vectors of a solver that works through PETSc.
        through_petsc, host_basis = (
            request.traits.takes_petsc_matrix,
            request.basis_memory == "host",
        )
        self.backend = CPU if through_petsc else backend
        self.vecs = vecs_on(backend.name) if through_petsc else HOST_VECS
        self.basis_backend = CPU if host_basis else self.backend
        self.basis_vecs = HOST_VECS if host_basis else self.vecs

    def __enter__(self) -> Problem:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        # After an error that may be this rank's alone, a collective clean-up would hang.
        if (
            error is None
            or self.layout.comm.size == 1
            or isinstance(error, ConvergenceError | ObservableError | Stopped)
        ):
            self.release_to(0)
            for blocks in self._blocks.values():
                blocks.destroy()
            PETSc.garbage_cleanup(self.layout.comm)

    def own(self, resource: Owned) -> Owned:
        self._owned.append(resource)
        return resource

    def mark(self) -> int:
        return len(self._owned)

    def release_to(self, mark: int) -> None:
        while len(self._owned) > mark:
            self._owned.pop().destroy()

    def normal(self, count: int) -> Array:
        """That many random vectors, on the backend."""
        return self.backend.normal(self.random, (count, self.layout.rows))

    def extreme_levels(
        self, operator: Operator, tolerance: float, meter: Meter
    ) -> tuple[float, float] | None:
        """Those of our operator or a part of it; None where levels crowd too much at an edge."""
        mark = self.mark()
        blocks = self.own(self.backend.blocks(operator, meter, 3, False, self.parts))
        found = extreme_levels(blocks, self.normal(self.parts), tolerance)
        self.release_to(mark)
        return found

    @cached_property
    def statistics(self) -> MatrixStatistics:
        """With the close bounds on the hopping that the leapfrog's step needs."""
        known, large = self.operator.statistics, self.layout.dimension >= _SMALLEST_FOR_LANCZOS
        leaps = known.hopping_norm and large and not known.is_complex
        if not (leaps and (hopping := self.operator.hopping())):
            return known
        margin = _NORM_TOLERANCE * math.sqrt(known.hopping_variance)
        low, high = self.extreme_levels(hopping, margin, Meter()) or known.hopping_range
        low, high = max(low - margin, -known.hopping_norm), min(high + margin, known.hopping_norm)
        norm = max(-low, high)
        return known._replace(hopping_range=(-norm, norm) if known.bipartite else (low, high))

    def set_spectrum(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        scaled = spectrum.e_min + self.request.epsilon * (spectrum.e_max - spectrum.e_min)
        self.target = self.request.target_energy(scaled, self.statistics.mean)
        self.sigma = float(spectrum.clamp(self.target))

    def around(self, target: float, nev: int, tol: float, checkpoints: Checkpoints) -> Problem:
        """Another window of the same matrix. It shares all that we own."""
        other = copy.copy(self)
        other.target, other.sigma = target, float(self.spectrum.clamp(target))
        other.request = replace(self.request, nev=nev, tol=tol)
        other.nev, other.checkpoints = nev, checkpoints
        return other

    @property
    def tie(self) -> float:
        """Levels whose distances from the target differ by less are equally near."""
        return min(self.request.tol, 1e-9) / 20 + self.spectrum.rounding

    @property
    def largest_overlap(self) -> float:
        """That two vectors of the result may have."""
        return max(self.request.tol, 1e-10)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The shell matrix, with vectors where a Krylov basis is to be kept."""
        return self.own(shell_matrix(self.operator, self.basis_vecs, self.meter))

    def _blocks_on(self, backend: Backend) -> Blocks:
        if backend not in self._blocks:
            traits = self.request.traits
            self._blocks[backend] = backend.blocks(
                self.operator, self.meter, traits.work_blocks, traits.uses_teams
            )
        return self._blocks[backend]

    @property
    def blocks(self) -> Blocks:
        return self._blocks_on(self.backend)

    def blocks_for(self, vectors: Array) -> Blocks:
        """Vectors are multiplied where they lie."""
        return self._blocks_on(CPU if on_host(vectors) else self.backend)

    # A circuit's problem has its own versions of the rest, with its period in place of H.

    def shifted(self, vectors: Array, out: Array) -> None:
        """out ← (H − σ) vectors."""
        self.blocks_for(vectors).apply(vectors, self.sigma, out)

    def folded(self, vectors: Array, out: Array) -> None:
        """out ← (H − σ)² vectors, on the backend."""
        self.blocks.apply(vectors, self.sigma, out, times=2)

    def shifted_alone(self, vector: Array) -> Array:
        """For a check: where the vector lies, with little memory, and without counting."""
        key = CPU if on_host(vector) else self.backend, vector.dtype.itemsize // 8
        if key not in self._blocks:
            self._blocks[key] = key[0].blocks(self.operator, Meter(), 2, False, key[1])
        product = module_of(vector).empty_like(vector)
        self._blocks[key].apply(vector[None], self.sigma, product[None])
        return product

    def eigenvalues(self, energies: np.ndarray) -> np.ndarray:
        """Those that `shifted` has for these levels."""
        return energies - self.sigma

    def levels_within(self, projected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ascending levels and their vectors, from a small projection of `shifted`."""
        offsets, rotation = np.linalg.eigh(projected)
        return self.sigma + offsets, rotation

    def whole_matrix(self, backend: Backend) -> WholeMatrix:
        """Collective. Only the first rank gets the matrix."""
        layout, operator, diagonal = (
            self.layout,
            self.operator,
            self.operator.diagonal() - self.sigma,
        )
        sums = layout.sum(
            np.array([diagonal.sum(), (diagonal**2 + operator.hopping_sums(2)).sum()])
        )
        rows = layout.comm.gather(operator.local_rows())
        matrix = rows and backend.xp.asarray(sparse.vstack(rows).toarray(order="F"))
        return WholeMatrix(matrix, lambda values: values, sums)

    def traces(self) -> Iterator[Array]:
        """This rank's parts of estimates of Tr T_k(x), from random signs, for k = 0, 1, …."""
        blocks, step = self.blocks, self.spectrum.step()
        previous, current = blocks.work[:2]
        blocks.load(previous, self.backend.xp.sign(self.normal(LANES)))
        blocks.step(previous, current, self.spectrum.step(first=True))
        even, odd = blocks.dot(previous, previous) / LANES, blocks.dot(previous, current) / LANES
        yield even
        while True:
            yield 2 / LANES * blocks.dot(previous, current) - odd
            yield 2 / LANES * blocks.dot(current, current) - even
            self.checkpoints.stop_if_asked()
            blocks.step(current, previous, step)
            previous, current = current, previous
