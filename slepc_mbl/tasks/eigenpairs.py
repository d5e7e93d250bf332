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
from slepc_mbl.model.circuit import System
from slepc_mbl.model.matrix_statistics import statistics_of
from slepc_mbl.model.symmetries import symmetry_notices
from slepc_mbl.model.terms import Spins, is_complex
from slepc_mbl.observables import built_in
from slepc_mbl.observables.levels import gap_ratios, unresolved_gaps
from slepc_mbl.observables.own import measured
from slepc_mbl.observables.pieces import Pieces
from slepc_mbl.observables.states import States
from slepc_mbl.observables.tables import tables_of
from slepc_mbl.operators.spins import operator_of, size_of
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import ALL_LEVELS, DEFAULT_TOL, REACHABLE, SHIFT_INVERT, Request
from slepc_mbl.sample import Sample
from slepc_mbl.solvers import planning
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.solvers.dispatch import SOLVERS, find_eigenpairs, uses_dense
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import level_errors
from slepc_mbl.solvers.sizing import Forecast, Memory, Pace
from slepc_mbl.tasks.base import WIDER_INDICES, Task, UseVectors, description_of, identity_of


def _of_vectors(states: States, request: Request) -> dict[str, Any]:
    whole = {"vectors": states.vectors, "basis": states.basis} if request.returns_vectors else {}
    return whole | {
        "entropy": built_in.entropy(states),
        "twist": built_in.twist(states),
        "magnetization": built_in.magnetization(states),
        "observables": measured(request.observables, states, request.forms_at(states.L)),
    }


def measure(
    model: System, problem: Problem, pairs: Eigenpairs, method: str, started: float, unit: float = 1
) -> Sample:
    """The problem's energies are in that unit."""
    layout, request, energies = problem.layout, problem.request, unit * pairs.energies
    values = description_of(model)
    if not request.levels_only:
        tables = tables_of(model.basis, layout.row_counts, layout.comm.rank)
        states = States(model, Pieces(pairs.vectors, tables, layout), energies=energies)
        values |= _of_vectors(states, request)
    e_min, e_max = problem.spectrum
    has_ends = problem.is_hermitian and e_max > e_min
    implied = (problem.target - e_min) / (e_max - e_min) if has_ends else math.nan
    return Sample(
        L=model.L,
        h=math.nan,
        epsilon=request.epsilon if request.target is None else implied,
        index=0,
        e_min=unit * e_min,
        e_max=unit * e_max,
        target=unit * problem.target,
        energies=energies,
        residuals=unit * pairs.residuals,
        gap_ratios=gap_ratios(pairs.energies, level_errors(problem, pairs)),
        matvecs=problem.meter.products,
        seconds=time.perf_counter() - started,
        method=method,
        scheme=pairs.scheme,
        **values,
    )


def _has_degenerate_levels(sample: Sample, unit: float) -> bool:
    if len(sample.gap_ratios):
        return bool(np.isnan(sample.gap_ratios).any())
    # Solvers work to the default tolerance wherever levels come this close.
    errors = np.minimum(sample.residuals / unit, DEFAULT_TOL)
    return bool(unresolved_gaps(sample.energies / unit, errors).any())


@dataclass(frozen=True)
class EigenpairTask(Task):
    @property
    def description(self) -> str:
        request = self.request
        count = "All" if request.nev == ALL_LEVELS else request.nev
        dense = request.levels_only or request.nev == ALL_LEVELS
        noun = "levels" if request.levels_only else "pairs"
        return f"{count} {noun} by {'dense diagonalization' if dense else self._method_words}"

    @property
    def _method_words(self) -> str:
        return self.request.solver

    @property
    def advice_if_slow(self) -> str:
        return self.request.traits.if_slow

    def at(self, point: Point, index: int) -> EigenpairTask:
        return self if point.epsilon is None else self.with_request(epsilon=point.epsilon)

    def _states(self, model: System) -> tuple[str, int, int]:
        count = min(self.request.nev, model.dimension)
        return "energies", count, count

    def _entry_bytes(self, model: Any) -> int:
        return 16 if is_complex(model) else 8

    def memory(self, model: Spins, ranks: int) -> Memory:
        size = size_of(model.in_units_of(model.energy_unit))
        solver = planning.memory(size, self.request, ranks)
        whole = (
            size.entry_bytes * model.dimension * (ranks > 1)
        )  # Schmidt blocks, or a saved vector
        return solver._replace(host=solver.host + whole + self._result_bytes(model))

    def forecast(self, model: Spins, pace: Pace) -> Forecast:
        model = model.in_units_of(model.energy_unit)
        h = float(np.abs(model.fields).max())
        return planning.forecast(model.dimension, self.request, statistics_of(model), h, pace)

    def checkpoint_bytes(self, model: Spins) -> float:
        n, request = model.dimension, self.request
        keeps = request.traits.has_checkpoints and not uses_dense(n, request)
        return self._entry_bytes(model) * n * planning.basis_size(n, request) * keeps

    def identity(self, model: System) -> dict[str, str]:
        request = self.request
        return {
            "-mbl_solver": request.solver,
            "-eps_nev": str(request.nev),
            "-eps_tol": str(request.aim),
            "the target": str(request.epsilon if request.target is None else request.target),
        } | identity_of(model)

    def _smaller(self, model: Any) -> dict[str, Task]:
        mends: dict[str, Task] = {"-mbl_basis_memory host": self.with_request(basis_memory="host")}
        if not is_complex(model):
            shell = self.with_request(solver=SHIFT_INVERT, mat_type="shell", factorizes=False)
            mends["-mbl_solver sinvert with the shell matrix"] = shell
        if self.request.nev == ALL_LEVELS:
            mends["-mbl_levels_only"] = self.with_request(levels_only=True, observables=())
        return mends | {"-eps_nev 10": self.with_request(nev=10, levels_only=False)}

    def _overflow(self, model: System, machine: Machine, ranks: int) -> str | None:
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
        model: System,
        backend: Backend,
        comm: MPI.Intracomm,
        meter: Meter,
        checkpoints: Checkpoints,
        use_vectors: UseVectors | None = None,
    ) -> Sample:
        started = time.perf_counter()
        with backend.working(), self._problem(model, backend, comm, meter, checkpoints) as problem:
            checkpoints.begin(self.identity(model), problem.layout, meter, problem.dtype.type)
            method, pairs = self._solve(problem)
            checkpoints.end()
            started -= checkpoints.earlier_seconds
            sample = measure(model, problem, pairs, method, started, model.energy_unit)
            if use_vectors is not None:
                use_vectors(problem.layout, pairs.vectors)
        return sample

    def _problem(
        self, model: Any, backend: Backend, comm: MPI.Intracomm, meter: Meter, saved: Checkpoints
    ) -> Problem:
        """Large couplings may round above the tolerance. It then holds in their own unit."""
        unit, request = model.energy_unit, self.request
        operator = operator_of(model.in_units_of(unit), comm)
        rounding = min(request.tol, REACHABLE * operator.norm_bound)
        tol_unit = max(1.0, unit)
        request = replace(request, tol=max(request.tol / tol_unit, rounding), tol_unit=tol_unit)
        if isinstance(request.target, float):
            request = replace(request, target=request.target / unit)
        return Problem(operator, request, backend, meter, saved)

    def _solve(self, problem: Any) -> tuple[str, Eigenpairs]:
        return find_eigenpairs(problem)

    def read_petsc_options(self, result: Sample) -> bool:
        return result.method not in ("dense", "diagonal")

    def caveats(self, model: System, result: Sample) -> list[str]:
        notices, nev = symmetry_notices(model) if len(result.gap_ratios) else [], self.request.nev
        if result.residuals.max() > self.request.tol:
            notices.append(
                "With couplings this large, rounding leaves residuals above -eps_tol. They meet it "
                "in units of the couplings."
            )
        if len(result.energies) < nev < ALL_LEVELS:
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
