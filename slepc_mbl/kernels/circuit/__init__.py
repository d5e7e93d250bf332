"""One period of a circuit on a block: two complex vectors, side by side in each row."""
