"""A model of spins as an operator: matrix-free if it is the uniform chain, and else stored."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from slepc_mbl.kernels.stored import rows
from slepc_mbl.kernels.stored.octets import Pattern, code_type, index_type
from slepc_mbl.kernels.stored.rows import Flips
from slepc_mbl.model.basis import Basis, popcount
from slepc_mbl.model.matrix_statistics import statistics_of
from slepc_mbl.model.paulis import Strings, by_flips, echelon, entry_table, side_of
from slepc_mbl.model.terms import Spins, as_terms, uniform_chain
from slepc_mbl.operators.base import Operator, OperatorSize
from slepc_mbl.operators.chain import ChainOperator
from slepc_mbl.operators.flips import FlipOperator, flip_entries
from slepc_mbl.operators.stored import StoredOperator, Structure
from slepc_mbl.parallel.layout import Layout

_ENTRIES_AT_ONCE = 1 << 18
# For each stored entry: its pattern, its octets for each kernel, and scratch for its values.
_HOST_ENTRY_BYTES, _DEVICE_ENTRY_BYTES = 32, 6
_SEGMENT_BYTES, _CODE_BYTES = 48, 64  # for the basis and the codes, which every rank holds whole
_latest: dict[object, Structure] = {}  # of one model, since its samples follow each other


def _flips(strings: Strings) -> tuple[Flips, np.ndarray]:
    """And the value of each code."""
    families, masks, tables = by_flips(strings), [], [np.zeros(0)]
    for family in families.values():
        own, table = entry_table(family)
        tables.append(table.conj())  # a row holds the amplitudes to come back to its state
        masks.append(own)
    values = np.concatenate(tables)
    flips = Flips(
        np.array([*families], int),
        np.cumsum([0, *map(len, masks)]),
        np.array([mask for some in masks for mask in some], int),
        np.cumsum([*map(len, tables)]),
        np.where(values, np.cumsum(values != 0) - 1, -1),
    )
    return flips, values[values != 0]


def _pattern(basis: Basis, own: range, flips: Flips) -> Pattern:
    kinds = index_type(basis.dimension), code_type(flips.codes.max(initial=0) + 1)
    lengths, columns, codes = [np.zeros(1, int)], [], []
    for states in basis.batches(own, 1 + _ENTRIES_AT_ONCE // (1 + len(flips.flips))):
        found = rows.entries(flips, states)
        owners, partners, numbers = found[:, basis.contains(found[1])]  # rounding may lead outside
        lengths.append(np.bincount(owners, minlength=len(states)))
        columns.append(basis.rows(partners).astype(kinds[0]))
        codes.append(numbers.astype(kinds[1]))
    return Pattern(np.cumsum(np.concatenate(lengths)), *map(np.concatenate, (columns, codes)))


def stored_operator(model: Spins, comm: MPI.Intracomm) -> StoredOperator:
    model = as_terms(model)
    basis, strings = model.basis, model.strings
    layout, (flips, values) = Layout.of(basis, comm), _flips(strings)
    key = (basis, *(each.tobytes() for each in flips), comm.size, comm.rank)
    if key not in _latest:
        _latest.clear()
        _latest[key] = Structure(_pattern(basis, layout.own, flips), layout.row_counts, comm.rank)
    states = basis.states(layout.own)
    on_diagonal = {signs: value for (flipped, signs), value in strings.items() if not flipped}
    sector = "".join(f", {name}={value}" for name, value in basis.labels.items())
    description = f"stored matrix of {len(strings)} Pauli strings: L={model.L}{sector}"
    diagonal = rows.signed_sums(~states, on_diagonal)
    entries = flip_entries(model) if comm.size == 1 else {}
    kind = FlipOperator if entries else StoredOperator
    values = values.astype(complex) if model.is_complex else values
    operator = kind(comm, _latest[key], values, diagonal, description)
    if isinstance(operator, FlipOperator):
        operator.entries = entries
    if (side := side_of(strings, model.L)) is not None:
        operator.halves = popcount(states & side) % 2
    return operator


def operator_of(model: Spins, comm: MPI.Intracomm) -> Operator:
    chain = uniform_chain(model)
    return ChainOperator(chain, comm) if chain else stored_operator(model, comm)


def size_of(model: Spins) -> OperatorSize:
    statistics, whole = statistics_of(model), _SEGMENT_BYTES * model.basis.segment_count
    if chain := uniform_chain(model):
        size = ChainOperator.size(chain)
    else:
        n, in_a_row = model.dimension, statistics.entries_in_a_row
        host, device = (each * in_a_row * n for each in (_HOST_ENTRY_BYTES, _DEVICE_ENTRY_BYTES))
        size = OperatorSize(n, in_a_row, False, host, device)
        families = by_flips(as_terms(model).strings).values()
        whole += _CODE_BYTES * sum(1 << len(echelon(family)) for family in families)
    return size._replace(
        bytes_on_each_rank=whole, bipartite=statistics.bipartite, is_complex=statistics.is_complex
    )
