"""Rows over ranks, halos, blocks of vectors, the stored basis and devices."""
