"""The eigenpairs nearest a target, checked and measured."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from slepc_mbl.backends.cpu import Backend
from slepc_mbl.campaign import Point
from slepc_mbl.machine.memory import Machine
from slepc_mbl.model.matrix_statistics import statistics_of
from slepc_mbl.model.terms import Spins
from slepc_mbl.observables import EXTRAS, diagonal, entanglement
from slepc_mbl.observables.diagonal import Eigenstates
from slepc_mbl.observables.levels import gap_ratios, unresolved_gaps
from slepc_mbl.operators.spins import operator_of, size_of
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import DEFAULT_TOL, SHIFT_INVERT, Request
from slepc_mbl.sample import Sample
from slepc_mbl.solvers import planning
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.solvers.dispatch import SOLVERS, find_eigenpairs, uses_dense
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import level_errors
from slepc_mbl.solvers.sizing import Forecast, Memory, Pace
from slepc_mbl.tasks.base import WIDER_INDICES, Task, UseVectors, description_of, identity_of


def measure(
    model: Spins, problem: Problem, pairs: Eigenpairs, method: str, started: float
) -> Sample:
    layout, request = problem.layout, problem.request
    states = model.basis.states(layout.own)
    energies, residuals, vectors = pairs.energies, pairs.residuals, pairs.vectors
    eigenstates = Eigenstates(
        model.basis, states, vectors, layout.comm.size, layout.sum, layout.redistribute
    )
    e_min, e_max = problem.spectrum
    implied = (problem.target - e_min) / (e_max - e_min) if e_max > e_min else math.nan
    return Sample(
        L=model.L,
        h=math.nan,
        epsilon=request.epsilon if request.target is None else implied,
        index=0,
        e_min=e_min,
        e_max=e_max,
        target=problem.target,
        energies=energies,
        residuals=residuals,
        entropy=entanglement.entropy(eigenstates, model.L // 2),
        gap_ratios=gap_ratios(energies, level_errors(problem, pairs)),
        twist=diagonal.twist(eigenstates),
        magnetization=diagonal.magnetization(eigenstates),
        observables={name: EXTRAS[name].measure(eigenstates) for name in request.observables},
        matvecs=problem.meter.products,
        seconds=time.perf_counter() - started,
        method=method,
        scheme=pairs.scheme,
        **description_of(model),
        vectors=layout.whole(vectors) if request.returns_vectors else None,
        basis=layout.whole(states[None])[0] if request.returns_vectors else None,
    )


def _has_degenerate_levels(sample: Sample, unit: float) -> bool:
    if len(sample.gap_ratios):
        return bool(np.isnan(sample.gap_ratios).any())
    # Solvers work to the default tolerance wherever levels come this close.
    errors = np.minimum(sample.residuals / unit, DEFAULT_TOL)
    return bool(unresolved_gaps(sample.energies / unit, errors).any())


@dataclass(frozen=True)
class EigenpairTask(Task):
    request: Request

    @property
    def description(self) -> str:
        return f"{self.request.nev} pairs by {self.request.solver}"

    @property
    def advice_if_slow(self) -> str:
        return self.request.traits.if_slow

    def _with(self, **changes: Any) -> EigenpairTask:
        return EigenpairTask(replace(self.request, **changes))

    def at(self, point: Point, index: int) -> EigenpairTask:
        return self if point.epsilon is None else self._with(epsilon=point.epsilon)

    def memory(self, model: Spins, ranks: int) -> Memory:
        request, nev = self.request, min(self.request.nev, model.dimension)
        shapes = (EXTRAS[name].shape(nev, model.basis) for name in request.observables)
        results = 16.0 * sum(map(math.prod, shapes))
        # Whole vectors: those returned, and a Schmidt block or a saved one.
        results += 8 * model.dimension * ((nev + 1) * request.returns_vectors + (ranks > 1))
        solver = planning.memory(size_of(model.in_units_of(model.energy_unit)), request, ranks)
        return solver._replace(host=solver.host + results)

    def forecast(self, model: Spins, pace: Pace) -> Forecast:
        model = model.in_units_of(model.energy_unit)
        h = float(np.abs(model.fields).max())
        return planning.forecast(model.dimension, self.request, statistics_of(model), h, pace)

    def checkpoint_bytes(self, model: Spins) -> float:
        n, request = model.dimension, self.request
        keeps = request.traits.has_checkpoints and not uses_dense(n, request)
        return 8.0 * n * planning.basis_size(n, request) * keeps

    def identity(self, model: Spins) -> dict[str, str]:
        request = self.request
        return {
            "-mbl_solver": request.solver,
            "-eps_nev": str(request.nev),
            "-eps_tol": str(
                min(request.tol, DEFAULT_TOL if request.needs_small_amplitudes else math.inf)
            ),
            "the target": str(request.epsilon if request.target is None else request.target),
        } | identity_of(model)

    def _smaller(self) -> dict[str, Task]:
        shell = self._with(solver=SHIFT_INVERT, mat_type="shell", factorizes=False)
        return {
            "-mbl_basis_memory host": self._with(basis_memory="host"),
            "-mbl_solver sinvert with the shell matrix": shell,
            "-eps_nev 10": self._with(nev=10),
        }

    def _overflow(self, model: Spins, machine: Machine, ranks: int) -> str | None:
        n, request = model.dimension, self.request
        overflow = super()._overflow(model, machine, ranks)
        if overflow or not SOLVERS[request.solver].slepc_holds_basis or uses_dense(n, request):
            return overflow
        needed = math.ceil(n * planning.basis_size(n, request) / machine.max_index)
        if needed <= (1 if machine.limits_whole_basis else ranks):
            return None
        spread = "" if machine.limits_whole_basis else f"at least {needed} ranks a sample, "
        return (
            f"SLEPc's basis at L = {model.L} overflows PETSc's 32-bit indices. Use {spread}"
            f"-mbl_solver chebyshev, or {WIDER_INDICES}."
        )

    def run(
        self,
        model: Spins,
        backend: Backend,
        comm: MPI.Intracomm,
        meter: Meter,
        checkpoints: Checkpoints,
        use_vectors: UseVectors | None = None,
    ) -> Sample:
        started, unit = time.perf_counter(), model.energy_unit
        operator = operator_of(model.in_units_of(unit), comm)
        request = replace(self.request, tol=self.request.tol / max(1.0, unit))
        if isinstance(request.target, float):
            request = replace(request, target=request.target / unit)
        checkpoints.begin(self.identity(model), operator.layout, meter)
        with backend.working(), Problem(operator, request, backend, meter, checkpoints) as problem:
            method, pairs = find_eigenpairs(problem)
            checkpoints.end()
            sample = measure(model, problem, pairs, method, started - checkpoints.earlier_seconds)
            if use_vectors is not None:
                use_vectors(operator.layout, pairs.vectors)
        energies = ("e_min", "e_max", "target", "energies", "residuals")
        return replace(sample, **{name: unit * getattr(sample, name) for name in energies})

    def read_petsc_options(self, result: Sample) -> bool:
        return result.method not in ("dense", "diagonal")

    def caveats(self, model: Spins, result: Sample) -> list[str]:
        notices, nev = model.symmetry_notices() if len(result.gap_ratios) else [], self.request.nev
        if len(result.energies) < nev:
            notices.append(
                f"The sector at L = {result.L} has fewer than {nev} levels, so all "
                f"{len(result.energies)} are returned."
            )
        margin = 1e-12 * max(abs(result.e_min), abs(result.e_max))
        if not result.e_min - margin <= result.target <= result.e_max + margin:
            notices.append(
                "The target lies outside the spectrum, so the nearest levels are returned."
            )
        if _has_degenerate_levels(result, model.energy_unit):
            notices.append(
                "Some levels are degenerate: r is undefined (NaN) there, and S, z and the other "
                "eigenstate values depend on the choice of basis within each such level."
            )
        return notices
