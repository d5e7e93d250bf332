"""Averages, crossings and figures. It needs neither PETSc nor MPI."""
