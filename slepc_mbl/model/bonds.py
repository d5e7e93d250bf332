"""Bonds as a table: a row (i, j, J_xy, J_z) each, with sites counted from 0."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from slepc_mbl.errors import InputError

MAX_COUPLING = 1e12  # beyond it, rounding of the diagonal swallows the exchange term
BOUNDARIES = ("periodic", "open")
Bond = tuple[int, int, float, float]
Bonds = tuple[Bond, ...]
_ROUNDING = 1e-15  # relative; as between 1 and 0.7 + 0.2 + 0.1


def as_table(bonds: Bonds) -> np.ndarray:
    """It has four columns even with no bond."""
    return np.array(bonds, "<f8").reshape(-1, 4)


def problem_with(bond: Sequence[float], L: int, first_site: int = 0) -> str | None:
    last = first_site + L - 1
    for site in bond[:2]:
        if site % 1 != 0 or not first_site <= site <= last:
            return f"there is no site {site:g}. Use whole numbers from {first_site} to {last}"
    if bond[0] == bond[1]:
        return f"it joins site {bond[0]:g} to itself. Join two sites"
    if not all(abs(strength) <= MAX_COUPLING for strength in bond[2:]):
        return f"its couplings must be finite, and at most {MAX_COUPLING:g} in size"
    return None


def merged(bonds: Iterable[Sequence[float]], delta: float) -> Bonds:
    """In the order of their sites, each pair once, so that equal models have equal tables."""
    totals: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(2))
    for left, right, flip, *ising in bonds:
        pair = int(min(left, right)), int(max(left, right))
        totals[pair] += (flip, ising[0] if ising else delta * flip)
    in_order = sorted(totals.items())
    return tuple((i, j, float(sums[0]), float(sums[1])) for (i, j), sums in in_order if sums.any())


def checked(couplings: Iterable[Sequence[float]], L: int, delta: float) -> Bonds:
    """As they were given, with any repeats."""
    form = "(i, j, J_xy, J_z), in real numbers"
    if not isinstance(couplings, Iterable):
        raise InputError(f"The couplings must be a list of {form}.")
    rows = [np.asarray(bond) for bond in couplings]
    for number, row in enumerate(rows):
        if row.shape not in ((3,), (4,)) or row.dtype.kind not in "iuf":
            raise InputError(f"couplings[{number}] is {row.tolist()}. Write it as {form}.")
        if problem := problem_with(row.tolist(), L):
            raise InputError(f"couplings[{number}]: {problem}.")
    pairs = {tuple(row[:2].tolist()) for row in rows}
    if len(pairs) > 2 and pairs == {pair[::-1] for pair in pairs}:
        warnings.warn(
            "Every bond is given in both directions, so its couplings add up.", stacklevel=3
        )
    return tuple(
        (int(i), int(j), float(flip), float(ising[0] if ising else delta * flip))
        for i, j, flip, *ising in (row.tolist() for row in rows)
    )


def _neighbours(L: int, boundary: str, distance: int, flip: float, ising: float) -> list[Bond]:
    count = L if boundary == "periodic" else L - distance
    return [(site, (site + distance) % L, flip, ising) for site in range(count)]


@lru_cache(maxsize=64)
def chain_bonds(L: int, boundary: str, delta: float, j2: float = 0, delta2: float = 0) -> Bonds:
    second = _neighbours(L, boundary, 2, j2, j2 * delta2) if j2 else []
    return merged(_neighbours(L, boundary, 1, 1.0, delta) + second, delta)


def as_uniform_chain(bonds: Bonds, L: int) -> tuple[str, float] | None:
    """The boundary and Δ of the chain that has just these bonds, if there is one."""
    for boundary in BOUNDARIES if bonds else ():
        doubled = L == 2 and boundary == "periodic"
        delta = bonds[0][3] / (2 if doubled else 1)
        plain = chain_bonds(L, boundary, delta)
        if len(plain) == len(bonds) and np.allclose(bonds, plain, rtol=_ROUNDING, atol=0):
            return boundary, delta
    return None


def pieces_and_sides(bonds: Bonds, L: int) -> tuple[int, int | None]:
    """Of the graph of the bonds that flip spins: its number of pieces; and, if every bond joins
    two sides, one of those as the bits of a word."""
    partners: dict[int, list[int]] = defaultdict(list)
    for left, right, flip, _ in bonds:
        if flip:
            partners[left].append(right)
            partners[right].append(left)
    sides: dict[int, int] = {}
    pieces, bipartite = 0, True
    for start in range(L):
        if start not in sides:
            pieces, sides[start], reached = pieces + 1, 1, [start]
            for site in reached:
                for other in partners[site]:
                    if other not in sides:
                        sides[other] = 1 - sides[site]
                        reached.append(other)
                    bipartite &= sides[other] != sides[site]
    return pieces, sum(side << site for site, side in sides.items()) if bipartite else None


def pieces_notice(bonds: Bonds, L: int) -> list[str]:
    pieces = pieces_and_sides(bonds, L)[0]
    notice = (
        f"The bonds leave the {L} sites in {pieces} separate pieces. Each keeps its own Sz, so r "
        "mixes the levels of several sectors."
    )
    return [notice] * (pieces > 1)
