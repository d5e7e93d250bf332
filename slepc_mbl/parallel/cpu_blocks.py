"""Blocks on CPUs, shared among ranks in the way that moves the least data.

A halo is about as large as a rank's own rows, and copying it costs more than the step itself. So
ranks first divide the lanes, which needs no exchange at all. Only further ranks divide the rows,
and on one node they read each other's rows in place.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from slepc_mbl.kernels.arrays import aligned_zeros
from slepc_mbl.kernels.chain import cpu
from slepc_mbl.kernels.chain.tables import Tables
from slepc_mbl.kernels.step import LANES, Step
from slepc_mbl.parallel.blocks import Block, Blocks, VecBlocks, interleave
from slepc_mbl.parallel.chain_layout import ChainLayout
from slepc_mbl.parallel.device import CPU
from slepc_mbl.parallel.layout import MatrixLayout
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.node_memory import NodeMemory, can_share

_ROWS_AT_ONCE = 400_000  # about four milliseconds, after which rank 0 serves the others


class NodeBlocks(Blocks):
    """Plain arrays in the memory of one node."""

    def __init__(self, layout: MatrixLayout, meter: Meter, count: int, lanes: int) -> None:
        super().__init__(layout, meter)
        self._lanes, size = lanes, layout.dimension * lanes
        self._shared = None
        if layout.comm.size == 1:
            wholes = [aligned_zeros(size) for _ in range(count)]
        else:
            self._shared = NodeMemory(layout.comm, count, size, np.dtype(float))
            wholes = self._shared.arrays
        first, last = layout.first_row * lanes, (layout.first_row + layout.rows) * lanes
        self.work = [(whole[first:last], whole) for whole in wholes]
        tables = layout.tables(shared_memory=True)
        self._kernel, self._recurrence = CPU.bind(tables, lanes), None
        if layout.comm.size == 1 and isinstance(tables, Tables):
            self._recurrence = cpu.bind_recurrence(tables, lanes)

    def _wait_for_neighbours(self) -> None:
        if self._shared is not None:
            self._shared.synchronize()

    def step(self, x: Block, out: Block, step: Step, extra: Block = None) -> None:
        self._wait_for_neighbours()
        self._kernel(x[0], x[1], out[0], (extra or x)[0], *step)
        self.meter.count(self._lanes)

    def recur(
        self,
        previous: Block,
        current: Block,
        step: Step,
        weights: Sequence[float],
        extra: Block = None,
    ) -> tuple[Block, Block]:
        if self._recurrence is None:
            return super().recur(previous, current, step, weights, extra)
        at_once, addend = 2 + _ROWS_AT_ONCE // self.layout.rows, (extra or current)[0]
        for first in range(0, len(weights), at_once):
            some = np.array(weights[first : first + at_once], float)
            self._recurrence(*current, previous[0], addend, *step[:3], some[0], some[1:])
            if len(some) % 2:
                previous, current = current, previous
            self.meter.count(len(some) * self._lanes)
        return previous, current

    def dot(self, left: Block, right: Block) -> float:
        return self.layout.comm.allreduce(float(left[0] @ right[0]))

    def load(self, block: Block, vectors: np.ndarray) -> None:
        self._wait_for_neighbours()
        interleave(vectors, block[0], self._lanes)

    def unload(self, block: Block) -> np.ndarray:
        return block[0].reshape(-1, self._lanes).T

    def destroy(self) -> None:
        if self._shared is not None:
            self._shared.destroy()


class TeamBlocks(Blocks):
    """Teams of ranks, each stepping some of the lanes."""

    def __init__(self, layout: ChainLayout, meter: Meter, count: int, teams: int) -> None:
        super().__init__(layout, meter)
        comm, self._lanes = layout.comm, LANES // teams
        team = comm.rank * teams // comm.size
        self._team_comm = comm.Split(team)
        own = ChainLayout(layout.chain, self._team_comm)
        self._team = _row_blocks(own, Meter(), count, self._lanes)
        self.work = self._team.work

        # For each rank: which of our host vectors' entries it steps, and how many of its we step.
        self._parts = [
            (slice(other * self._lanes, (other + 1) * self._lanes), layout.overlap(*rows))
            for other, rows in comm.allgather((team, (own.first_row, own.first_row + own.rows)))
        ]
        self._host_counts = [(rows.stop - rows.start) * self._lanes for _, rows in self._parts]
        self._team_counts = comm.alltoall(self._host_counts)

    def step(self, x: Block, out: Block, step: Step, extra: Block = None) -> None:
        self._team.step(x, out, step, extra)
        self.meter.count(LANES)

    def dot(self, left: Block, right: Block) -> float:
        total = self._team.dot(left, right)
        return self.layout.comm.allreduce(total if self._team_comm.rank == 0 else 0.0)

    def _host_buffer(self) -> tuple[np.ndarray, list[np.ndarray]]:
        buffer = np.empty(LANES * self.layout.rows)
        return buffer, np.split(buffer, np.cumsum(self._host_counts)[:-1])

    def load(self, block: Block, vectors: np.ndarray) -> None:
        outgoing, messages = self._host_buffer()
        for message, part in zip(messages, self._parts, strict=True):
            interleave(vectors[part], message, self._lanes)
        incoming = np.empty((self._team.layout.rows, self._lanes))
        self.layout.comm.Alltoallv((outgoing, self._host_counts), (incoming, self._team_counts))
        self._team.load(block, incoming.T)

    def unload(self, block: Block) -> np.ndarray:
        outgoing = np.ascontiguousarray(self._team.unload(block).T)
        incoming, messages = self._host_buffer()
        self.layout.comm.Alltoallv((outgoing, self._team_counts), (incoming, self._host_counts))
        vectors = np.empty((LANES, self.layout.rows))
        for message, part in zip(messages, self._parts, strict=True):
            vectors[part] = message.reshape(-1, self._lanes).T
        return vectors

    def clear(self, block: Block) -> None:
        self._team.clear(block)

    def destroy(self) -> None:
        self._team.destroy()
        self._team_comm.Free()


def _row_blocks(layout: MatrixLayout, meter: Meter, count: int, lanes: int) -> Blocks:
    if layout.comm.size == 1 or can_share(layout, 8 * count * lanes * layout.dimension):
        return NodeBlocks(layout, meter, count, lanes)
    return VecBlocks(layout, meter, CPU, count, lanes)


def cpu_blocks(layout: MatrixLayout, meter: Meter, count: int, split_lanes: bool) -> Blocks:
    """The caller destroys them. Without `split_lanes`, no rank ever holds a whole vector."""
    teams = math.gcd(layout.comm.size, LANES) if split_lanes else 1
    if teams > 1 and isinstance(layout, ChainLayout):  # a team would store the matrix once more
        return TeamBlocks(layout, meter, count, teams)
    return _row_blocks(layout, meter, count, LANES)
