"""All that a solver knows of H. It never sees a chain."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from slepc_mbl.kernels.leapfrog import Coefficients
from slepc_mbl.kernels.minres import Product
from slepc_mbl.model.outline import Outline
from slepc_mbl.parallel.blocks import Blocks
from slepc_mbl.parallel.device import Device
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.waves import Waves


class Operator(Protocol):
    """A real symmetric matrix, spread over ranks by rows. The caller destroys what it makes."""

    @property
    def layout(self) -> Layout: ...

    @property
    def norm_bound(self) -> float:
        """At least ‖H‖."""

    @property
    def outline(self) -> Outline:
        """Collective, the first time."""

    def diagonal(self) -> np.ndarray:
        """For this rank's rows."""

    def dense(self) -> np.ndarray | None:
        """Collective. Rank 0 gets the whole matrix."""

    def matrix(self, device: Device, meter: Meter) -> PETSc.Mat:
        """The cheapest matrix that can multiply vectors of the device."""

    def product(self, shift: float) -> Product:
        """With H − shift, on plain arrays. For an operator that one rank holds."""

    def assembled(self) -> PETSc.Mat: ...

    def blocks(self, device: Device, meter: Meter, count: int, split_lanes: bool) -> Blocks:
        """Without `split_lanes`, no rank ever holds a whole vector."""

    def waves(
        self,
        device: Device,
        meter: Meter,
        shift: float,
        rows: Sequence[Coefficients],
        dtype: np.dtype,
        count: int | None = None,
    ) -> Waves:
        """For a bipartite operator. `rows` has the coefficients of each half.

        `count` is that of an earlier run's waves, which this one is to take up.
        """
