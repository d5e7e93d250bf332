"""H as PETSc objects: the shell matrix, its halo, blocks of vectors and the preconditioner."""
