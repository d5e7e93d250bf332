"""One state evolved in time, checked and measured."""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from mpi4py import MPI

from slepc_mbl.arrays import Array, beside, module_of, on_host, to_host
from slepc_mbl.backends.cpu import Backend
from slepc_mbl.backends.rates import RATES
from slepc_mbl.campaign import Point
from slepc_mbl.errors import ConvergenceError, InputError
from slepc_mbl.model.disorder import draw_row
from slepc_mbl.model.initial import RANDOM, product_state, spelled
from slepc_mbl.model.matrix_statistics import statistics_of
from slepc_mbl.model.terms import Spins, as_terms
from slepc_mbl.observables.diagonal import Eigenstates
from slepc_mbl.observables.evolving import Probe
from slepc_mbl.operators.spins import operator_of, size_of, stored_operator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.sample import Quench
from slepc_mbl.solvers.check import check_device
from slepc_mbl.solvers.checkpoints import Checkpoint, Checkpoints
from slepc_mbl.solvers.evolution import chebyshev, dense
from slepc_mbl.solvers.evolution.chebyshev import PARTS, ChebyshevEvolution, as_parts
from slepc_mbl.solvers.evolution.dense import DenseEvolution
from slepc_mbl.solvers.planning import halo_bytes, operator_bytes
from slepc_mbl.solvers.problem import Problem
from slepc_mbl.solvers.sizing import Forecast, Memory, Pace, gpu_operator_bytes
from slepc_mbl.tasks.base import Task, UseVectors, description_of, identity_of

Evolution = ChebyshevEvolution | DenseEvolution
_LARGEST_DENSE = 32_000  # LAPACK's 32-bit workspace ends just above
_USUAL_PACE = Pace(row=3e-9, flop=3e-11)  # fixed, so that all ranks and runs choose alike
_PRODUCTS_FOR_A_STEP, _EDGE_STEPS = 3.0, 150
_DENSE_FLOPS, _SCHMIDT_FLOPS = 8, 40
_FLOPS_FOR_A_CALL, _FLOPS_FOR_A_MEASUREMENT = 1e5, 2e7  # Python's share
_HOST_VECTORS, _DEVICE_VECTORS = 32, 36
_CLOSE_CALL = 2  # other samples of the point may then choose the other method


def _norm(model: Spins) -> float:
    return math.fsum(map(abs, as_terms(model).strings.values())) or 1.0


def _from_parts(vectors: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    return (real + 1j * next(vectors) for real in vectors)


class _Trajectory:
    """The state so far, and what was measured on the way. Every method is collective."""

    def __init__(
        self, problem: Problem, evolution: Evolution, initial: Eigenstates, keeps_states: bool
    ) -> None:
        self._problem, self._evolution, self._keeps_states = problem, evolution, keeps_states
        backend = evolution.backend
        initial = initial._replace(vectors=backend.xp.asarray(initial.vectors))
        self._probe = Probe(initial, problem.layout.gather)
        self._blocks = problem.own(backend.blocks(problem.operator, Meter(), 2, False, PARTS))
        self._state, self._now = initial.vectors[0], 0.0
        self._energy = self._norm_and_energy()[1]
        self.start = self._probe.measure(self._state)
        self.measured: list[dict[str, Any]] = []
        self.states: list[np.ndarray] = []
        if saved := problem.checkpoints.restore():
            self._now, self.measured = saved.facts["now"], saved.facts["measured"]
            self.states = list(_from_parts(saved.basis))
            (state,) = _from_parts(saved.vectors)
            self._state = beside(self._state, state)

    def _product(self) -> Array:
        product = module_of(self._state).empty_like(self._state)
        self._blocks.apply(as_parts(self._state), 0.0, as_parts(product))
        return product

    def _norm_and_energy(self) -> tuple[float, float]:
        layout, state = self._problem.layout, self._state
        energy = layout.sum(module_of(state).vdot(state, self._product()).real)
        return layout.norm(state), float(energy)

    def _check(self) -> None:
        (norm, energy), problem = self._norm_and_energy(), self._problem
        tol, drift = problem.request.tol, abs(energy - self._energy)
        if not (abs(norm - 1) <= tol and drift <= 3 * tol * problem.operator.norm_bound):
            raise ConvergenceError(
                f"At t = {self._now:g}, the norm is off by {abs(norm - 1):.1e} and the energy by "
                f"{drift:.1e}, which is more than -eps_tol {tol:g} allows. Raise it."
            )

    def _pause(self) -> None:
        checkpoints = self._problem.checkpoints
        if checkpoints.is_due():
            kept = (part for state in self.states for part in as_parts(state))
            unsaved = islice(kept, checkpoints.basis_saved(), None)
            facts = {"now": self._now, "measured": self.measured}
            checkpoints.save(Checkpoint(facts, unsaved, iter(as_parts(self._state))))

    def follow(self, times: np.ndarray) -> None:
        evolution = self._evolution
        for target in times[len(self.measured) :].tolist():
            while self._now < target:
                later = min(target, self._now + evolution.longest)
                self._state = evolution.advanced(self._state, self._now, later, self._pause)
                self._now = later
                self._pause()
            self._check()
            values = self._probe.measure(self._state) | {"errors": evolution.error(target)}
            self.measured.append({name: np.asarray(each).tolist() for name, each in values.items()})
            if self._keeps_states:
                self.states.append(to_host(self._state))
        if not on_host(self._state):
            check_device(self._problem, self._state, self._product(), 0.0)


@dataclass(frozen=True)
class QuenchTask(Task):
    request: Request
    times: tuple[float, ...]
    initial: str | np.ndarray  # a vector has the norm 1
    seed: int = 0
    saves_vectors: bool = False
    sample: tuple[float | None, int] = (None, 0)  # its h and index, which pick a random state

    @property
    def description(self) -> str:
        return (
            f"Quenches from {self.initial} to {len(self.times)} time(s) up to {max(self.times):g}"
        )

    def at(self, point: Point, index: int) -> QuenchTask:
        return replace(self, sample=(point.h, index))

    @property
    def _keeps_states(self) -> bool:
        return self.saves_vectors or self.request.returns_vectors

    def _seconds(self, model: Spins, pace: Pace) -> dict[str, float]:
        """For each method that can reach the tolerance, without the measurements."""
        n, last, tol = model.dimension, max(self.times), self.request.tol
        statistics, norm = statistics_of(model.in_units_of(model.energy_unit)), _norm(model)
        errors = {ChebyshevEvolution.name: 2 * chebyshev.rounding_error(norm, last)}
        if n <= _LARGEST_DENSE:
            errors[DenseEvolution.name] = dense.rounding_error(norm, last)
        if (least := min(errors.values())) > tol:
            raise InputError(
                f"At L = {model.L} and t = {last:g}, rounding alone may change the state by "
                f"{least:.0e}, above the tolerance {tol:g}. Raise -eps_tol, or stop earlier."
            )
        radius = math.hypot(np.ptp(statistics.diagonal_range) / 2, statistics.hopping_norm)
        steps = _EDGE_STEPS + chebyshev.count_steps(
            model.energy_unit * radius, np.unique(self.times)
        )
        a_step = _PRODUCTS_FOR_A_STEP * n * pace.row_of(statistics)
        a_step = a_step / RATES[self.request.device].cores + _FLOPS_FOR_A_CALL * pace.flop
        seconds = {
            ChebyshevEvolution.name: steps * a_step,
            DenseEvolution.name: _DENSE_FLOPS * n**3 * pace.flop,
        }
        return {name: seconds[name] for name, error in errors.items() if error <= tol}

    def _method(self, model: Spins) -> str:
        seconds = self._seconds(model, _USUAL_PACE)
        return min(seconds, key=seconds.__getitem__)

    def forecast(self, model: Spins, pace: Pace) -> Forecast:
        blocks = model.basis.schmidt_blocks(model.L // 2).values()
        each = _SCHMIDT_FLOPS * pace.flop * sum(min(shape) * math.prod(shape) for shape in blocks)
        each += pace.flop * (_FLOPS_FOR_A_MEASUREMENT + 3000 * model.dimension)
        method = self._method(model)
        return Forecast(self._seconds(model, pace)[method] + len(set(self.times)) * each, method)

    def memory(self, model: Spins, ranks: int) -> Memory:
        size = size_of(model.in_units_of(model.energy_unit))
        seconds = self._seconds(model, _USUAL_PACE)
        n, count = size.dimension, len(self.times)
        vector, halo = 8 * n / ranks, PARTS * halo_bytes(size, ranks)
        host = operator_bytes(size, ranks) + _HOST_VECTORS * vector + 5 * halo
        host += 100 * count * (model.L + 10) + 16 * n * (ranks > 1)  # the results; a Schmidt block
        host += count * (32 * vector * self._keeps_states + 16 * n * self.request.returns_vectors)
        if seconds.get(DenseEvolution.name, math.inf) <= _CLOSE_CALL * min(seconds.values()):
            host += 8 * n * (3 * n + 2000)
        if self.request.device == "cpu":
            return Memory(host, 0.0)
        matrix = gpu_operator_bytes(size, ranks)
        return Memory(host + matrix.host + 32 * n, matrix.device + _DEVICE_VECTORS * 8 * n)

    def checkpoint_bytes(self, model: Spins) -> float:
        return 16.0 * model.dimension * (1 + len(self.times) * self._keeps_states)

    def _product_state(self, model: Spins) -> int | None:
        if not isinstance(self.initial, str):
            return None
        if self.initial != RANDOM:
            return product_state(self.initial, model.L)
        row = draw_row(self.seed, model.L, *self.sample, model.dimension)
        return int(model.basis.states(range(row, row + 1))[0])

    def identity(self, model: Spins) -> dict[str, str]:
        times = hashlib.sha256(repr((self.times, self._keeps_states)).encode()).hexdigest()[:16]
        return identity_of(model) | {
            "the checksum of -mbl_times": times,
            "the initial state": str(self._product_state(model)),
            "-eps_tol": str(self.request.tol),
        }

    def _evolution(self, model: Spins, problem: Problem, initial: np.ndarray) -> Evolution:
        try:
            method = self._method(model)
        except InputError as error:  # the plan saw only samples with a smaller norm
            raise ConvergenceError(str(error)) from None
        if problem.layout.compute_on_root(lambda: method) == ChebyshevEvolution.name:
            return ChebyshevEvolution(problem, np.unique(self.times), model.energy_unit)
        norm, comm = _norm(model), problem.layout.comm
        coarse, rest = as_terms(model).split(dense.coarse_spacing(norm))
        return DenseEvolution(
            stored_operator(coarse, comm), stored_operator(rest, comm), norm, initial
        )

    def run(
        self,
        model: Spins,
        backend: Backend,
        comm: MPI.Intracomm,
        meter: Meter,
        checkpoints: Checkpoints,
        use_vectors: UseVectors | None = None,
    ) -> Quench:
        started, word = time.perf_counter(), self._product_state(model)
        operator = operator_of(model.in_units_of(model.energy_unit), comm)
        layout, request = operator.layout, replace(self.request, bounds_may_be_rough=True)
        states = model.basis.states(layout.own)
        given = (
            states == word if word is not None else self.initial[layout.first_row :][: layout.rows]
        )
        vectors = np.array([given], complex)
        initial = Eigenstates(
            model.basis, states, vectors, comm.size, layout.sum, layout.redistribute
        )
        times, order = np.unique(self.times, return_inverse=True)
        checkpoints.begin(self.identity(model), layout, meter)
        with backend.working(), Problem(operator, request, backend, meter, checkpoints) as problem:
            evolution = self._evolution(model, problem, vectors[0])
            trajectory = _Trajectory(problem, evolution, initial, self._keeps_states)
            trajectory.follow(times)
            checkpoints.end()
        rows = [trajectory.measured[place] for place in order]
        values: dict[str, Any] = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        values["twist"] = values["twist"] @ [1, 1j]
        kept = [trajectory.states[place] for place in order] if self._keeps_states else []
        if use_vectors is not None:
            use_vectors(layout, np.array([part for state in kept for part in as_parts(state)]))
        if request.returns_vectors:
            values |= {
                "vectors": layout.whole(np.array(kept)),
                "basis": layout.whole(states[None])[0],
            }
        return Quench(
            L=model.L,
            h=math.nan,
            index=0,
            initial="" if word is None else spelled(word, model.L),
            times=np.array(self.times),
            imbalance=4 / model.L * values["magnetization"] @ trajectory.start["magnetization"],
            matvecs=meter.products,
            seconds=time.perf_counter() - started + checkpoints.earlier_seconds,
            method=evolution.name,
            **description_of(model) | values,
        )

    def caveats(self, model: Spins, result: Quench) -> list[str]:
        return []

    def read_petsc_options(self, result: Quench) -> bool:
        return result.method == ChebyshevEvolution.name
