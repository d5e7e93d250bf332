"""A model of spins as an operator: matrix-free if it is the uniform chain, and else stored."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from slepc_mbl.kernels.stored.groups import Pattern, code_type, index_type
from slepc_mbl.model.basis import Basis, popcount, spins
from slepc_mbl.model.bonds import as_table, pieces_and_sides
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.matrix_statistics import statistics_of
from slepc_mbl.operators.base import Operator, OperatorSize
from slepc_mbl.operators.chain import ChainOperator
from slepc_mbl.operators.stored import StoredOperator, Structure
from slepc_mbl.parallel.layout import Layout

_ROWS_AT_ONCE = 8192
# For each stored entry: its pattern, its groups for each kernel, and scratch for its values.
_HOST_ENTRY_BYTES, _DEVICE_ENTRY_BYTES = 32, 6
_SEGMENT_BYTES = 48  # for the basis, which every rank holds whole
_latest: dict[object, Structure] = {}  # of one model, since its samples follow each other


def _pattern(basis: Basis, own: range, pairs: np.ndarray) -> Pattern:
    """An entry's code is the number of its bond."""
    left, right = pairs.T
    lengths, columns, codes = [np.zeros(1, int)], [], []
    for states in basis.batches(own, _ROWS_AT_ONCE):
        flips = (states[:, None] >> left ^ states[:, None] >> right) & 1
        rows, bonds = np.nonzero(flips)
        partners = basis.rows(states[rows] ^ (1 << left | 1 << right)[bonds])
        lengths.append(flips.sum(axis=1))
        columns.append(partners.astype(index_type(basis.dimension)))
        codes.append(bonds.astype(code_type(len(pairs))))
    return Pattern(np.cumsum(np.concatenate(lengths)), *map(np.concatenate, (columns, codes)))


def _diagonal(chain: Chain, own: range, bonds: np.ndarray) -> np.ndarray:
    ising = np.zeros((chain.L, chain.L))
    ising[tuple(bonds[:, :2].astype(int).T)] = bonds[:, 3]
    batches = (spins(states, chain.L) for states in chain.basis.batches(own, _ROWS_AT_ONCE))
    return np.concatenate([np.einsum("ij,ij->i", sz @ ising - chain.fields, sz) for sz in batches])


def stored_bonds(chain: Chain, comm: MPI.Intracomm) -> StoredOperator:
    basis, bonds = chain.basis, as_table(chain.all_couplings)
    layout, flipping = Layout.of(basis, comm), bonds[bonds[:, 2] != 0]
    pairs = flipping[:, :2].astype(np.int64)
    model = (basis, pairs.tobytes(), comm.size, comm.rank)
    if model not in _latest:
        _latest.clear()
        _latest[model] = Structure(_pattern(basis, layout.own, pairs), layout.row_counts, comm.rank)
    description = f"stored XXZ matrix: L={chain.L}, {len(bonds)} bonds, Sz={chain.sz:g}"
    diagonal = _diagonal(chain, layout.own, bonds)
    operator = StoredOperator(comm, _latest[model], flipping[:, 2] / 2, diagonal, description)
    # Where the bonds join two sides, each flip changes the parity of the up spins on one of them.
    if (side := pieces_and_sides(chain.all_couplings, chain.L)[1]) is not None:
        operator.halves = popcount(basis.states(layout.own) & side) % 2
    return operator


def operator_of(chain: Chain, comm: MPI.Intracomm) -> Operator:
    return ChainOperator(chain, comm) if chain.couplings is None else stored_bonds(chain, comm)


def size_of(chain: Chain) -> OperatorSize:
    statistics = statistics_of(chain)
    if chain.couplings is None:
        size = ChainOperator.size(chain)
    else:
        n, in_a_row = chain.dimension, statistics.entries_in_a_row
        host, device = (each * in_a_row * n for each in (_HOST_ENTRY_BYTES, _DEVICE_ENTRY_BYTES))
        size = OperatorSize(n, in_a_row, False, host, device)
    basis_bytes = _SEGMENT_BYTES * chain.basis.segment_count
    return size._replace(bytes_on_each_rank=basis_bytes, bipartite=statistics.bipartite)
