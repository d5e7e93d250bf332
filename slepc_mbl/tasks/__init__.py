"""What is done with one sample. `contents.py` declares what that stores, and needs no PETSc."""
