"""The linear solve inside shift-invert, as a `python` KSP around the user's own KSP.

SLEPc raises in the middle of its iteration when a linear solve fails, and can't then be cleaned
up. This wrapper lets the EPS wind down instead. It is also where the paper's split happens: the
EPS may keep host vectors while the inner solver works on the device.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.kernels.minres import Minres
from slepc_mbl.plugin.matrices import shell_matrix
from slepc_mbl.plugin.rownorm import RowNormPC
from slepc_mbl.plugin.vectors import HOST_VECS, host_array
from slepc_mbl.solvers.krylov import InaccurateError
from slepc_mbl.solvers.problem import Problem

_EVENT = PETSc.Log.Event("MBLMinres")
_HEEDED = ("st_ksp_type", "st_ksp_rtol", "st_ksp_max_it")
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}
# From PETSc 3.19, MINRES reports success when it stops at its trust-region radius.
_STOPPED_AT_RADIUS = "CONVERGED_STEP_LENGTH"


def _is_diagonal(pc: PETSc.PC) -> bool:
    if pc.getType() == "python":
        return type(pc.getPythonContext()) is RowNormPC
    return pc.getType() in ("none", "jacobi")


class FusedMinres:
    """The default solve. PETSc's calls into Python and its separate passes outlast H·x itself."""

    def __init__(self, problem: Problem, ksp: PETSc.KSP, inverse: np.ndarray, shift: float) -> None:
        self._meter, self._ksp = problem.meter, ksp
        step = problem.operator.cpu_step(lanes=1).step
        self._minres = Minres(lambda x, out, by: step(x, x, out, x, shift, by, True, 0.0), inverse)

    @classmethod
    def standing_in_for(cls, problem: Problem, ksp: PETSc.KSP, shift: float) -> FusedMinres | None:
        """None unless it computes what this KSP would, and heeds all of the user's options."""
        options = (name.lower() for name in PETSc.Options().getAll())
        if (
            (problem.layout.comm.size, problem.vecs) != (1, HOST_VECS)
            or (problem.request.mat_type, ksp.getType()) != ("shell", "minres")
            or any(name.startswith("st_ksp_") and name not in _HEEDED for name in options)
        ):
            return None
        pc = problem.own(ksp.getPC())
        if not _is_diagonal(pc):
            return None
        ones, applied = problem.matrix.createVecs()
        ones.set(1)
        pc.apply(ones, applied)
        inverse = host_array(applied, "r").copy()
        ones.destroy()
        applied.destroy()
        return cls(problem, ksp, inverse, shift) if inverse.min() > 0 else None

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Leaves its outcome in the KSP, as that would."""
        rtol, _, _, most = self._ksp.getTolerances()
        _EVENT.begin()
        iterations, residual = self._minres.solve(
            host_array(b, "r"), host_array(x, "w"), rtol, most, self._meter.count
        )
        _EVENT.end()
        reasons = PETSc.KSP.ConvergedReason
        self._ksp.setIterationNumber(iterations)
        if residual <= rtol:
            self._ksp.setConvergedReason(reasons.CONVERGED_RTOL)
        elif iterations == most:
            self._ksp.setConvergedReason(reasons.DIVERGED_MAX_IT)
        else:
            self._ksp.setConvergedReason(reasons.DIVERGED_BREAKDOWN)


class InnerSolve:
    def __init__(self, problem: Problem, eps: SLEPc.EPS, inner: PETSc.KSP, shift: float) -> None:
        self._problem, self._eps, self._inner = problem, eps, inner
        self._failure: ConvergenceError | None = None
        self._solves, self._shift = 0, shift
        self._fused: FusedMinres | None = None
        self._known: np.ndarray | None = None
        self._solution = None
        if problem.basis_vecs is not problem.vecs:
            matrix = problem.own(shell_matrix(problem.operator, problem.vecs, problem.meter))
            matrix.shift(-shift)
            inner.setOperators(matrix)
            self._solution = problem.own(matrix.createVecRight())

    def setUp(self, outer: PETSc.KSP) -> None:
        if self._solution is None:
            matrices = outer.getOperators()
            self._inner.setOperators(*matrices)
            for matrix in matrices:
                matrix.destroy()
        self._inner.setUp()
        self._fused = FusedMinres.standing_in_for(self._problem, self._inner, self._shift)

    def solve(self, outer: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        outer.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)
        if self._failure is None:
            # MINRES reads b once, before it iterates, and shapes its work vectors after the
            # solution. So b can stay on the host.
            (self._fused or self._inner).solve(b, x if self._solution is None else self._solution)
            self._record()
        if self._failure is not None:
            b.copy(x)
            return
        if self._solution is not None:
            host_array(x, "w")[:] = host_array(self._solution, "r")
        if self._known is not None:
            self._problem.layout.project_out(self._known, host_array(x, "rw"))

    def deflate(self, known: np.ndarray) -> None:
        """Keep later solutions orthogonal to these eigenvectors."""
        self._known = known

    def _record(self) -> None:
        inner, meter = self._inner, self._problem.meter
        assembled = self._problem.request.mat_type == "aij" and inner.getType() != "preonly"
        meter.count(inner.getIterationNumber() if assembled else 0)
        self._solves += 1
        usual = 2 * self._problem.nev + 20
        # Far past the usual count, levels cluster, and the end can't be told.
        expected = max(usual, 1.05 * self._solves, 2 * (self._solves - usual))
        meter.expected = int(meter.products * expected / self._solves)
        reason = _REASONS.get(inner.getConvergedReason(), "DIVERGED")
        if inner.getConvergedReason() > 0 and reason != _STOPPED_AT_RADIUS:
            return
        if reason in ("DIVERGED_ITS", "DIVERGED_MAX_IT"):
            mend = "Raise -st_ksp_max_it"
        else:
            mend = "Try another -st_ksp_type or -st_pc_type"
        self._failure = InaccurateError(
            f"The inner linear solver (KSP {inner.getType()}) stopped after "
            f"{inner.getIterationNumber()} iterations: {reason}. {mend}, or use "
            "-mbl_solver chebyshev."
        )
        self._eps.setTolerances(max_it=1)

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def view(self, _outer: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if self._fused is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("a fused loop takes the iterations of this KSP:\n")
        self._inner.view(viewer)
