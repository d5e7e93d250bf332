"""CPU kernels for the full basis, where an entry's column is an XOR of its row."""
