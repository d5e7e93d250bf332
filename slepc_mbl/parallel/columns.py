"""The large basis of the block solver, spread over ranks by rows, and its form on the host."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.kernels.arrays import copy_vectors, inner_products
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.machine.memory import room_for_one_of
from slepc_mbl.machine.ranks import place_on_node
from slepc_mbl.parallel.blocks import Block, Blocks
from slepc_mbl.parallel.layout import Layout

_CHUNK_ROWS = 2048


def combine_in_place(vectors: np.ndarray, first: int, coefficients: np.ndarray) -> None:
    """vectors[first + j] ← Σ_i coefficients[i, j] vectors[i], with little scratch memory."""
    inputs, outputs = coefficients.shape
    for row in range(0, vectors.shape[1], _CHUNK_ROWS):
        chunk = vectors[:, row : row + _CHUNK_ROWS]
        chunk[first : first + outputs] = coefficients.T @ chunk[:inputs]


def has_room(layout: Layout, vectors: int) -> bool:
    """Collective. Whether every node has the memory for that many more."""
    room = room_for_one_of(place_on_node(layout.comm)[1])
    return all(layout.comm.allgather(8 * vectors * layout.rows <= room))


def no_room_to_grow(held: int) -> ConvergenceError:
    return ConvergenceError(
        f"The block solver needs more than {held} basis vectors, as levels crowd at the target, "
        "and memory is short. Give the sample more nodes, or move the target."
    )


class Columns(Protocol):
    """Every method is collective."""

    def put(self, first: int, block: Block) -> None: ...
    def get(self, first: int, block: Block) -> None: ...
    def inner(self, count: int, others: range) -> np.ndarray:
        """The inner products of the first `count` columns with the `others`."""

    def combine(self, first: int, coefficients: np.ndarray) -> None:
        """As `combine_in_place`."""

    def on_host(self, columns: range) -> np.ndarray: ...
    def destroy(self) -> None: ...


class HostColumns:
    def __init__(self, blocks: Blocks, capacity: int) -> None:
        self._blocks, self._layout = blocks, blocks.layout
        self._vectors = np.empty((capacity, self._layout.rows))  # pages cost nothing until used

    def _reserve(self, count: int) -> None:
        held = len(self._vectors)
        if count <= held:
            return
        capacity = count + held // 2
        if not has_room(self._layout, capacity):
            raise no_room_to_grow(held)
        grown = np.empty((capacity, self._layout.rows))
        grown[:held] = self._vectors
        self._vectors = grown

    def put(self, first: int, block: Block) -> None:
        self._reserve(first + LANES)
        copy_vectors(self._blocks.unload(block), self._vectors[first : first + LANES])

    def get(self, first: int, block: Block) -> None:
        self._blocks.load(block, self._vectors[first : first + LANES])

    def inner(self, count: int, others: range) -> np.ndarray:
        return self._layout.sum(inner_products(self._vectors[:count], self.on_host(others)))

    def combine(self, first: int, coefficients: np.ndarray) -> None:
        self._reserve(first + coefficients.shape[1])
        combine_in_place(self._vectors, first, coefficients)

    def on_host(self, columns: range) -> np.ndarray:
        return self._vectors[columns.start : columns.stop]

    def destroy(self) -> None:
        self._vectors = np.empty((0, self._layout.rows))
