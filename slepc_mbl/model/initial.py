"""The state that a quench starts from, and its times."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from slepc_mbl.errors import InputError
from slepc_mbl.model.basis import Basis, FreeBasis

NEEL, DOMAIN_WALL, DOWN, RANDOM = "neel", "domain_wall", "down", "random"
NAMED_STATES = NEEL, DOMAIN_WALL, DOWN
_ROUNDING = 1e-14


def is_spelled_out(initial: str) -> bool:
    return bool(re.fullmatch("[01]+", initial))


def spelled(state: int, L: int) -> str:
    return f"{state:0{L}b}"[::-1]


def product_state(initial: str, L: int) -> int:
    """As a basis state."""
    named = {NEEL: ("10" * L)[:L], DOMAIN_WALL: ("1" * ((L + 1) // 2)).ljust(L, "0")}
    spins = (named | {DOWN: "0" * L}).get(initial, initial)
    if not is_spelled_out(spins):
        raise InputError(
            f"The state is {initial!r}. Use {', '.join(NAMED_STATES)}, or a 0 or 1 a site."
        )
    if len(spins) != L:
        raise InputError(f"The state {spins} has {len(spins)} sites, but L is {L}. Match them.")
    return int(spins[::-1], 2)


def refuse_other_sector(initial: str, named: Basis) -> None:
    state = product_state(initial, named.L)
    if not named.contains(np.array([state]))[0]:
        ((name, value),), own = named.labels.items(), named.holding(state).labels
        has = f"has {name} = {own[name]}" if own[name] != value else "lies"
        raise InputError(
            f"The initial state {initial} {has} at L = {named.L}, outside the sector {name} = "
            f"{value}. Name no sector, and the state sets it."
        )


def flat(values: ArrayLike) -> np.ndarray:
    """A single column or row counts as a plain list."""
    array = np.asarray(values)
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def unit_vector(initial: ArrayLike, basis: Basis, named: bool) -> tuple[np.ndarray, Basis]:
    """The vector and its basis. One over all states sets that, unless the sector was `named`."""
    vector, everything = flat(initial), FreeBasis(basis.L)
    shapes = (basis.dimension,), (everything.dimension,)
    if vector.shape not in shapes or vector.dtype.kind not in "biufc":
        raise InputError(
            f"The initial vector has the shape {np.shape(initial)}, but needs a number for each of "
            f"the sector's {basis.dimension:,} states, or for all 2^{basis.L}. For a product "
            "state, pass a string."
        )
    vector = vector.astype(complex)
    largest = np.abs(vector).max()
    if not 0 < largest < np.inf:
        raise InputError("The initial vector is zero, or not finite. Pass a state.")
    vector /= largest
    vector /= np.linalg.norm(vector)
    if len(vector) == basis.dimension:
        return vector, basis
    if not named:
        return vector, everything
    inside = basis.contains(np.arange(len(vector)))
    if np.linalg.norm(vector[~inside]) > _ROUNDING:
        raise InputError("The initial vector reaches outside the model's sector. Name no sector.")
    return vector[inside], basis


def checked_times(times: ArrayLike) -> tuple[float, ...]:
    values = np.atleast_1d(flat(times))
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not len(values):
        raise InputError("The times must be a flat list of real numbers, with at least one.")
    if len(bad := values[~np.isfinite(values)]):
        raise InputError(f"One of the times is {bad[0]}, but all must be finite.")
    return tuple((values + 0.0).astype(float).tolist())


def refuse_broken_periods(times: Iterable[float]) -> None:
    if broken := [time for time in times if time % 1]:
        raise InputError(
            f"One of the times is {broken[0]}, but a circuit's times count its periods. Give whole "
            "numbers."
        )
