"""The default inner solve, without PETSc's calls back into Python in every iteration.

Those calls, and PETSc's separate passes over each vector, take longer than H·x itself.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from slepc_mbl.kernels.minres import Minres
from slepc_mbl.parallel.device import host_array
from slepc_mbl.plugin.rownorm import RowNormPC
from slepc_mbl.solvers.problem import Problem

_EVENT = PETSc.Log.Event("MBLMinres")
_HEEDED = ("st_ksp_type", "st_ksp_rtol", "st_ksp_max_it")


def _is_diagonal(pc: PETSc.PC) -> bool:
    if pc.getType() == "python":
        return type(pc.getPythonContext()) is RowNormPC
    return pc.getType() in ("none", "jacobi")


class FusedMinres:
    def __init__(self, problem: Problem, ksp: PETSc.KSP, inverse: np.ndarray, shift: float) -> None:
        self._meter, self._ksp = problem.meter, ksp
        self._minres = Minres(problem.operator.product(shift), inverse)

    @classmethod
    def standing_in_for(cls, problem: Problem, ksp: PETSc.KSP, shift: float) -> FusedMinres | None:
        """None unless it computes what this KSP would, and heeds all of the user's options."""
        options = (name.lower() for name in PETSc.Options().getAll())
        if (
            (problem.layout.comm.size, problem.device.name) != (1, "cpu")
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
