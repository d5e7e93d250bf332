"""Facts about the machine and the launch: memory, ranks, threads and GPUs. Knows no PETSc."""
