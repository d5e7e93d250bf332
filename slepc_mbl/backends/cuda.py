"""One GPU, through CuPy. It needs nothing of PETSc's."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np
from mpi4py import MPI

from slepc_mbl.arrays import Array
from slepc_mbl.backends.cpu import Backend
from slepc_mbl.backends.cuda_periods import CudaPeriods
from slepc_mbl.backends.cuda_steps import CudaBlocks, CudaWaves
from slepc_mbl.errors import DeviceMemoryError
from slepc_mbl.kernels.circuit.stages import Stage
from slepc_mbl.kernels.cuda.launch import normal
from slepc_mbl.kernels.updates import LANES, WaveStep
from slepc_mbl.operators.base import Operator
from slepc_mbl.parallel.blocks import Blocks, Meter, TeamBlocks
from slepc_mbl.parallel.layout import each_alone
from slepc_mbl.parallel.waves import TeamWaves, Waves

_MOST_WAVES = 8  # each one repeats the filter, so further GPUs only hold a share of the basis
_TOO_LARGE_FOR_THE_POOL = 1 << 28  # bytes; small arrays would split such a block, and so pin it
_OUT_OF_MEMORY = ("cudaErrorMemoryAllocation", "OUT_OF_MEMORY", "ALLOC_FAILED")
_of_thread = threading.local()


def _stream(device: int) -> Any:
    """Each thread keeps one, since CuPy's pool reuses memory only within a stream."""
    streams = vars(_of_thread)
    if str(device) not in streams:
        streams[str(device)] = cupy.cuda.Stream(non_blocking=True)
    return streams[str(device)]


class CudaBackend(Backend):
    """GPUs that share a sample each step their own vectors, over all rows."""

    name, xp = "cuda", cupy
    most_rows = 2**31 // LANES - 1

    def __init__(self, number: int | None) -> None:
        """Without a number, it takes this thread's current GPU."""
        self._device = cupy.cuda.Device(number)
        self.identity = f"{MPI.Get_processor_name()} {self._device.pci_bus_id}"
        with self.working():  # whatever keeps our kernels or CuPy's libraries from loading
            trial = normal(0, (2, 2))
            cupy.linalg.eigvalsh(trial @ trial.T)

    def free_bytes(self) -> float:
        with self._device:
            return self._device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()

    def _room(self, comm: MPI.Intracomm) -> float:
        return self.free_bytes() / comm.allgather(self.identity).count(self.identity)

    def empty(self, shape: tuple[int, int], dtype: Any = float) -> Array:
        if (size := math.prod(shape) * np.dtype(dtype).itemsize) < _TOO_LARGE_FOR_THE_POOL:
            return cupy.empty(shape, dtype)
        cupy.get_default_memory_pool().free_all_blocks()
        return cupy.ndarray(shape, dtype, cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0))

    def normal(self, random: np.random.Generator, shape: tuple[int, int]) -> Array:
        return normal(int(random.integers(1 << 63)), shape)

    @contextmanager
    def working(self) -> Iterator[None]:
        try:
            with self._device, _stream(self._device.id) as stream:
                yield
                stream.synchronize()
        except (cupy.cuda.memory.OutOfMemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and not any(w in str(error) for w in _OUT_OF_MEMORY):
                raise
            raise DeviceMemoryError(
                "The GPU ran out of memory. See with nvidia-smi whether another program uses it; "
                "or else set -mbl_basis_memory host, or raise -mbl_ranks_per_sample."
            ) from None

    def blocks(
        self, operator: Operator, meter: Meter, count: int, in_teams: bool, lanes: int = LANES
    ) -> Blocks:
        if (gpus := operator.layout.comm.size) == 1:
            return CudaBlocks(operator, meter, count, lanes)
        parts = 1 + operator.is_complex  # of a vector, which must stay together
        ours = CudaBlocks(operator.whole, Meter(), count, parts * -(-lanes // (parts * gpus)))
        return TeamBlocks(each_alone(operator.layout), meter, ours, lanes)

    def waves(
        self, operator: Operator, meter: Meter, step: WaveStep, count: int, exactly: bool
    ) -> Waves:
        """A stored matrix gets no more than on a CPU, which could not take up their checkpoint."""
        if (gpus := operator.layout.comm.size) == 1:
            return CudaWaves(operator, meter, step, count)
        if operator.matrix_free and not exactly:
            count = max(count, min(gpus, _MOST_WAVES))
        ours = CudaWaves(operator.whole, meter, step, -(-count // gpus))
        return TeamWaves(each_alone(operator.layout), ours, count)

    def periods(self, stages: Sequence[Stage]) -> CudaPeriods:
        return CudaPeriods(stages)
