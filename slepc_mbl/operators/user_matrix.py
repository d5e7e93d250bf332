"""Check a user's own matrix, bring it to the scale that the solvers are tuned for, and halve it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import csgraph

from slepc_mbl.errors import InputError
from slepc_mbl.operators.base import OperatorSize
from slepc_mbl.operators.stored import StoredOperator
from slepc_mbl.parallel.halo import RemoteRows

_ROUNDING = 400  # times the largest entry's last digit: an asymmetry that is averaged away
_OF_A_HOP = 0.02  # of the largest off-diagonal entry: an asymmetry that never is
_HOST_ENTRY_BYTES, _DEVICE_ENTRY_BYTES = 64, 16  # with the copies for the checks
_WIDEST_DIAGONAL = 1000  # in the units that we choose; wider, and rounding would near 1e-9
_MOST_EXCHANGES = 1000  # a path that changes ranks more often than this goes without the leapfrog


class Scaled(NamedTuple):
    """The user's matrix is unit × operator + offset."""

    operator: StoredOperator
    unit: float
    offset: float


def as_matrix(given: Any) -> Any:
    """A PETSc matrix, a SciPy matrix or an array, which is square. It copies nothing."""
    if isinstance(given, PETSc.Mat):
        if not given.handle or given.getType() in (None, "python", "shell") or not given.assembled:
            raise InputError(
                "eigsh needs the entries of an assembled PETSc matrix. Call assemble(); for "
                "slepc_mbl.hamiltonian, set -mbl_mat_type aij or call slepc_mbl.solve instead."
            )
        matrix, shape, kind = given, given.getSize(), "f"
    else:
        matrix = given
        if hasattr(given, "data_as"):  # QuTiP
            matrix = given.to("csr").data_as("csr_matrix", copy=False)
        elif hasattr(given, "tocsr") and not sparse.issparse(given):  # QuSpin
            matrix = given.tocsr()
        matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        shape, kind = matrix.shape, matrix.dtype.kind

    if kind not in "biufc":
        raise InputError(
            f"eigsh needs a matrix's entries, which a {type(given).__name__} doesn't give. Pass a "
            "SciPy sparse matrix, a NumPy array or an assembled PETSc.Mat."
        )
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"The matrix is not square, or is empty: its shape is {tuple(shape)}.")
    return matrix


def is_complex(matrix: Any) -> bool:
    """By its values, whatever their type."""
    if isinstance(matrix, PETSc.Mat) or matrix.dtype.kind != "c":
        return False
    return bool((matrix.tocoo().data if sparse.issparse(matrix) else matrix).imag.any())


def size_of_matrix(matrix: Any) -> OperatorSize:
    """Collective."""
    if isinstance(matrix, PETSc.Mat):
        rows = matrix.getSize()[0]
        entries = matrix.getInfo()["nz_used"] * (2 if "sbaij" in matrix.getType() else 1)
    else:
        rows = matrix.shape[0]
        entries = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    parts = 1 + is_complex(matrix)
    host, device = (
        each * parts * (rows + entries) for each in (_HOST_ENTRY_BYTES, _DEVICE_ENTRY_BYTES)
    )
    return OperatorSize(rows, 1 + entries / rows, False, host, device, is_complex=parts == 2)


def _rows_of_petsc(matrix: PETSc.Mat) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    if not np.array_equal(matrix.getOwnershipRanges(), matrix.getOwnershipRangesColumn()):
        raise InputError("The matrix's rows and columns are split differently. Split them alike.")
    full = matrix.convert("aij", PETSc.Mat())
    both = (full, full.transpose(PETSc.Mat()))
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    ours, theirs = (sparse.csr_matrix(each.getValuesCSR()[::-1], shape) for each in both)
    for each in both:
        each.destroy()
    return ours, theirs


def _symmetric_rows(matrix: Any, comm: MPI.Intracomm) -> sparse.csr_matrix:
    last_digit = float(np.finfo(float).eps)
    if isinstance(matrix, PETSc.Mat):
        rows, transposed = _rows_of_petsc(matrix)
    else:
        if matrix.dtype.kind in "fc":  # but float16 would let real mistakes pass
            last_digit = min(max(last_digit, float(np.finfo(matrix.dtype).eps)), 1e-4 / _ROUNDING)
        whole = sparse.csr_matrix(matrix, dtype=complex if matrix.dtype.kind == "c" else float)
        rows = sparse.csr_matrix(whole if is_complex(matrix) else whole.real, copy=True)
        rows.sum_duplicates()
        transposed = rows.conj().T.tocsr()
    if not all(comm.allgather(bool(np.isfinite(rows.data).all()))):
        raise InputError("The matrix is not finite: it holds NaN or infinity. Mend those entries.")
    hopping, first_row = rows.tocoo(copy=True), comm.exscan(rows.shape[0]) or 0
    hopping.data[hopping.col == first_row + hopping.row] = 0
    largest, largest_hop, asymmetry = (
        max(comm.allgather(np.abs(each.data).max(initial=0.0)))
        for each in (rows, hopping, transposed - rows)
    )
    # Beside a huge entry, a whole triangle could pass for rounding.
    hops, mirrored = (
        comm.allreduce(each.count_nonzero())
        for each in (hopping, (hopping != 0).multiply(transposed != 0))
    )
    allowed = min(_ROUNDING * last_digit * largest, _OF_A_HOP * largest_hop or math.inf)
    if asymmetry > allowed or 2 * mirrored < hops:
        raise InputError(
            "The matrix is not symmetric, or not Hermitian: an entry is off its mirror image by "
            f"{asymmetry:.1e}. Store both triangles; if that is only rounding, pass "
            "(A + A.conj().T) / 2."
        )
    return rows / 2 + transposed / 2 if asymmetry else rows


def scaled_operator(matrix: Any, comm: MPI.Intracomm) -> Scaled:
    """Collective. A typical row's off-diagonal entries get a norm near 1, as a chain's have."""
    given = StoredOperator.from_rows(comm, _symmetric_rows(matrix, comm))
    layout, diagonal = given.layout, given.diagonal()
    low, high = -layout.largest(-diagonal), layout.largest(diagonal)
    offset, largest = low / 2 + high / 2, layout.largest(np.abs(given.values))
    relative = given.with_entries(given.values / (largest or 1), diagonal).hopping_sums(2)
    hopping = largest * math.sqrt(comm.allreduce(float(relative.sum())) / layout.dimension)
    size = max(hopping, (high - offset) / _WIDEST_DIAGONAL) or 1.0
    unit = 2.0 ** math.floor(math.log2(size))  # so that scaling rounds nothing
    operator = given.with_entries(given.values / unit, (diagonal - offset) / unit)
    operator.halves = find_halves(operator)
    return Scaled(operator, unit, offset)


def find_halves(operator: StoredOperator) -> np.ndarray | None:
    """Collective. The half, 0 or 1, of each of this rank's rows; or None.

    Take each row twice, and let every entry join unlike copies. The graph is bipartite just if no
    row's two copies are connected. Ranks agree on each piece's name: the lowest that it holds.
    """
    layout, (starts, columns, _) = operator.layout, operator.structure.pattern
    remote = RemoteRows(layout, operator.structure.read_rows)
    known = layout.rows + len(remote.rows)
    entries = (np.ones(len(columns), bool), remote.places(columns), starts)
    graph = sparse.csr_matrix(entries, (layout.rows, known))
    graph.resize(known, known)
    pieces = np.empty((0, 2), int)
    if known:
        cover = sparse.bmat([[None, graph], [graph, None]], "csr")
        pieces = csgraph.connected_components(cover, directed=False)[1].reshape(2, -1).T
    names = 2 * (layout.first_row + np.arange(layout.rows))[:, None] + np.arange(2)
    for _ in range(_MOST_EXCHANGES):
        lowest = np.full(2 * known, np.iinfo(names.dtype).max)
        np.minimum.at(lowest, pieces, remote.extended(names))
        names, before = lowest[pieces[: layout.rows]], names
        if layout.comm.allreduce(int((names[:, 0] == names[:, 1]).any())):
            return None
        if not layout.comm.allreduce(int((names != before).any())):
            return (names[:, 0] > names[:, 1]).astype(int)
    return None
