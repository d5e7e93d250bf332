"""A circuit's gates as sums of Pauli strings: checked, fused, and sorted into layers."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import reduce
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import linalg

from slepc_mbl.errors import InputError
from slepc_mbl.model import paulis
from slepc_mbl.model.paulis import IDENTITY, NOISE, Strings, times

Gate = tuple[Any, ...]  # (operators, sites, angle), or (matrix, sites)
_FORM = '(operators, sites, angle), such as ("ZZ", [0, 1], 0.3), or as (matrix, sites)'
_NEARLY_UNITARY = 1e-6  # as a matrix is after single precision, or when typed with seven digits
_ONE_SITE = {
    (flip, sign): np.eye(2)[:: 1 - 2 * flip] @ np.diag([1, 1 - 2 * sign])
    for flip, sign in product((0, 1), repeat=2)
}


def _plus(*parts: tuple[complex, Strings]) -> Strings:
    keys = dict.fromkeys(key for _, strings in parts for key in strings)
    total = {key: sum(weight * each.get(key, 0) for weight, each in parts) for key in keys}
    return {key: complex(value) for key, value in total.items() if value}


def _of_term(term: Any, L: int) -> tuple[Gate, Strings]:
    """A product of operators has no levels but 0 and ±size."""
    letters, sites, angle = paulis.checked_term(term, L)
    size = 0.5 ** sum(map("xyz".count, letters))
    unit = _plus((1 / size, paulis.expanded(letters, sites)))
    if len(set(sites)) < len(sites) and not {"+", "-"} & set(letters):
        raise InputError("It repeats a site, which only a projector such as +- may do")
    if abs(angle.imag) > NOISE * abs(angle) or paulis.adjoint(unit) != unit:
        raise InputError(
            "It is not unitary, since its operator is not Hermitian or its angle not real. Write "
            "a hopping as an xx and a yy gate, or as a matrix"
        )
    turn, square = size * angle.real, times(unit, unit)
    outside = _plus((1, IDENTITY), (-1, square))
    strings = _plus((1, outside), (math.cos(turn), square), (-1j * math.sin(turn), unit))
    return (letters, [*sites], angle.real), strings


def _of_matrix(gate: Any, L: int) -> tuple[Gate, Strings]:
    try:
        given, sites = gate
        matrix = np.array(given, complex)
    except (TypeError, ValueError):
        raise InputError(f"Write it as {_FORM}") from None
    sites = paulis.checked_sites(sites, L)
    if len(set(sites)) < len(sites):
        raise InputError("It repeats a site. Give each site once")
    if len(sites) not in (1, 2) or matrix.shape != (2 ** len(sites),) * 2:
        raise InputError("Give a 2 x 2 matrix on one site, or a 4 x 4 matrix on two")
    with np.errstate(all="ignore"):
        defect = np.abs(matrix @ matrix.conj().T - np.eye(len(matrix))).max()
    if not defect <= _NEARLY_UNITARY:
        raise InputError(f"It is not unitary: U U† is {defect:.1e} from 1. Mend its entries")
    unitary, strings = linalg.polar(matrix)[0] if defect > NOISE else matrix, {}
    for factors in product(_ONE_SITE, repeat=len(sites)):
        flips, signs = (np.array(factors).T @ [1 << site for site in sites]).tolist()
        string = reduce(np.kron, map(_ONE_SITE.__getitem__, factors))
        strings[flips, signs] = np.vdot(string, unitary) / len(matrix)
    return (matrix, [*sites]), _plus((1, strings))


def checked_gates(L: int, gates: Iterable[Any]) -> tuple[list[Gate], list[Strings]]:
    if not isinstance(gates, Iterable):
        raise InputError(f"The gates are {gates!r}, but must be a list. Write each as {_FORM}.")
    both = []
    for number, gate in enumerate(gates):
        is_term = isinstance(gate, tuple | list) and len(gate) == 3
        try:
            both.append(_of_term(gate, L) if is_term else _of_matrix(gate, L))
        except InputError as error:
            shown = " ".join(repr(gate).split())
            raise InputError(f"gates[{number}] is {shown:.80}. {error}.") from None
    return [gate for gate, _ in both], [strings for _, strings in both]


def fingerprint(gates: Iterable[Gate]) -> float:
    """As that of terms, but their order counts."""
    terms: list[paulis.Term] = []
    for place, (kind, sites, *angle) in enumerate(gates):
        numbers = angle or np.asarray(kind).ravel().view(float).tolist()
        name = kind if angle else ""
        terms += [(f"{place} {k} {name}", sites, value) for k, value in enumerate(numbers)]
    return paulis.fingerprint(terms)


def support(gate: Strings) -> int:
    return reduce(int.__or__, (flips | signs for flips, signs in gate), 0)


def is_diagonal(gate: Strings) -> bool:
    return not any(flips for flips, _ in gate)


def without_noise(gate: Strings) -> Strings:
    return {string: value for string, value in gate.items() if abs(value) > NOISE}


def _joins(wide: Strings, narrow: Strings, eagerly: bool) -> bool:
    """Diagonal gates cost less in their common table, so they join others only `eagerly`."""
    outer, inner = support(wide), support(narrow)
    if inner & ~outer or outer.bit_count() > 2:
        return False
    return eagerly or not (is_diagonal(wide) or (is_diagonal(narrow) and inner != outer))


def fused(gates: Iterable[Strings], eagerly: bool) -> list[Strings]:
    """The same product, with gates that follow each other on one or two sites made into one."""
    result: dict[int, Strings] = {}
    latest: dict[int, list[int]] = {}  # the places of the gates on each site
    for place, gate in enumerate(gates):
        sites = paulis.sites_of(support(gate))
        before = {on[-1] for site in sites if (on := latest.get(site))}
        if len(before) == 1 and _joins(result[earlier := min(before)], gate, eagerly):
            result[earlier] = times(gate, result[earlier])
            continue
        for earlier in before:
            own = paulis.sites_of(support(result[earlier]))
            is_last = all(latest[site][-1] == earlier for site in own)
            if is_last and _joins(gate, result[earlier], eagerly):
                gate = times(gate, result.pop(earlier))
                for on in latest.values():
                    on[:] = [each for each in on if each != earlier]
        result[place] = gate
        for site in sites:
            latest.setdefault(site, []).append(place)
    return [*result.values()]


def in_layers(gates: Iterable[Strings]) -> list[list[Strings]]:
    """Even layers are diagonal, and so is the last. Each gate comes as early as it may."""
    layers: list[list[Strings]] = [[]]
    depths: dict[int, int] = {}
    for gate in gates:
        sites = paulis.sites_of(support(gate))
        depth = max((depths.get(site, 0) for site in sites), default=0)
        depth += depth % 2 == is_diagonal(gate)
        if depth >= len(layers):
            layers += [], []
        layers[depth].append(gate)
        depths |= dict.fromkeys(sites, depth)
    return layers


def are_kicks(layer: list[Strings]) -> bool:
    """Whether each gate has one site, and its own."""
    sites = [support(gate) for gate in layer]
    return all(site.bit_count() == 1 for site in sites) and len(set(sites)) == len(sites)


def is_symmetric(layer: list[Strings]) -> bool:
    """As a matrix: it is if its gates are, and commute."""
    if any(paulis.is_imaginary(string) for gate in layer for string in gate):
        return False
    meeting = ((a, b) for a, b in combinations(layer, 2) if support(a) & support(b))
    return not any(without_noise(_plus((1, times(a, b)), (-1, times(b, a)))) for a, b in meeting)
