"""The block solver: filter into a band, take snapshots of a recurrence, and project."""
