"""H as a PETSc matrix: a shell that our own kernels apply, or assembled for direct solvers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from slepc_mbl.errors import InputError
from slepc_mbl.kernels.updates import Step
from slepc_mbl.operators.base import Operator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.plugin.library import finalize_before_python
from slepc_mbl.plugin.vectors import Stencil, Vecs, host_array

_MULT_EVENT = PETSc.Log.Event("MBLMatMult")
_COPY_VALUES = 1  # of PETSc's MatDuplicateOption


def aij_matrix(operator: Operator) -> PETSc.Mat:
    """The caller destroys it."""
    layout, rows = operator.layout, operator.local_rows()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    matrix = PETSc.Mat().createAIJ(layout.matrix_sizes, csr=csr, comm=layout.comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return matrix


@dataclass
class _Shared:
    """What a matrix and its shifted duplicates have in common."""

    operator: Operator
    stencil: Stencil
    meter: Meter
    matrices: int = 0


_USE_AIJ = "Set the option -mbl_mat_type aij, so that hamiltonian() returns an assembled matrix."


class ShellContext:
    """The context of a `python` Mat that applies factor × H + offset."""

    def __init__(self, shared: _Shared) -> None:
        self._shared = shared
        self._factor, self._offset = 1.0, 0.0
        self._flops = shared.operator.layout.rows * (shared.operator.entries_in_a_row + 2)

    def create(self, _matrix: PETSc.Mat) -> None:
        self._shared.matrices += 1

    def destroy(self, _matrix: PETSc.Mat) -> None:
        self._shared.matrices -= 1
        if self._shared.matrices == 0:
            self._shared.stencil.destroy()

    def mult(self, _matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        _MULT_EVENT.begin()
        # The kernel takes the offset as a shift of H, unless H is lost in its rounding.
        if abs(self._offset) < 1e30 * abs(self._factor):
            self._shared.stencil.multiply(x, y, Step(-self._offset / self._factor, self._factor))
        else:
            x.copy(y)
            y.scale(self._offset)
        PETSc.Log.logFlops(self._flops)
        _MULT_EVENT.end()
        self._shared.meter.count(1)

    multTranspose = multHermitian = mult

    def shift(self, _matrix: PETSc.Mat, amount: float) -> None:
        self._offset += amount

    def scale(self, _matrix: PETSc.Mat, factor: float) -> None:
        self._factor, self._offset = self._factor * factor, self._offset * factor

    def zeroEntries(self, matrix: PETSc.Mat) -> None:
        self.scale(matrix, 0.0)

    def duplicate(self, matrix: PETSc.Mat, option: int) -> PETSc.Mat:
        twin = _wrap(self._shared)
        if option == _COPY_VALUES:
            self.copy(matrix, twin, None)
        else:
            twin.getPythonContext().zeroEntries(twin)
        return twin

    def _relative(self, matrix: PETSc.Mat, action: str) -> ShellContext:
        context = matrix.getPythonContext() if matrix.getType() == "python" else None
        if not isinstance(context, ShellContext) or context._shared is not self._shared:
            raise InputError(f"A shell Hamiltonian can be {action} only its duplicates. {_USE_AIJ}")
        return context

    def copy(self, _matrix: PETSc.Mat, target: PETSc.Mat, _structure: object) -> None:
        context = self._relative(target, "copied into")
        context._factor, context._offset = self._factor, self._offset

    def add(self, weight: float, matrix: PETSc.Mat) -> None:
        other = self._relative(matrix, "added to")
        self._factor, self._offset = (
            self._factor + weight * other._factor,
            self._offset + weight * other._offset,
        )

    def _diagonal(self) -> np.ndarray:
        return self._factor * self._shared.operator.diagonal() + self._offset

    def getDiagonal(self, _matrix: PETSc.Mat, result: PETSc.Vec) -> None:
        host_array(result, "w")[:] = self._diagonal()

    def squared_row_norms(self) -> np.ndarray:
        return self._diagonal() ** 2 + self._factor**2 * self._shared.operator.hopping_sums(2)

    def norm(self, _matrix: PETSc.Mat, kind: int) -> float:
        """SLEPc's `-eps_conv_norm` and backward errors ask for this."""
        operator, layout = self._shared.operator, self._shared.operator.layout
        if kind == PETSc.NormType.FROBENIUS:
            return float(np.sqrt(layout.comm.allreduce(self.squared_row_norms().sum())))
        return layout.largest(abs(self._diagonal()) + abs(self._factor) * operator.hopping_sums(1))

    def view(self, _matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(
                f"{self._shared.operator.description}, shift={0 - self._offset:g}, "
                f"on {self._shared.stencil.vecs.name}\n"
            )


def _needs_entries(name: str) -> Callable[..., Any]:
    def method(matrix: PETSc.Mat, *arguments: Any, **keywords: Any) -> Any:
        if matrix.getType() == "python":
            raise InputError(f"{name} needs entries, which the shell doesn't give. {_USE_AIJ}")
        return getattr(PETSc.Mat, name)(matrix, *arguments, **keywords)

    return method


class ShellMat(PETSc.Mat):
    """PETSc gives a Python context no say in these methods, and crashes in some of them."""

    def axpy(self, alpha: float, X: PETSc.Mat, structure: object = None) -> None:
        if self.getType() != "python":  # converted in place
            return super().axpy(alpha, X, structure)
        self.getPythonContext().add(alpha, X)
        self.shift(0.0)  # so that PETSc, and a preconditioner, learn of the change

    def aypx(self, alpha: float, X: PETSc.Mat, structure: object = None) -> None:
        addend = X.copy()  # it may be this very matrix
        try:
            self.axpy(0.0, addend, structure)  # any refusal comes before the change
            self.scale(alpha)
            self.axpy(1.0, addend, structure)
        finally:
            addend.destroy()

    def _refuse_as_addend(self, other: object) -> None:
        if isinstance(other, PETSc.Mat) and self.getType() == "python":
            raise InputError(f"A shell Hamiltonian can't be added to another matrix. {_USE_AIJ}")

    def __radd__(self, other: Any) -> PETSc.Mat:
        self._refuse_as_addend(other)
        return self + other

    def __rsub__(self, other: Any) -> PETSc.Mat:
        self._refuse_as_addend(other)
        return -self + other

    getValuesCSR, getRow, getColumnVector, chop = map(
        _needs_entries, ("getValuesCSR", "getRow", "getColumnVector", "chop")
    )


def _wrap(shared: _Shared) -> PETSc.Mat:
    layout = shared.operator.layout
    matrix = ShellMat().createPython(layout.matrix_sizes, ShellContext(shared), comm=layout.comm)
    matrix.setVecType(shared.stencil.vecs.vector_type)
    matrix.setUp()
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return matrix


def shell_matrix(operator: Operator, vecs: Vecs, meter: Meter) -> PETSc.Mat:
    """The caller destroys it."""
    finalize_before_python()
    return _wrap(_Shared(operator, Stencil(operator, vecs), meter))
