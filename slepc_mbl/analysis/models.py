"""Refuse to average files that hold different models."""

from __future__ import annotations

from collections import Counter
from itertools import combinations

from slepc_mbl.errors import InputError
from slepc_mbl.storage.reader import Results

_MODEL = ("boundary", "delta", "sector", "disorder", "j2", "delta2", "bond_disorder")


def _lattice(results: Results) -> tuple[int, object, object]:
    """Its length; and what another length of it would share: its couplings and coordination."""
    L = next(iter(results.outcomes)).L
    bonds = results.physics.couplings(L)
    bonds_at_site = Counter(site for bond in bonds for site in bond[:2])
    return L, {bond[2:] for bond in bonds}, max(bonds_at_site.values(), default=0)


def _difference(first: Results, second: Results) -> str | None:
    if bool(first.physics.bonds) != bool(second.physics.bonds):
        return "one has given bonds, and the other a chain's"
    for part in _MODEL:
        ours, theirs = getattr(first.physics, part), getattr(second.physics, part)
        if ours != theirs:
            return f"{part} is {ours} in one and {theirs} in the other"
    if first.physics.bonds != second.physics.bonds:
        (L, *ours), (other_L, *theirs) = _lattice(first), _lattice(second)
        if other_L == L or ours != theirs:
            return "their bonds differ, and not just as two lengths of one lattice do"
    return None


def refuse_mixed_models(files: dict[str, Results]) -> None:
    distinct = {results.physics._replace(seed=0): name for name, results in files.items()}
    for first, second in combinations(distinct.values(), 2):
        if difference := _difference(files[first], files[second]):
            raise InputError(
                f"{first} and {second} hold different models: {difference}. Analyze them apart."
            )
