"""One eigenproblem as every solver sees it, and the PETSc objects that live as long as it does."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from slepc_mbl.devices.cpu import CPU, Device
from slepc_mbl.errors import ConvergenceError, Stopped
from slepc_mbl.kernels.updates import Step
from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.operators.base import Operator
from slepc_mbl.parallel.blocks import Blocks, Meter
from slepc_mbl.plugin.matrices import shell_matrix
from slepc_mbl.request import Request
from slepc_mbl.solvers.checkpoints import Checkpoints

Owned = TypeVar("Owned", bound=Any)
_NORM_TOLERANCE = 2e-3  # the leapfrog keeps its step 1% under the bound that this norm sets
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
    vectors: np.ndarray
    # The pairs were separated from every level this near the target. Slices give one for each pair.
    known_reach: float | np.ndarray = 0.0
    scheme: str = ""  # the block solver's


def _hopping_range(hopping: Operator, known: MatrixStatistics) -> tuple[float, float]:
    """Close bounds, or else the known ones."""
    comm, bounds = hopping.layout.comm, list(known.hopping_range)
    matrix, eps = shell_matrix(hopping, CPU, Meter()), SLEPc.EPS().create(comm)
    eps.setOperators(matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setTolerances(_NORM_TOLERANCE, 200)
    ends = SLEPc.EPS.Which.SMALLEST_REAL, SLEPc.EPS.Which.LARGEST_REAL
    for end, which in enumerate(ends[: 2 - known.bipartite]):
        eps.setWhichEigenpairs(which)
        eps.solve()
        if eps.getConverged():
            bounds[end] = min(
                bounds[end], eps.getEigenvalue(0).real * (1 + _NORM_TOLERANCE), key=abs
            )
    eps.destroy()
    matrix.destroy()
    return comm.bcast((bounds[0], -bounds[0] if known.bipartite else bounds[1]))


class Problem:
    """Leaving the `with` block destroys what it owns, collectively, and may free the vectors."""

    spectrum: Spectrum
    target: float
    later_slices = 0  # like this one, where it is a slice of a wider window

    def __init__(
        self,
        operator: Operator,
        request: Request,
        device: Device,
        meter: Meter,
        checkpoints: Checkpoints | None = None,
    ) -> None:
        self._owned: list[Any] = []
        self.operator, self.request, self.device, self.meter = operator, request, device, meter
        self.checkpoints = checkpoints or Checkpoints()
        self._blocks: dict[Device, Blocks] = {}
        self.layout = layout = operator.layout
        self.nev = min(request.nev, layout.dimension)
        self.basis_device = CPU if request.basis_memory == "host" else device
        self.random = np.random.default_rng(layout.comm.rank)

    def __enter__(self) -> Problem:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        # After an error that may be this rank's alone, a collective clean-up would hang.
        if (
            error is None
            or self.layout.comm.size == 1
            or isinstance(error, ConvergenceError | Stopped)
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

    @cached_property
    def statistics(self) -> MatrixStatistics:
        """With the close bounds on the hopping that the leapfrog's step needs."""
        known, large = self.operator.statistics, self.layout.dimension >= _SMALLEST_FOR_LANCZOS
        if known.hopping_norm and large and (hopping := self.operator.hopping()):
            return known._replace(hopping_range=_hopping_range(hopping, known))
        return known

    def set_spectrum(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        scaled = spectrum.e_min + self.request.epsilon * (spectrum.e_max - spectrum.e_min)
        self.target = self.request.target_energy(scaled, self.statistics.mean)
        # The same levels are nearest this point, which lies within the spectrum's range.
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
        return self.own(shell_matrix(self.operator, self.basis_device, self.meter))

    def _blocks_on(self, device: Device) -> Blocks:
        if device not in self._blocks:
            traits = self.request.traits
            self._blocks[device] = device.blocks(
                self.operator, self.meter, traits.work_blocks, traits.uses_teams
            )
        return self._blocks[device]

    @property
    def host_blocks(self) -> Blocks:
        """Checks always use the CPU kernel, so they also vouch for a device's results."""
        return self._blocks_on(CPU)

    @property
    def device_blocks(self) -> Blocks:
        """Those of the block solver."""
        return self._blocks_on(self.device)
