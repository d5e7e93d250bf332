"""All that solvers, the planner and the backends know of H. They never see a chain."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slepc_mbl.kernels.cuda.matrices import Matrix
from slepc_mbl.kernels.updates import StepKernel, WaveStep
from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.halo import Reads
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.parallel.waves import HostWaves


class OperatorSize(NamedTuple):
    """What the planner knows of an operator before it is built."""

    dimension: int
    entries_in_a_row: float  # on average
    matrix_free: bool
    host_bytes: float  # for its tables and for building them; the ranks share these
    device_bytes: float
    bytes_on_each_rank: float = 0.0
    bipartite: bool = False  # if that is known
    is_complex: bool = False

    @property
    def entry_bytes(self) -> int:
        return 16 if self.is_complex else 8


class Operator(ABC):
    """A Hermitian matrix, spread over ranks by rows."""

    layout: Layout
    description: str
    matrix_free: bool
    entries_in_a_row: float  # on average
    norm_bound: float  # at least ‖H‖
    is_complex = False  # two adjacent lanes of a block are then one vector

    @property
    @abstractmethod
    def statistics(self) -> MatrixStatistics:
        """Collective, the first time."""

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """For this rank's rows, as are the next two."""

    @abstractmethod
    def hopping_sums(self, power: int) -> np.ndarray:
        """Of that power of the sizes of each row's off-diagonal entries."""

    @abstractmethod
    def _hopping_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their rows, their global columns and their values."""

    def local_rows(self) -> sparse.csr_matrix:
        """With every diagonal entry stored, even a zero."""
        (rows, columns, values), layout = self._hopping_entries(), self.layout
        own = np.arange(layout.rows)
        places = np.append(own, rows), np.append(layout.first_row + own, columns)
        shape = layout.rows, layout.dimension
        return sparse.csr_matrix((np.append(self.diagonal(), values), places), shape)

    def hopping(self) -> Operator | None:
        """The off-diagonal part alone, if the statistics have only loose bounds on its levels."""
        return None

    def on(self, comm: MPI.Intracomm) -> Operator:
        """The same matrix on a team of the ranks. A stored one would be stored once more."""
        raise NotImplementedError

    @cached_property
    def whole(self) -> Operator:
        """Collective. All of the matrix on this rank alone, for a GPU to step its own vectors."""
        return self.on(MPI.COMM_SELF)

    @property
    @abstractmethod
    def halves(self) -> np.ndarray | None:
        """The half, 0 or 1, of each of our rows, if the matrix is known to be bipartite."""

    @abstractmethod
    def halo(self) -> tuple[int, Reads]:
        """Its number of rows, and how it is filled."""

    @abstractmethod
    def cpu_step(self, lanes: int, shared_memory: bool = False) -> StepKernel:
        """With `shared_memory`, the halo is the whole vector."""

    @abstractmethod
    def cpu_waves(self, meter: Meter, step: WaveStep, count: int) -> HostWaves:
        """Collective. At least that many waves."""

    @abstractmethod
    def cuda_matrix(self, half: int | None = None) -> Matrix:
        """Our rows; or, on one rank, those of one half."""
