"""The interface of a backend, and its CPU side."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from slepc_mbl.arrays import Array
from slepc_mbl.kernels.circuit.cpu import Periods
from slepc_mbl.kernels.circuit.stages import Stage
from slepc_mbl.kernels.updates import LANES, WaveStep
from slepc_mbl.machine.memory import room_for_one_of
from slepc_mbl.machine.ranks import place_on_node
from slepc_mbl.operators.base import Operator
from slepc_mbl.parallel.blocks import Blocks, HaloBlocks, Meter, NodeBlocks, TeamBlocks
from slepc_mbl.parallel.halo import can_share
from slepc_mbl.parallel.layout import Layout, Teams, count_teams, join_team
from slepc_mbl.parallel.waves import TeamWaves, Waves


class Backend:
    """The caller destroys the blocks and waves that it makes."""

    name = "cpu"
    xp: Any = np
    most_rows: float = math.inf  # that its kernels can count
    identity = ""  # the same for the ranks that share a GPU

    def free_bytes(self) -> float:
        """The free memory that the backend has apart from the host's."""
        return math.inf

    def _room(self, comm: MPI.Intracomm) -> float:
        return room_for_one_of(place_on_node(comm)[1])

    def has_room(self, layout: Layout, vectors: int) -> bool:
        """Collective. Whether every rank has the memory for its rows of that many more vectors."""
        return all(layout.comm.allgather(8 * vectors * layout.rows <= self._room(layout.comm)))

    def empty(self, shape: tuple[int, int], dtype: Any = float) -> Array:
        """An array for a basis. On the host, its pages cost nothing until they are used."""
        return np.empty(shape, dtype)

    def normal(self, random: np.random.Generator, shape: tuple[int, int]) -> Array:
        return random.standard_normal(shape)

    @contextmanager
    def working(self) -> Iterator[None]:
        """It surrounds the work on one sample."""
        yield

    def _by_rows(self, operator: Operator, meter: Meter, count: int, lanes: int) -> Blocks:
        layout = operator.layout
        if layout.comm.size == 1 or can_share(layout, 8 * count * lanes * layout.dimension):
            kernel = operator.cpu_step(lanes, shared_memory=True)
            return NodeBlocks(layout, meter, count, lanes, kernel)
        return HaloBlocks(layout, meter, count, lanes, operator.cpu_step(lanes), *operator.halo())

    def blocks(
        self, operator: Operator, meter: Meter, count: int, in_teams: bool, lanes: int = LANES
    ) -> Blocks:
        """A halo is about as large as a rank's own rows, and copying it costs more than a step.

        So `in_teams`, ranks first divide the lanes. Without it, no rank holds a whole vector.
        """
        if not (in_teams and (split := _split(operator, lanes))):
            return self._by_rows(operator, meter, count, lanes)
        teams, own = split
        ours = self._by_rows(own, Meter(), count, lanes // teams.count)
        return TeamBlocks(teams, meter, ours, lanes)

    def waves(
        self, operator: Operator, meter: Meter, step: WaveStep, count: int, exactly: bool
    ) -> Waves:
        """Unless they take up `exactly` those of an earlier run, each team gets at least one."""
        if not (split := _split(operator, count * exactly)):
            return operator.cpu_waves(meter, step, count)
        teams, own = split
        ours = own.cpu_waves(meter, step, -(-count // teams.count))
        return TeamWaves(teams, ours, teams.count * ours.count)

    def periods(self, stages: Sequence[Stage]) -> Periods:
        return Periods(stages)


def _split(operator: Operator, items: int) -> tuple[Teams, Operator] | None:
    """The teams that share that many lanes or waves, and the operator on our own team."""
    comm = operator.layout.comm
    if not operator.matrix_free or (count := count_teams(comm.size, items)) == 1:
        return None
    own = operator.on(join_team(comm, count))
    return Teams(operator.layout, count, own.layout), own


CPU = Backend()
