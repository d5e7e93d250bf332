"""The state that a quench starts from, and its times."""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import ArrayLike

from slepc_mbl.errors import InputError
from slepc_mbl.model.basis import Basis

NEEL, DOMAIN_WALL, RANDOM = "neel", "domain_wall", "random"


def is_spelled_out(initial: str) -> bool:
    return bool(re.fullmatch("[01]+", initial))


def spelled(state: int, L: int) -> str:
    return f"{state:0{L}b}"[::-1]


def product_state(initial: str, L: int) -> int:
    """As a basis state."""
    named = {NEEL: ("10" * L)[:L], DOMAIN_WALL: ("1" * ((L + 1) // 2)).ljust(L, "0")}
    spins = named.get(initial, initial)
    if not is_spelled_out(spins):
        raise InputError(
            f"The initial state is {initial!r}. Use {NEEL}, {DOMAIN_WALL}, or a 0 or 1 a site."
        )
    if len(spins) != L:
        raise InputError(
            f"The initial state {spins} has {len(spins)} sites, but L is {L}. Match them."
        )
    return int(spins[::-1], 2)


def refuse_other_sector(initial: str, named: Basis) -> None:
    own = named.holding(product_state(initial, named.L))
    for name, value in own.labels.items():
        if value != named.labels[name]:
            raise InputError(
                f"The initial state {initial} has {name} = {value} at L = {named.L}, outside the "
                f"sector {name} = {named.labels[name]}. Name no sector, and the state sets it."
            )


def unit_vector(initial: ArrayLike, basis: Basis) -> np.ndarray:
    vector = np.asarray(initial)
    if vector.shape != (basis.dimension,) or vector.dtype.kind not in "biufc":
        raise InputError(
            f"The initial vector has the shape {vector.shape}, but needs a number for each of "
            f"the sector's {basis.dimension:,} states. For a product state, pass a string."
        )
    vector = vector.astype(complex)
    largest = np.abs(vector).max()
    if not 0 < largest < np.inf:
        raise InputError("The initial vector is zero, or not finite. Pass a state.")
    vector /= largest
    return vector / np.linalg.norm(vector)


def checked_times(times: ArrayLike) -> tuple[float, ...]:
    values = np.atleast_1d(times)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not len(values):
        raise InputError("The times must be a flat list of real numbers, with at least one.")
    if len(bad := values[~((values >= 0) & np.isfinite(values))]):
        raise InputError(f"One of the times is {bad[0]}, but all must be finite and not negative.")
    return tuple(values.astype(float).tolist())
