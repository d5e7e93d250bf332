"""What PETSc sees: the matrices, the row-norm preconditioner, and checks of the build."""
