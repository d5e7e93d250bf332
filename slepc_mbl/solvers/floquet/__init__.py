"""A circuit's period as one more source of snapshots for the block solver, and its quenches."""
