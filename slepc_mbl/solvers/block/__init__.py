"""The block solver: filter into a band, sample a recurrence, and project."""
