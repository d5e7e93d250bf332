"""H as a matrix-free PETSc matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from slepc_mbl.kernels.chain.tables import diagonal
from slepc_mbl.kernels.step import Step
from slepc_mbl.parallel.chain_layout import ChainLayout
from slepc_mbl.parallel.device import Device, host_array
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.stencil import Stencil
from slepc_mbl.plugin.shutdown import finalize_before_python

_MULT_EVENT = PETSc.Log.Event("MBLMatMult")


@dataclass
class _Shared:
    """What a matrix and its shifted duplicates have in common."""

    layout: ChainLayout
    stencil: Stencil
    meter: Meter
    matrices: int = 0


class HeisenbergShell:
    """The context of a `python` Mat that applies scale × (H − shift)."""

    def __init__(self, shared: _Shared) -> None:
        self._shared = shared
        self._step = Step(shift=0.0)
        self._flops = shared.layout.rows * (shared.layout.chain.L / 2 + 3)

    def create(self, _matrix: PETSc.Mat) -> None:
        self._shared.matrices += 1

    def destroy(self, _matrix: PETSc.Mat) -> None:
        self._shared.matrices -= 1
        if self._shared.matrices == 0:
            self._shared.stencil.destroy()

    def mult(self, _matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        _MULT_EVENT.begin()
        self._shared.stencil.step(x, y, self._step)
        PETSc.Log.logFlops(self._flops)
        _MULT_EVENT.end()
        self._shared.meter.count(1)

    multTranspose = multHermitian = mult

    def shift(self, _matrix: PETSc.Mat, amount: float) -> None:
        self._step = self._step._replace(shift=self._step.shift - amount / self._step.scale)

    def scale(self, _matrix: PETSc.Mat, factor: float) -> None:
        self._step = self._step._replace(scale=self._step.scale * factor)

    def duplicate(self, matrix: PETSc.Mat, _copy_values: bool) -> PETSc.Mat:
        twin = _wrap(self._shared)
        self.copy(matrix, twin, None)
        return twin

    def copy(self, _matrix: PETSc.Mat, target: PETSc.Mat, _structure: object) -> None:
        context = target.getPythonContext()
        if context._shared is not self._shared:
            raise ValueError("A shell Hamiltonian can be copied only into one of its duplicates.")
        context._step = self._step

    def _diagonal(self) -> np.ndarray:
        return self._step.scale * (diagonal(self._shared.stencil.tables) - self._step.shift)

    def getDiagonal(self, _matrix: PETSc.Mat, result: PETSc.Vec) -> None:
        host_array(result, "w")[:] = self._diagonal()

    def squared_row_norms(self) -> np.ndarray:
        chain, states = self._shared.layout.chain, self._shared.layout.states()
        flips = np.zeros(len(states), dtype=np.int8)
        for left, right in chain.bonds:
            flips += (states >> left ^ states >> right) & 1
        bonds_per_entry = len(chain.bonds) if chain.L == 2 else 1
        return self._diagonal() ** 2 + self._step.scale**2 * bonds_per_entry / 4 * flips

    def norm(self, _matrix: PETSc.Mat, kind: int) -> float:
        """SLEPc's `-eps_conv_norm` and backward errors ask for this."""
        layout = self._shared.layout
        if kind == PETSc.NormType.FROBENIUS:
            return float(np.sqrt(layout.comm.allreduce(self.squared_row_norms().sum())))
        entries = self._diagonal()
        x, row_sums = (self._shared.stencil.device.zeros(layout.comm, layout.rows) for _ in "xy")
        x.set(1)
        self.mult(_matrix, x, row_sums)
        absolute_sums = np.abs(host_array(row_sums, "r") - entries) + np.abs(entries)
        x.destroy()
        row_sums.destroy()
        return max(layout.comm.allgather(absolute_sums.max(initial=0.0)))

    def view(self, _matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            chain = self._shared.layout.chain
            viewer.printfASCII(
                f"matrix-free XXZ chain: L={chain.L}, {chain.boundary}, delta={chain.delta:g}, "
                f"Sz={chain.sz:g}, shift={self._step.shift:g}, "
                f"on {self._shared.stencil.device.name}\n"
            )


def _wrap(shared: _Shared) -> PETSc.Mat:
    layout = shared.layout
    matrix = PETSc.Mat().createPython(
        layout.matrix_sizes, HeisenbergShell(shared), comm=layout.comm
    )
    matrix.setVecType(shared.stencil.device.vector_type)
    matrix.setUp()
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return matrix


def shell_matrix(layout: ChainLayout, device: Device, meter: Meter) -> PETSc.Mat:
    """The caller destroys it."""
    finalize_before_python()
    return _wrap(_Shared(layout, Stencil(layout, device, lanes=1), meter))
