"""One rank's rows of H for any bonds, as a stored matrix."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from slepc_mbl.kernels.stored.groups import Pattern, code_type, index_type
from slepc_mbl.model.basis import spins
from slepc_mbl.model.bonds import as_table
from slepc_mbl.model.chain import Chain
from slepc_mbl.parallel.sector import Sector
from slepc_mbl.parallel.stored_layout import StoredLayout, Structure

_ROWS_AT_ONCE = 8192
_latest: dict[object, Structure] = {}  # of one model, since its samples follow each other


def _batches(states: np.ndarray) -> list[np.ndarray]:
    return np.split(states, range(_ROWS_AT_ONCE, len(states), _ROWS_AT_ONCE))


def _pattern(sector: Sector, pairs: np.ndarray) -> Pattern:
    """An entry's code is the number of its bond."""
    left, right = pairs.T
    lengths, columns, codes = [np.zeros(1, int)], [], []
    for states in _batches(sector.states()):
        flips = (states[:, None] >> left ^ states[:, None] >> right) & 1
        rows, bonds = np.nonzero(flips)
        partners = sector.basis.rows(states[rows] ^ (1 << left | 1 << right)[bonds])
        lengths.append(flips.sum(axis=1))
        columns.append(partners.astype(index_type(sector.basis.dimension)))
        codes.append(bonds.astype(code_type(len(pairs))))
    return Pattern(np.cumsum(np.concatenate(lengths)), *map(np.concatenate, (columns, codes)))


def _diagonal(sector: Sector, fields: np.ndarray, bonds: np.ndarray) -> np.ndarray:
    ising = np.zeros((len(fields), len(fields)))
    ising[tuple(bonds[:, :2].astype(int).T)] = bonds[:, 3]
    batches = (spins(states, len(fields)) for states in _batches(sector.states()))
    return np.concatenate([np.einsum("ij,ij->i", sz @ ising - fields, sz) for sz in batches])


def bond_layout(chain: Chain, comm: MPI.Intracomm) -> StoredLayout:
    sector, bonds = Sector(chain, comm), as_table(chain.all_couplings)
    flipping = bonds[bonds[:, 2] != 0]
    pairs = flipping[:, :2].astype(np.int64)
    model = (chain.L, chain.sz, pairs.tobytes(), comm.size, comm.rank)
    if model not in _latest:
        _latest.clear()
        _latest[model] = Structure(_pattern(sector, pairs), sector.row_counts, comm.rank)
    description = f"stored XXZ matrix: L={chain.L}, {len(bonds)} bonds, Sz={chain.sz:g}"
    diagonal = _diagonal(sector, chain.fields, bonds)
    return StoredLayout(comm, _latest[model], flipping[:, 2] / 2, diagonal, description)
