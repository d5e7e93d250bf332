"""The interface of a device, and its CPU side."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.kernels.updates import LANES, Step, WaveStep
from slepc_mbl.machine.memory import discard
from slepc_mbl.operators.base import Operator
from slepc_mbl.parallel.blocks import Blocks, Meter, NodeBlocks, TeamBlocks, interleave
from slepc_mbl.parallel.columns import Columns, HostColumns
from slepc_mbl.parallel.halo import Halo, can_share
from slepc_mbl.parallel.layout import Teams, count_teams, join_team
from slepc_mbl.parallel.waves import TeamWaves, Waves


def host_array(vector: PETSc.Vec, mode: str) -> np.ndarray:
    """The only way by which the host touches a Vec. On a CUDA Vec, it costs a copy."""
    return vector.getArray(readonly=mode == "r")


class Stencil:
    """A kernel and its halo: H applied to distributed PETSc vectors. Every method is collective."""

    def __init__(self, operator: Operator, device: Device, lanes: int) -> None:
        self.device, layout = device, operator.layout
        # A rank without rows still takes each vector, so that its state changes on all ranks.
        self._kernel = self._bind(operator, lanes) if layout.rows else lambda *_: None
        self._halo = None
        if layout.comm.size > 1:
            size, reads = operator.halo()
            self._remote = device.zeros(PETSc.COMM_SELF, max(1, size), lanes)
            template = device.zeros(layout.comm, layout.rows, lanes)
            self._halo = Halo(template, self._remote, reads)
            template.destroy()

    def _bind(self, operator: Operator, lanes: int) -> Any:
        return operator.cpu_step(lanes).step

    def step(self, x: PETSc.Vec, out: PETSc.Vec, step: Step, extra: PETSc.Vec = None) -> None:
        halo = None if self._halo is None else self._halo.fill(x)
        own = host_array(x, "r")
        self._kernel(
            own,
            own if halo is None else host_array(halo, "r"),
            host_array(out, "rw"),
            own if extra is None else host_array(extra, "r"),
            *step,
        )

    def destroy(self) -> None:
        if self._halo is not None:
            self._halo.destroy()
            self._remote.destroy()


class VecBlocks(Blocks):
    """Blocks as PETSc vectors, on any device and any number of nodes."""

    def __init__(
        self, operator: Operator, meter: Meter, device: Device, count: int, lanes: int = LANES
    ) -> None:
        super().__init__(operator.layout, meter)
        self._lanes, self._stencil = lanes, device.stencil(operator, lanes)
        self.work = [device.zeros(self.layout.comm, self.layout.rows, lanes) for _ in range(count)]

    def step(self, x: PETSc.Vec, out: PETSc.Vec, step: Step, extra: PETSc.Vec = None) -> None:
        self._stencil.step(x, out, step, extra)
        self.meter.count(self._lanes)

    def dot(self, left: PETSc.Vec, right: PETSc.Vec) -> float:
        return left.dot(right)

    def load(self, block: PETSc.Vec, vectors: np.ndarray) -> None:
        interleave(vectors, host_array(block, "w"), self._lanes)

    def unload(self, block: PETSc.Vec) -> np.ndarray:
        return host_array(block, "r").reshape(-1, self._lanes).T

    def clear(self, block: PETSc.Vec) -> None:
        block.set(0)

    def destroy(self) -> None:
        for owned in (self._stencil, *self.work):
            owned.destroy()


class Device:
    """The caller destroys what it makes."""

    name = "cpu"
    vector_type = "standard"
    identity = ""  # the same for the ranks that share a GPU
    speed = 1  # in CPU cores, on the low side; it sets only how often a solver pauses

    def usable_bytes(self) -> float:
        """For a new sample, of the memory that the device has apart from the host's."""
        return math.inf

    def zeros(self, comm: MPI.Intracomm, rows: int, lanes: int = 1) -> PETSc.Vec:
        vector = PETSc.Vec().create(comm)
        vector.setSizes((rows * lanes, PETSc.DECIDE), bsize=lanes)
        vector.setType(self.vector_type)
        vector.set(0)
        return vector

    def discard(self, vector: PETSc.Vec) -> None:
        """Give its memory back at once, where that can be done. It loses its values."""
        discard(host_array(vector, "w"))

    def stencil(self, operator: Operator, lanes: int) -> Stencil:
        return Stencil(operator, self, lanes)

    def _by_rows(self, operator: Operator, meter: Meter, count: int, lanes: int) -> Blocks:
        layout = operator.layout
        if layout.comm.size == 1 or can_share(layout, 8 * count * lanes * layout.dimension):
            kernel = operator.cpu_step(lanes, shared_memory=True)
            return NodeBlocks(layout, meter, count, lanes, kernel)
        return VecBlocks(operator, meter, self, count, lanes)

    def blocks(
        self, operator: Operator, meter: Meter, count: int, in_teams: bool, lanes: int = LANES
    ) -> Blocks:
        """A halo is about as large as a rank's own rows, and copying it costs more than a step.

        So `in_teams`, ranks first divide the lanes. Without it, no rank holds a whole vector.
        """
        if not (in_teams and (split := _split(operator, LANES))):
            return self._by_rows(operator, meter, count, lanes)
        teams, own = split
        return TeamBlocks(teams, meter, self._by_rows(own, Meter(), count, LANES // teams.count))

    def waves(
        self, operator: Operator, meter: Meter, step: WaveStep, count: int, exactly: bool
    ) -> Waves:
        """Unless they take up `exactly` those of an earlier run, each team gets at least one."""
        if not (split := _split(operator, count * exactly)):
            return operator.cpu_waves(meter, step, count)
        teams, own = split
        return TeamWaves(teams, own.cpu_waves(meter, step, -(-count // teams.count)))

    def columns(self, blocks: Blocks, capacity: int) -> Columns:
        return HostColumns(blocks, capacity)


def _split(operator: Operator, items: int) -> tuple[Teams, Operator] | None:
    """The teams that share that many lanes or waves, and the operator on our own team."""
    comm = operator.layout.comm
    if not operator.matrix_free or (count := count_teams(comm.size, items)) == 1:
        return None
    own = operator.on(join_team(comm, count))
    return Teams(operator.layout, count, own.layout), own


CPU = Device()
