"""The tasks for a circuit: their costs, and the problem that they solve. The rest is inherited."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from slepc_mbl.backends.cpu import CPU, Backend
from slepc_mbl.backends.rates import RATES
from slepc_mbl.model.circuit import Circuit
from slepc_mbl.operators.circuit import CircuitOperator, CircuitSize
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import ALL_LEVELS, Request
from slepc_mbl.solvers import dense
from slepc_mbl.solvers.block import schemes
from slepc_mbl.solvers.block.recurrence import spare_levels
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.solvers.dispatch import uses_dense
from slepc_mbl.solvers.floquet.evolution import PeriodEvolution, SquaringEvolution, rounding_error
from slepc_mbl.solvers.floquet.powers import DAMPING, find_quasi_energies
from slepc_mbl.solvers.floquet.problem import CircuitProblem
from slepc_mbl.solvers.planning import COMPILER_BYTES, dense_step_flops
from slepc_mbl.solvers.problem import Eigenpairs
from slepc_mbl.solvers.sizing import GPU_SCRATCH_BYTES, Forecast, Memory, Pace
from slepc_mbl.tasks.base import Task
from slepc_mbl.tasks.eigenpairs import EigenpairTask
from slepc_mbl.tasks.quench import FLOPS_FOR_A_CALL, Method, QuenchTask
from slepc_mbl.tasks.trajectory import Evolution

_WHOLE_VECTORS = 50  # on each rank: its waves, their sums, and the copies on their way
_CAYLEY_MATRICES, _CAYLEY_FLOPS = 5, 12


def _stepping_memory(circuit: Circuit, request: Request, vectors: float) -> Memory:
    size, whole = CircuitSize.of(circuit), 8 * circuit.dimension * vectors
    host = COMPILER_BYTES + size.table_bytes + size.bytes_to_build + whole
    return Memory(
        host, (request.device != CPU.name) * (GPU_SCRATCH_BYTES + size.table_bytes + whole)
    )


@dataclass(frozen=True)
class FloquetTask(EigenpairTask):
    @property
    def _method_words(self) -> str:
        return "the block solver"

    def _entry_bytes(self, model: Circuit) -> int:
        return 16

    def _columns(self, circuit: Circuit) -> int:
        """Real ones."""
        return (1 + circuit.is_complex) * schemes.basis_size(circuit.dimension, self.request)

    def memory(self, model: Any, ranks: int) -> Memory:
        n, request, wanted = model.dimension, self.request, min(self.request.nev, model.dimension)
        host, device = _stepping_memory(model, request, _WHOLE_VECTORS)
        host += self._result_bytes(model)
        if uses_dense(n, request):
            own = dense.memory(n, 16, request)
            extra = 16 * _CAYLEY_MATRICES * n**2
            return Memory(host + max(own.host, extra), device + own.device)
        vectors = 8 * n / ranks * (1.1 * self._columns(model) + 2.3 * wanted)
        host += 16 * schemes.SMALL_MATRICES * (schemes.basis_size(n, request) - wanted) ** 2
        on_device = device and request.basis_memory == "device"
        return Memory(host, device + vectors) if on_device else Memory(host + vectors, device)

    def forecast(self, model: Any, pace: Pace) -> Forecast:
        n, request, parts = model.dimension, self.request, 1 + model.is_complex
        if uses_dense(n, request):
            flops = _CAYLEY_FLOPS * n**3 + parts**2 * dense.flops(n, request)
            return Forecast(pace.flop * (dense_step_flops(n, 0, 1) / 8 + flops))
        uses = parts * n * (0.6 + DAMPING / (2.2 * spare_levels(n, request)))
        flops = dense_step_flops(n, schemes.basis_size(n, request), parts**2)
        seconds = uses * n * CircuitSize.of(model).work * pace.row + flops * pace.flop
        return Forecast(seconds, f"powers, {'complex' if model.is_complex else 'real'}")

    def checkpoint_bytes(self, model: Any) -> float:
        keeps = not uses_dense(model.dimension, self.request)
        return 8.0 * model.dimension * self._columns(model) * keeps

    def _smaller(self, model: Circuit) -> dict[str, Task]:
        fewer = {"-mbl_basis_memory host": self.with_request(basis_memory="host")}
        if self.request.nev == ALL_LEVELS:
            fewer["-eps_nev 50"] = self.with_request(nev=50, levels_only=False)
        return {**fewer}

    def _problem(
        self,
        model: Circuit,
        backend: Backend,
        comm: MPI.Intracomm,
        meter: Meter,
        saved: Checkpoints,
    ) -> CircuitProblem:
        operator = CircuitOperator(model, self.request.target_energy(0.0, 0.0), comm)
        return CircuitProblem(operator, self.request, backend, meter, saved)

    def _solve(self, problem: CircuitProblem) -> tuple[str, Eigenpairs]:
        return find_quasi_energies(problem)


@dataclass(frozen=True)
class PeriodsTask(QuenchTask):
    def _methods(self, model: Circuit, pace: Pace) -> dict[str, Method]:
        n, last = model.dimension, max(map(abs, self.times))
        a_period = 2 * n * CircuitSize.of(model).work * pace.row / RATES[self.request.device].cores
        squarings = 1 + math.log2(1 + last)
        return {
            PeriodEvolution.name: Method(
                float(np.ptp([0, *self.times])) * (a_period + FLOPS_FOR_A_CALL * pace.flop),
                rounding_error(model.rounding, last, by_squaring=False),
            ),
            SquaringEvolution.name: Method(
                n * (a_period + 30 * FLOPS_FOR_A_CALL * pace.flop)
                + 8 * squarings * n**3 * pace.flop,
                rounding_error(model.rounding, last, by_squaring=True),
                16 * n * (3 * n + 3 * len(self.times)),
            ),
        }

    def _stepping_memory(self, model: Circuit, ranks: int) -> Memory:
        return _stepping_memory(model, self.request, 16)

    def _problem(
        self,
        model: Circuit,
        backend: Backend,
        comm: MPI.Intracomm,
        meter: Meter,
        saved: Checkpoints,
    ) -> CircuitProblem:
        request = replace(self.request, target=None)
        problem = CircuitProblem(CircuitOperator(model, 0.0, comm), request, backend, meter, saved)
        problem.use_true_frame()
        return problem

    def _evolution(
        self, method: str, model: Circuit, problem: CircuitProblem, initial: np.ndarray
    ) -> Evolution:
        if method == PeriodEvolution.name:
            return PeriodEvolution(problem, self.times, model.rounding)
        return SquaringEvolution(problem, self.times, model.rounding, initial)
