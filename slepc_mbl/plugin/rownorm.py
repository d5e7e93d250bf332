"""The row-norm preconditioner of Kutsuzawa and Todo."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from slepc_mbl.errors import InputError
from slepc_mbl.plugin.build import require_real_double
from slepc_mbl.plugin.library import finalize_before_python
from slepc_mbl.plugin.matrices import ShellContext
from slepc_mbl.plugin.vectors import host_array

_APPLY_EVENT = PETSc.Log.Event("MBLRowNormPC")


def _squared_row_norms(matrix: PETSc.Mat) -> np.ndarray:
    kind = matrix.getType()
    if kind == "python" and isinstance(matrix.getPythonContext(), ShellContext):
        return matrix.getPythonContext().squared_row_norms()
    if kind in ("python", "shell"):
        raise InputError(
            "RowNormPC can't read the rows of this shell matrix. Give it slepc_mbl.hamiltonian or "
            "an assembled matrix, and leave -st_matmode at 'copy'."
        )
    # Symmetric formats store half of each row.
    full = matrix if kind in ("seqaij", "mpiaij") else matrix.convert("aij", PETSc.Mat())
    starts, _, values = full.getValuesCSR()
    if full is not matrix:
        full.destroy()
    rows = len(starts) - 1
    return np.bincount(np.repeat(np.arange(rows), np.diff(starts)), values**2, minlength=rows)


class RowNormPC:
    """Divides entry i by r_i = sqrt((a_ii − σ)² + Σ_k≠i a_ik²).

    Use it with `-st_pc_type python -st_pc_python_type slepc_mbl.RowNormPC`. The shift σ is already
    in the matrix that the ST hands to its preconditioner. The class takes no arguments.

    Example:
        >>> pc = PETSc.PC().createPython(RowNormPC())
        >>> pc.setOperators(PETSc.Mat().createAIJ(2, csr=([0, 2, 4], [0, 1, 0, 1], [3, 4, 4, 0])))
        >>> x, y = PETSc.Vec().createWithArray([1.0, 1.0]), PETSc.Vec().createSeq(2)
        >>> pc.apply(x, y)
        >>> y.array.round(12).tolist()
        [0.2, 0.25]
    """

    def __init__(self) -> None:
        finalize_before_python()
        self._inverse_norms: PETSc.Vec | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        require_real_double()
        matrix = pc.getOperators()[1]
        squares = _squared_row_norms(matrix)
        self.reset(pc)
        self._inverse_norms = matrix.createVecLeft()
        host_array(self._inverse_norms, "w")[:] = np.where(squares > 0, squares, 1.0) ** -0.5

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        _APPLY_EVENT.begin()
        y.pointwiseMult(x, self._inverse_norms)
        _APPLY_EVENT.end()

    applyTranspose = apply

    def view(self, _pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("row-norm preconditioner: r_i = 2-norm of row i of A - sigma I\n")

    def reset(self, _pc: PETSc.PC) -> None:
        if self._inverse_norms is not None:
            self._inverse_norms.destroy()
            self._inverse_norms = None

    destroy = reset
