"""A matrix as solvers see it, and its kinds: the matrix-free chain, and a stored matrix."""
