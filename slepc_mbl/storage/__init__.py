"""The HDF5 results format: the only place that knows it."""
