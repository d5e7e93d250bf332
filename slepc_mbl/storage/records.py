"""A sample as the bytes that the file holds of it, and their checksum.

The rank that solved a sample makes its record, so that little is left for the rank that writes.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from slepc_mbl.campaign import Physics
from slepc_mbl.sample import Sample
from slepc_mbl.storage import schema


@lru_cache(maxsize=64)
def record_type(physics: Physics, L: int) -> np.dtype:
    """Its fields are in the order of their names, as the checksum takes them."""
    columns = schema.sample_columns(physics, L)
    names = sorted([*schema.result_columns(physics, L), *physics.extras])
    return np.dtype([(name, columns[name].dtype, columns[name].row_shape) for name in names])


def record_of(physics: Physics, sample: Sample) -> bytes:
    record = np.zeros((), record_type(physics, sample.L))
    for name in record.dtype.names or ():
        value = sample.observables[name] if name in physics.extras else getattr(sample, name)
        if np.shape(value) != record[name].shape:
            raise ValueError(f"{name} has the shape {np.shape(value)}, not {record[name].shape}")
        record[name] = value
    return record.tobytes()


def find_damage(kind: np.dtype, rows: Mapping[str, Any]) -> np.ndarray:
    """Which rows differ from their `checksum`. Their vectors count if they were read."""
    records = np.empty(len(rows["checksum"]), kind)
    for name in kind.names or ():
        records[name] = rows[name]
    checked = [records.view(np.uint8).reshape(len(records), -1)]
    checked += [rows["vectors"]] if "vectors" in rows else []
    sums = np.array([list(map(zlib.crc32, part)) for part in checked]).T
    stored = rows["checksum"][:, : len(checked)]
    return ((sums != stored) & (stored != schema.UNCHECKED)).any(axis=1)
