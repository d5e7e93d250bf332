"""Averages, crossings and figures. Needs neither PETSc nor MPI."""
