"""Kernels for any real symmetric matrix, from its stored entries."""
