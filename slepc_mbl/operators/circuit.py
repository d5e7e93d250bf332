"""A circuit's period as stages for the kernels, in the frame where they are fewest."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from slepc_mbl.kernels.circuit.stages import Gate, Kicks, Stage
from slepc_mbl.model.basis import Basis, first_sites, popcount
from slepc_mbl.model.circuit import Circuit
from slepc_mbl.model.gates import are_kicks, support
from slepc_mbl.model.paulis import Strings, echelon, entry_table, table_places
from slepc_mbl.parallel.layout import Layout

_BYTES_TO_BUILD = 150  # for each row, while a table or a gate's sets are made


def _product(gates: list[Strings], words: np.ndarray) -> np.ndarray:
    total = np.ones(len(words), complex)
    for gate in gates:
        masks, table = entry_table({signs: value for (_, signs), value in gate.items()})
        total *= table[table_places(words, masks)]
    return total


def _phases(gates: list[Strings], states: np.ndarray, L: int) -> np.ndarray:
    """Of diagonal gates. Most lie within one half of the chain, which has few words."""
    total = np.ones(len(states), complex)
    for half in (first_sites(L // 2), ~first_sites(L // 2)):
        if own := [gate for gate in gates if not support(gate) & ~half]:
            words, places = np.unique(states & half, return_inverse=True)
            total *= _product(own, words)[places]
        gates = [gate for gate in gates if support(gate) & ~half]
    return total * _product(gates, states)


def _as_rotation(gate: Strings) -> tuple[Strings, float, float, Strings]:
    """A diagonal gate, a real rotation's cosine and sine, and another diagonal gate."""
    site = support(gate)
    one, z, x, xz = (gate.get((flips, signs), 0) for flips in (0, site) for signs in (0, site))
    stay, rise, fall, stay_up = one - z, x - xz, x + xz, one + z
    cosine, sine = np.abs([stay, rise]) / np.hypot(abs(stay), abs(rise))
    down, up = np.exp(1j * np.angle([stay, rise]))
    before = np.exp(1j * np.angle(stay_up / up if cosine > sine else -fall / down))

    def diagonal(if_down: complex, if_up: complex) -> Strings:
        return {(0, 0): (if_up + if_down) / 2, (0, site): (if_up - if_down) / 2}

    return diagonal(1, before), cosine, sine, diagonal(down, up)


class _Sets(NamedTuple):
    rows: np.ndarray
    codes: np.ndarray
    members: np.ndarray  # the states of one set with each code
    present: np.ndarray  # which of those lie in the basis


@lru_cache(maxsize=128)
def _sets(basis: Basis, words: tuple[int, ...], masks: tuple[int, ...]) -> _Sets:
    """The states that differ by those words. Samples with the same graph share them."""
    members = basis.states(range(basis.dimension))[:, None] ^ np.array(words)
    present = basis.contains(members)
    leads = np.all(~present | (members >= members[:, :1]), axis=1)
    members, present = members[leads], present[leads]
    keys = table_places(members[:, 0], masks) << len(words) | present @ (1 << np.arange(len(words)))
    _, examples, codes = np.unique(keys, return_index=True, return_inverse=True)
    rows = basis.rows(np.where(present, members, members[:, :1])).astype(np.uint32, order="C")
    return _Sets(rows, codes.astype(np.uint32), members[examples], present[examples])


def _gate(gate: Strings, basis: Basis) -> Gate:
    (flips, signs), words = np.array([*gate]).T, [0]
    for word in sorted(echelon(flips.tolist()).values()):
        words += [other ^ word for other in words]
    sets = _sets(basis, tuple(words), tuple(sorted(echelon(signs.tolist()).values())))
    amplitudes = (1 - 2 * (popcount(~sets.members[..., None] & signs) & 1)) * [*gate.values()]
    joined = np.bitwise_xor.outer(words, words)[..., None] == flips
    matrices = np.einsum("ijs,cjs->cij", joined, amplitudes)

    def within_basis(whole: np.ndarray) -> np.ndarray:
        whole = whole * sets.present[:, None]
        return np.ascontiguousarray(np.where(sets.present[..., None], whole, whole[:, :1]))

    return Gate(*sets[:2], within_basis(matrices), within_basis(matrices.conj().swapaxes(1, 2)))


def _has_kicks(circuit: Circuit, layer: list[Strings]) -> bool:
    return are_kicks(layer) and not circuit.basis.labels


class CircuitOperator:
    """The stages give V = exp(i target) U on vectors y, where a state is `frame` × y.

    Where U has a real form, V is a symmetric matrix on the vectors `real_frame` × y.
    """

    norm_bound = 2.0  # of V − 1

    def __init__(self, circuit: Circuit, target: float, comm: MPI.Intracomm) -> None:
        self.layout, self._circuit = Layout.of(circuit.basis, comm), circuit
        self.is_complex, self.is_diagonal = circuit.is_complex, len(circuit.layers) == 1
        states, L, diagonals = circuit.states, circuit.L, [[*each] for each in circuit.layers[::2]]
        rotations = np.zeros((len(diagonals) - 1, 2, L)) + np.array([[1.0], [0.0]])
        for number, layer in enumerate(circuit.layers[1::2]):
            for gate in layer if _has_kicks(circuit, layer) else ():
                before, *angle, after = _as_rotation(gate)
                rotations[number, :, support(gate).bit_length() - 1] = angle
                diagonals[number].append(before)
                diagonals[number + 1].append(after)
        tables = [_phases(gates, states, L) if gates else None for gates in diagonals]
        ones = np.ones(len(states), complex)
        # The last table joins the first one of the next period.
        last = None if self.is_diagonal else tables.pop()
        frame = ones if last is None else last
        self.first = np.exp(1j * target) * frame * (ones if tables[0] is None else tables[0])
        self.stages = [*self._stages([self.first, *tables[1:]], rotations)]
        own = slice(self.layout.own.start, self.layout.own.stop)
        turned = not self.is_diagonal and _has_kicks(circuit, circuit.layers[1])
        quarter_turns = np.array([1, 1j, -1, -1j])[popcount(states[own]) % 4 * turned]
        self.frame, self.real_frame = frame[own], np.sqrt(self.first[own]) * quarter_turns

    def _stages(self, tables: list[np.ndarray | None], rotations: np.ndarray) -> Iterator[Stage]:
        circuit = self._circuit
        layers = circuit.layers[1::2] or [[]]
        for number, (table, layer) in enumerate(zip(tables, layers, strict=True)):
            if table is not None and layer and _has_kicks(circuit, layer):
                yield Kicks(table, *rotations[number])
                continue
            yield from [] if table is None else [Kicks(table)]
            yield from (_gate(gate, circuit.basis) for gate in layer)

    @property
    def inverse_stages(self) -> list[Stage]:
        return [*chain.from_iterable(stage.inverse() for stage in reversed(self.stages))]


class CircuitSize(NamedTuple):
    """What the plan knows of a circuit before its stages are built. Each rank holds them whole."""

    table_bytes: float
    bytes_to_build: float
    work: float  # of a period on one row of one wave, in that of a chain's product

    @classmethod
    def of(cls, circuit: Circuit) -> CircuitSize:
        flipping, n = circuit.layers[1::2], circuit.dimension
        gates = [gate for layer in flipping if not _has_kicks(circuit, layer) for gate in layer]
        kicks = sum(_has_kicks(circuit, layer) for layer in flipping)
        tables, sets = len(flipping) + 1, len({tuple(sorted(gate)) for gate in gates})
        work = 0.06 * circuit.L * kicks + 0.2 * tables + 0.6 * len(gates)
        return cls(n * (32 * (tables + 1) + 10 * sets), n * _BYTES_TO_BUILD, work)
