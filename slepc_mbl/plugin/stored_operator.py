"""Any real symmetric matrix, as the operator that solvers see."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
from slepc4py import SLEPc

from slepc_mbl.kernels.leapfrog import Coefficients
from slepc_mbl.model.outline import Outline
from slepc_mbl.parallel.device import CPU, Device
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.stored_layout import StoredLayout
from slepc_mbl.parallel.stored_waves import StoredWaves
from slepc_mbl.parallel.waves import Waves
from slepc_mbl.plugin.matrix_operator import MatrixOperator
from slepc_mbl.plugin.shell import shell_matrix

_NORM_TOLERANCE = 2e-3  # the leapfrog keeps its step 1% under the bound that this norm sets
_SMALLEST_FOR_LANCZOS = 100


class StoredOperator(MatrixOperator):
    layout: StoredLayout

    def __init__(self, layout: StoredLayout, halves: np.ndarray | None) -> None:
        """Collective. `halves` has the half of each of our rows, if the matrix is bipartite."""
        self.layout, self._halves = layout, halves
        sums = layout.hopping_sums(1)
        self._hopping_bound = layout.largest(sums)
        self.norm_bound = layout.largest(np.abs(layout.diagonal()) + sums)

    def _hopping_norm(self) -> float:
        """Only the leapfrog needs it closely. Its spectrum is then symmetric, so one end serves."""
        layout, norm = self.layout, self._hopping_bound
        if self._halves is None or not norm or layout.dimension < _SMALLEST_FOR_LANCZOS:
            return norm
        hopping = layout.with_entries(layout.values, np.zeros(layout.rows))
        matrix, eps = shell_matrix(hopping, CPU, Meter()), SLEPc.EPS().create(layout.comm)
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setTolerances(_NORM_TOLERANCE, 200)
        eps.solve()
        if eps.getConverged():
            norm = min(norm, eps.getEigenvalue(0).real * (1 + _NORM_TOLERANCE))
        eps.destroy()
        matrix.destroy()
        return layout.comm.bcast(norm)

    @cached_property
    def outline(self) -> Outline:
        layout, diagonal = self.layout, self.layout.diagonal()

        def mean(values: np.ndarray) -> float:
            return layout.comm.allreduce(float(values.sum())) / layout.dimension

        centre = mean(diagonal)
        return Outline(
            mean=centre,
            diagonal_variance=mean((diagonal - centre) ** 2),
            diagonal_range=(-layout.largest(-diagonal), layout.largest(diagonal)),
            hopping_variance=mean(layout.hopping_sums(2)),
            hopping_norm=self._hopping_norm(),
            bipartite=self._halves is not None,
            stored_entries=1 + mean(np.diff(layout.structure.pattern.starts)),
        )

    def waves(
        self,
        device: Device,
        meter: Meter,
        shift: float,
        rows: Sequence[Coefficients],
        dtype: np.dtype,
        count: int | None = None,
    ) -> Waves:
        assert self._halves is not None and count in (None, StoredWaves.count)
        if device.name == "cpu":
            return StoredWaves(self.layout, self._halves, meter, shift, rows, dtype)
        from slepc_mbl.parallel.cuda_waves import CudaWaves, stored_steps

        steps = stored_steps(self.layout, self._halves, shift, rows, dtype, StoredWaves.count)
        return CudaWaves(steps, cast(Any, device), meter)
