"""Averages, crossings and figures. Memory neither PETSc nor MPI."""
