"""From the command line and users' files to checked settings. Knows neither PETSc nor MPI."""
