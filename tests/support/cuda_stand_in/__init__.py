"""A GPU's stand-in. Numba, its compiler, nvJitLink and our launches all run as they are.

Only the driver's library is replaced, and PETSc's loan of a device pointer.
"""
