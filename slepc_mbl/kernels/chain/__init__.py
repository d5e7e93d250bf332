"""The matrix-free chain: its tables, and the kernels that read them."""
