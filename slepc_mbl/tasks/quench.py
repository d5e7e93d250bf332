"""One state evolved in time, checked and measured."""

from __future__ import annotations

import hashlib
import math
import time
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from slepc_mbl.backends.cpu import CPU, Backend
from slepc_mbl.backends.rates import RATES
from slepc_mbl.campaign import Physics, Point
from slepc_mbl.errors import ConvergenceError, InputError
from slepc_mbl.machine.launcher import ranks_on_this_node
from slepc_mbl.machine.memory import room_for_one_of
from slepc_mbl.model.basis import first_sites
from slepc_mbl.model.circuit import System
from slepc_mbl.model.disorder import draw_row
from slepc_mbl.model.initial import RANDOM, product_state, spelled
from slepc_mbl.model.matrix_statistics import statistics_of
from slepc_mbl.model.terms import Spins, as_terms
from slepc_mbl.observables.own import name_of
from slepc_mbl.observables.pieces import Pieces
from slepc_mbl.observables.tables import tables_of
from slepc_mbl.operators.spins import operator_of, size_of, stored_operator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.sample import Quench
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.solvers.dense import LARGEST_FOR_EVD
from slepc_mbl.solvers.evolution import chebyshev, dense
from slepc_mbl.solvers.evolution.chebyshev import PARTS, ChebyshevEvolution
from slepc_mbl.solvers.evolution.dense import DenseEvolution
from slepc_mbl.solvers.planning import halo_bytes, operator_bytes
from slepc_mbl.solvers.problem import Problem
from slepc_mbl.solvers.sizing import Forecast, Memory, Pace, gpu_operator_bytes
from slepc_mbl.tasks.base import Task, UseVectors, description_of, identity_of
from slepc_mbl.tasks.trajectory import Evolution, Trajectory

_USUAL_PACE = Pace(row=3e-9, flop=3e-11)  # fixed, so that all ranks and runs choose alike
_PRODUCTS_FOR_A_STEP, _EDGE_STEPS = 3.0, 150
_DENSE_FLOPS, _SCHMIDT_FLOPS = 8, 40
FLOPS_FOR_A_CALL, _FLOPS_FOR_A_MEASUREMENT = 1e5, 2e7  # Python's share
_HOST_VECTORS, _DEVICE_VECTORS = 32, 36


class Method(NamedTuple):
    seconds: float  # without the measurements
    error: float  # from rounding
    memory: float = 0.0  # on the first rank, besides that of stepping


def _norm(model: Spins) -> float:
    return math.fsum(map(abs, as_terms(model).strings.values())) or 1.0


def _slack(model: Spins) -> float:
    """How far the matrix may be from the exact sum of the terms."""
    return math.fsum(map(abs, as_terms(model).residues.values()))


@dataclass(frozen=True)
class QuenchTask(Task):
    times: tuple[float, ...]
    initial: str | np.ndarray  # a vector has the norm 1
    seed: int = 0
    saves_vectors: bool = False
    sample: tuple[float | None, int] = (None, 0)  # its h and index, which pick a random state

    @classmethod
    def of(cls, physics: Physics, request: Request) -> Task:
        times = tuple(physics.time_list)
        return cls(request, times, physics.initial, physics.seed, physics.save_vectors)

    @property
    def description(self) -> str:
        last = max(self.times, key=abs)
        return f"Quenches from {self.initial} to {len(self.times)} time(s) up to {last:g}"

    def at(self, point: Point, index: int) -> QuenchTask:
        return replace(self, sample=(point.h, index))

    def _states(self, model: System) -> tuple[str, int, int]:
        return "times", len(self.times), 1

    @property
    def _keeps_states(self) -> bool:
        return self.saves_vectors or self.request.returns_vectors

    def _methods(self, model: Any, pace: Pace) -> dict[str, Method]:
        n, last, norm = model.dimension, max(self.times, key=abs), _norm(model)
        statistics = statistics_of(model.in_units_of(model.energy_unit))
        radius = math.hypot(np.ptp(statistics.diagonal_range) / 2, statistics.hopping_norm)
        steps = _EDGE_STEPS + chebyshev.count_steps(
            model.energy_unit * radius, np.array(self.times)
        )
        a_step = _PRODUCTS_FOR_A_STEP * n * pace.row_of(statistics)
        a_step = a_step / RATES[self.request.device].cores + FLOPS_FOR_A_CALL * pace.flop
        parts = 1 + statistics.is_complex
        return {
            ChebyshevEvolution.name: Method(
                steps * a_step, 2 * chebyshev.rounding_error(norm, last, _slack(model))
            ),
            DenseEvolution.name: Method(
                _DENSE_FLOPS * parts**2 * n**3 * pace.flop,
                dense.rounding_error(norm, last) if n <= LARGEST_FOR_EVD else math.inf,
                8 * parts * n * (3 * n + 2000),
            ),
        }

    def _choices(self, model: System) -> list[tuple[str, Method]]:
        """The methods that reach the tolerance, with the quickest first."""
        methods, tol = self._methods(model, _USUAL_PACE), self.request.tol
        if (least := min(each.error for each in methods.values())) > tol:
            raise InputError(
                f"At L = {model.L} and t = {max(self.times, key=abs):g}, rounding alone may change "
                f"the state by {least:.0e}, above the tolerance {tol:g}. Raise -eps_tol, or stop "
                "earlier."
            )
        return sorted((each for each in methods.items() if each[1].error <= tol), key=itemgetter(1))

    def forecast(self, model: System, pace: Pace) -> Forecast:
        blocks = model.basis.schmidt_blocks(first_sites(model.L // 2)).values()
        each = _SCHMIDT_FLOPS * pace.flop * sum(min(shape) * math.prod(shape) for shape in blocks)
        each += pace.flop * (_FLOPS_FOR_A_MEASUREMENT + 3000 * model.dimension)
        name = self._choices(model)[0][0]
        return Forecast(
            self._methods(model, pace)[name].seconds + len(set(self.times)) * each, name
        )

    def _stepping_memory(self, model: Any, ranks: int) -> Memory:
        size = size_of(model.in_units_of(model.energy_unit))
        host = operator_bytes(size, ranks) + 5 * PARTS * halo_bytes(size, ranks)
        matrix = gpu_operator_bytes(size, ranks)
        on_gpu = self.request.device != CPU.name
        return Memory(host + on_gpu * matrix.host, on_gpu * matrix.device)

    def memory(self, model: System, ranks: int) -> Memory:
        n, count, (host, device) = (
            model.dimension,
            len(self.times),
            self._stepping_memory(model, ranks),
        )
        host += (_HOST_VECTORS + 4 * count * self._keeps_states) * 8 * n / ranks
        host += 100 * count * (model.L + 10) + 16 * n * (ranks > 1)  # the results; Schmidt blocks
        host += self._result_bytes(model) + self._choices(model)[0][1].memory
        return (
            Memory(host + 32 * n, device + _DEVICE_VECTORS * 8 * n) if device else Memory(host, 0)
        )

    def checkpoint_bytes(self, model: System) -> float:
        return 16.0 * model.dimension * (1 + len(self.times) * self._keeps_states)

    def _product_state(self, model: System) -> int | None:
        if not isinstance(self.initial, str):
            return None
        if self.initial != RANDOM:
            return product_state(self.initial, model.L)
        row = draw_row(self.seed, model.L, *self.sample, model.dimension)
        return int(model.basis.states(range(row, row + 1))[0])

    def identity(self, model: System) -> dict[str, str]:
        names = [*map(name_of, self.request.observables)]
        times = hashlib.sha256(repr((self.times, self._keeps_states, names)).encode()).hexdigest()[
            :16
        ]
        return identity_of(model) | {
            "the checksum of -mbl_times and -mbl_observables": times,
            "the initial state": str(self._product_state(model)),
            "-eps_tol": str(self.request.tol),
        }

    def _method(self, model: System) -> str:
        """The plan saw only one sample of this length, which may have chosen otherwise."""
        try:
            choices = self._choices(model)
        except InputError as error:
            raise ConvergenceError(str(error)) from None
        room = (
            room_for_one_of(ranks_on_this_node(MPI.COMM_WORLD.size)) if choices[0][1].memory else 0
        )
        return next((name for name, each in choices if each.memory <= room), choices[0][0])

    def _problem(
        self, model: Any, backend: Backend, comm: MPI.Intracomm, meter: Meter, saved: Checkpoints
    ) -> Problem:
        operator = operator_of(model.in_units_of(model.energy_unit), comm)
        request = replace(self.request, bounds_may_be_rough=True)
        return Problem(operator, request, backend, meter, saved)

    def _evolution(self, method: str, model: Any, problem: Any, initial: np.ndarray) -> Evolution:
        if method == ChebyshevEvolution.name:
            times = np.unique(self.times)
            return ChebyshevEvolution(problem, times, model.energy_unit, _slack(model))
        norm, comm = _norm(model), problem.layout.comm
        coarse, rest = as_terms(model).split(dense.coarse_spacing(norm))
        return DenseEvolution(
            stored_operator(coarse, comm), stored_operator(rest, comm), norm, initial
        )

    def run(
        self,
        model: System,
        backend: Backend,
        comm: MPI.Intracomm,
        meter: Meter,
        checkpoints: Checkpoints,
        use_vectors: UseVectors | None = None,
    ) -> Quench:
        started, word = time.perf_counter(), self._product_state(model)
        method = comm.bcast(self._method(model))
        with backend.working(), self._problem(model, backend, comm, meter, checkpoints) as problem:
            layout = problem.layout
            tables = tables_of(model.basis, layout.row_counts, comm.rank)
            given = self.initial[layout.first_row :] if word is None else tables.states == word
            initial = np.array(given[: layout.rows], complex)
            checkpoints.begin(self.identity(model), layout, meter, complex)
            evolution = self._evolution(method, model, problem, initial)
            pieces = Pieces(evolution.backend.xp.asarray(initial[None]), tables, layout)
            trajectory = Trajectory(model, problem, evolution, pieces, self._keeps_states)
            values, kept = trajectory.follow(self.times)
            checkpoints.end()
        if use_vectors is not None:
            use_vectors(layout, kept)
        if self.request.returns_vectors:
            values |= {"vectors": layout.whole(kept), "basis": model.states}
        return Quench(
            L=model.L,
            h=math.nan,
            index=0,
            initial="" if word is None else spelled(word, model.L),
            times=np.array(self.times),
            matvecs=meter.products,
            seconds=time.perf_counter() - started + checkpoints.earlier_seconds,
            method=evolution.name,
            **description_of(model) | values,
        )

    def caveats(self, model: Spins, result: Quench) -> list[str]:
        return []

    def read_petsc_options(self, result: Quench) -> bool:
        return result.method == ChebyshevEvolution.name
