"""H with stored entries, for direct and dense solvers."""

from __future__ import annotations

from petsc4py import PETSc

from slepc_mbl.parallel.layout import MatrixLayout


def aij_matrix(layout: MatrixLayout) -> PETSc.Mat:
    """The caller destroys it."""
    rows = layout.local_rows()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    matrix = PETSc.Mat().createAIJ(layout.matrix_sizes, csr=csr, comm=layout.comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return matrix
