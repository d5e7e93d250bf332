"""Sums of Pauli strings, and the algebra of bits that finds their symmetries.

A *string* is a pair of words (flips, signs). It stands for X on the sites in `flips`, after Z on
those in `signs`. Since Y = iXZ, a real Hamiltonian has a real coefficient for each string.
"""

from __future__ import annotations

import math
import operator
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import product
from numbers import Number
from typing import Any

from slepc_mbl.errors import InputError
from slepc_mbl.model.bonds import MAX_COUPLING

String = tuple[int, int]
Strings = dict[String, float]
Term = tuple[str, list[int], float]
ROUNDING = 1e-13  # relative to the terms that cancel
_FORM = '(operators, sites, coefficient), such as ("ZZ", [0, 1], 1.0)'
_LETTERS: dict[str, dict[String, complex]] = {
    **{"I": {(0, 0): 1}, "X": {(1, 0): 1}, "Y": {(1, 1): 1j}, "Z": {(0, 1): 1}},
    **{"x": {(1, 0): 0.5}, "y": {(1, 1): 0.5j}, "z": {(0, 1): 0.5}},
    **{"+": {(1, 0): 0.5, (1, 1): -0.5}, "-": {(1, 0): 0.5, (1, 1): 0.5}},
}


@lru_cache(maxsize=1 << 14)
def _expanded(letters: str, sites: tuple[int, ...]) -> dict[String, complex]:
    total: dict[String, complex] = {(0, 0): 1}
    for letter, site in zip(letters, sites, strict=True):
        factors, total = product(total.items(), _LETTERS[letter].items()), defaultdict(complex)
        for ((flips, signs), left), ((flip, sign), right) in factors:
            passing = -1 if signs >> site & flip else 1  # ZX = −XZ
            total[flips ^ flip << site, signs ^ sign << site] += passing * left * right
    return total


def _checked(term: Any, L: int) -> tuple[str, tuple[int, ...], complex]:
    try:
        letters, sites, coefficient = term
        sites = tuple(map(operator.index, sites))
        if not (isinstance(letters, str) and isinstance(coefficient, Number)):
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"Write it as {_FORM}") from None
    if unknown := set(letters) - _LETTERS.keys():
        raise InputError(
            f"There is no operator {min(unknown)!r}. Use X, Y and Z for Pauli matrices, or x, y, "
            "z, + and - for spin-1/2 operators"
        )
    if len(letters) != len(sites):
        raise InputError("Give one site for each operator")
    if outside := [site for site in sites if not 0 <= site < L]:
        raise InputError(f"There is no site {outside[0]}. Sites count from 0 to {L - 1}")
    if not abs(value := complex(coefficient)) <= MAX_COUPLING:  # type: ignore[call-overload]
        raise InputError(f"Its coefficient must be finite, and at most {MAX_COUPLING:g} in size")
    return letters, sites, value


@lru_cache(maxsize=1 << 14)
def sites_of(word: int) -> tuple[int, ...]:
    return tuple(site for site in range(word.bit_length()) if word >> site & 1)


@lru_cache(maxsize=1 << 14)
def _spelled(flips: int, signs: int) -> tuple[str, tuple[int, ...], complex]:
    """Its Pauli matrices, their sites, and the factor that turns its coefficient into theirs."""
    sites = sites_of(flips | signs)
    letters = "".join("IXZY"[(flips >> site & 1) + 2 * (signs >> site & 1)] for site in sites)
    return letters, sites, (-1j) ** (letters.count("Y") % 4)


def strings_of(L: int, terms: Iterable[Any]) -> Strings:
    """In order, so that equal models have equal ones."""
    if not isinstance(terms, Iterable):
        raise InputError(f"The terms are {terms!r}, but must be a list of {_FORM}.")
    parts: dict[String, list[complex]] = defaultdict(list)
    for number, term in enumerate(terms):
        try:
            letters, sites, coefficient = _checked(term, L)
        except InputError as error:
            raise InputError(f"terms[{number}] is {term!r:.80}. {error}.") from None
        for string, factor in _expanded(letters, sites).items():
            parts[string].append(factor * coefficient)
    strings, imaginary = {}, None
    for string, values in sorted(parts.items()):
        total, rounding = sum(values), ROUNDING * sum(map(abs, values))
        letters, sites, factor = _spelled(*string)
        if abs((total * factor).imag) > rounding:
            raise InputError(
                f"The sum of the terms is not Hermitian: in it, {letters or 'I'} on the sites "
                f"{list(sites)} has the coefficient {total * factor + 0:.3g}. Add each term's "
                "conjugate, such as -+ beside +-."
            )
        if abs(total.imag) > rounding:
            imaginary = f"{letters} on the sites {list(sites)}"
        if abs(total.real) > rounding:
            strings[string] = total.real
    if imaginary:
        raise InputError(
            f"The model is complex, since {imaginary} is imaginary. Build its matrix, and pass "
            "that to slepc_mbl.eigsh."
        )
    return strings


def terms_of(strings: Strings) -> list[Term]:
    spelled = ((*_spelled(*string), value) for string, value in strings.items())
    return [(letters, [*sites], value * factor.real) for letters, sites, factor, value in spelled]


def fingerprint(terms: Iterable[Sequence[Any]]) -> float:
    """Unlike a checksum, it can be compared where two CPUs round a user's function differently."""
    return math.fsum(
        abs(value) * (1 + zlib.crc32(f"{letters}{sites}{value > 0}".encode()) / 2**32)
        for letters, sites, value in terms
    )


def by_flips(strings: Strings) -> dict[int, dict[int, float]]:
    """The off-diagonal ones."""
    groups: dict[int, dict[int, float]] = defaultdict(dict)
    for (flips, signs), value in strings.items():
        if flips:
            groups[flips][signs] = value
    return groups


def conserves_sz(strings: Strings) -> bool:
    """A string's commutator with Z on a site that it flips is twice their product."""
    for flips, group in by_flips(strings).items():
        commutator: dict[int, float] = defaultdict(float)
        for (signs, value), site in product(group.items(), sites_of(flips)):
            commutator[signs ^ 1 << site] += value
        if max(map(abs, commutator.values())) > ROUNDING * sum(map(abs, group.values())):
            return False
    return True


def echelon(words: Iterable[int]) -> dict[int, int]:
    """A basis of their span under XOR. Each word is the only one with the bit of its key."""
    basis: dict[int, int] = {}
    for word in words:
        for pivot, other in basis.items():
            word ^= other if word & pivot else 0
        if word:
            pivot = word & -word
            basis = {key: other ^ word if other & pivot else other for key, other in basis.items()}
            basis[pivot] = word
    return basis


def side_of(strings: Strings, L: int) -> int | None:
    """Sites of which every off-diagonal string flips an odd number, if there are such."""
    odd = 1 << L
    basis = echelon(flips | odd for flips in by_flips(strings))
    return None if odd in basis else sum(pivot for pivot, word in basis.items() if word & odd)


def count_commuting(strings: Iterable[String], L: int) -> int:
    """The number of independent strings that commute with all of these."""
    return 2 * L - len(echelon(flips << L | signs for flips, signs in strings))
