"""CUDA C: a file for each kind of matrix, and one for each step, which works with any of them."""
