"""Sums of Pauli strings, and the algebra of bits that finds their symmetries.

A *string* is a pair of words (flips, signs). It stands for X on the sites in `flips`, after Z on
those in `signs`. Since Y = iXZ, a Hamiltonian's coefficient is imaginary for a string with an odd
number of Ys, and real for the others.
"""

from __future__ import annotations

import math
import operator
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from itertools import product
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.errors import InputError
from slepc_mbl.model.basis import popcount
from slepc_mbl.model.bonds import MAX_COUPLING

String = tuple[int, int]
Strings = dict[String, Any]  # their coefficients are floats where they are real
Term = tuple[str, list[int], float]
IDENTITY: Strings = {(0, 0): 1}
ROUNDING = 1e-13  # relative to the terms that cancel
NOISE = 1e-14  # relative to the largest term; cos(π/2) and sin(20π) leave less
_MOST_STRINGS = 1 << 18  # of one term; so many take seconds
_FORM = '(operators, sites, coefficient), such as ("ZZ", [0, 1], 1.0)'
_LETTERS: dict[str, dict[String, complex]] = {
    **{"I": {(0, 0): 1}, "X": {(1, 0): 1}, "Y": {(1, 1): 1j}, "Z": {(0, 1): 1}},
    **{"x": {(1, 0): 0.5}, "y": {(1, 1): 0.5j}, "z": {(0, 1): 0.5}},
    **{"+": {(1, 0): 0.5, (1, 1): -0.5}, "-": {(1, 0): 0.5, (1, 1): 0.5}},
}


def times(left: Strings, right: Strings) -> Strings:
    total: Strings = defaultdict(complex)
    for ((flips, signs), a), ((flip, sign), b) in product(left.items(), right.items()):
        passing = -1 if (signs & flip).bit_count() % 2 else 1  # ZX = −XZ
        total[flips ^ flip, signs ^ sign] += passing * a * b
    return {string: value for string, value in total.items() if value}


def is_imaginary(string: String) -> bool:
    """As a matrix it is then antisymmetric."""
    return bool((string[0] & string[1]).bit_count() % 2)


def adjoint(strings: Strings) -> Strings:
    return {
        string: (-value if is_imaginary(string) else value).conjugate()
        for string, value in strings.items()
    }


@lru_cache(maxsize=1 << 14)
def expanded(letters: str, sites: tuple[int, ...]) -> Strings:
    by_site: dict[int, Strings] = {}
    for letter, site in zip(letters, sites, strict=True):
        factor = {(f << site, s << site): value for (f, s), value in _LETTERS[letter].items()}
        by_site[site] = times(by_site.get(site, IDENTITY), factor)
    if (count := math.prod(map(len, by_site.values()))) > _MOST_STRINGS:
        raise InputError(
            f"It is a sum of {count:,} products of Pauli matrices, and the limit is "
            f"{_MOST_STRINGS:,}. Use + and - on fewer sites, or pass the matrix to slepc_mbl.eigsh"
        )
    return reduce(times, by_site.values(), IDENTITY)


def checked_sites(sites: Iterable[Any], L: int) -> tuple[int, ...]:
    try:
        whole = tuple(map(operator.index, sites))
    except TypeError:
        raise InputError("The sites must be a list of whole numbers") from None
    if outside := [site for site in whole if not 0 <= site < L]:
        raise InputError(f"There is no site {outside[0]}. Sites count from 0 to {L - 1}")
    return whole


def checked_term(term: Any, L: int) -> tuple[str, tuple[int, ...], complex]:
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
    if not abs(coefficient) <= MAX_COUPLING:  # type: ignore[arg-type, operator]
        raise InputError(f"Its coefficient must be finite, and at most {MAX_COUPLING:g} in size")
    return letters, checked_sites(sites, L), complex(coefficient)  # type: ignore[call-overload]


@lru_cache(maxsize=1 << 14)
def sites_of(word: int) -> tuple[int, ...]:
    return tuple(site for site in range(word.bit_length()) if word >> site & 1)


@lru_cache(maxsize=1 << 14)
def _spelled(flips: int, signs: int) -> tuple[str, tuple[int, ...], complex]:
    """Its Pauli matrices, their sites, and the factor that turns its coefficient into theirs."""
    sites = sites_of(flips | signs)
    letters = "".join("IXZY"[(flips >> site & 1) + 2 * (signs >> site & 1)] for site in sites)
    return letters, sites, (-1j) ** (letters.count("Y") % 4)


class Sum(NamedTuple):
    """Of terms. Its strings are in order, so that equal sums have equal ones."""

    strings: Strings
    residues: Strings  # what rounding left out of them, which shows at very late times

    @property
    def unpaired(self) -> String | None:
        """A string that keeps the sum from being Hermitian."""
        return next(
            (s for s, value in self.strings.items() if (value * _spelled(*s)[2]).imag), None
        )


def sum_of(L: int, terms: Iterable[Any]) -> Sum:
    """A coefficient of the size of rounding counts as zero, so it breaks no symmetry."""
    if not isinstance(terms, Iterable):
        raise InputError(f"The terms are {terms!r}, but must be a list of {_FORM}.")
    parts: dict[String, list[complex]] = defaultdict(list)
    for number, term in enumerate(terms):
        try:
            letters, sites, coefficient = checked_term(term, L)
            for string, factor in expanded(letters, sites).items():
                parts[string].append(factor * coefficient)
        except InputError as error:
            raise InputError(f"terms[{number}] is {term!r:.80}. {error}.") from None
    noise = NOISE * max((abs(sum(each)) for key, each in parts.items() if any(key)), default=0)
    strings, residues = {}, {}
    for string, values in sorted(parts.items()):
        least = max(noise, ROUNDING * sum(map(abs, values)))
        sides = [each.real for each in values], [each.imag for each in values]
        real, imaginary = (total * (abs(total) > least) for total in map(math.fsum, sides))
        if real or imaginary:
            strings[string] = complex(real, imaginary) if imaginary else real
        odd = is_imaginary(string)
        if residue := math.fsum([*sides[odd], -(real, imaginary)[odd]]):
            residues[string] = residue * (1j if odd else 1)
    return Sum(strings, residues)


def hermitian_sum(L: int, terms: Iterable[Any]) -> Sum:
    total = sum_of(L, terms)
    if (string := total.unpaired) is not None:
        letters, sites, factor = _spelled(*string)
        raise InputError(
            f"The sum of the terms is not Hermitian: in it, {letters or 'I'} on the sites "
            f"{list(sites)} has the coefficient {total.strings[string] * factor + 0:.3g}. Add each "
            "term's conjugate, such as -+ beside +-."
        )
    return total


def terms_of(strings: Strings) -> list[Term]:
    """Of a Hermitian sum."""
    spelled = ((*_spelled(*string), value) for string, value in strings.items())
    return [(letters, [*sites], (value * to).real) for letters, sites, to, value in spelled]


def fingerprint(terms: Iterable[Sequence[Any]]) -> float:
    """Unlike a checksum, it can be compared where two CPUs round a user's function differently."""
    return math.fsum(
        abs(value) * (1 + zlib.crc32(f"{letters}{sites}{value > 0}".encode()) / 2**32)
        for letters, sites, value in terms
    )


def by_flips(strings: Strings) -> dict[int, dict[int, Any]]:
    """The off-diagonal ones."""
    families: dict[int, dict[int, Any]] = defaultdict(dict)
    for (flips, signs), value in strings.items():
        if flips:
            families[flips][signs] = value
    return families


def conserves_sz(strings: Strings) -> bool:
    """A string's commutator with Z on a site that it flips is twice their product."""
    noise = 4 * NOISE * max((abs(value) for key, value in strings.items() if any(key)), default=0)
    for flips, family in by_flips(strings).items():
        commutator: dict[int, Any] = defaultdict(float)
        for (signs, value), site in product(family.items(), sites_of(flips)):
            commutator[signs ^ 1 << site] += value
        if max(map(abs, commutator.values())) > noise + ROUNDING * sum(map(abs, family.values())):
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


def entry_table(family: dict[int, Any]) -> tuple[list[int], np.ndarray]:
    """For strings with the same flips: some masks, and the amplitude to flip a state.

    Bit k of its place is the parity of the state's down spins in mask k. It is a Walsh–Hadamard
    transform of the coefficients.
    """
    span = echelon(family)
    table = np.zeros(1 << len(span), np.result_type(float, *{*map(type, family.values())}))
    for signs, value in family.items():
        table[sum(1 << bit for bit, pivot in enumerate(span) if signs & pivot)] = value
    for _ in span:
        table = np.concatenate((table[::2] + table[1::2], table[::2] - table[1::2]))
    return [*span.values()], table * (np.abs(table) > ROUNDING * sum(map(abs, family.values())))


def table_places(states: np.ndarray, masks: Iterable[int]) -> np.ndarray:
    places = np.zeros_like(states)
    for bit, mask in enumerate(masks):
        places |= (popcount(~states & mask) & 1) << bit
    return places


def side_of(strings: Strings, L: int) -> int | None:
    """Sites of which every off-diagonal string flips an odd number, if there are such."""
    odd = 1 << L
    basis = echelon(flips | odd for flips in by_flips(strings))
    return None if odd in basis else sum(pivot for pivot, word in basis.items() if word & odd)


def count_commuting(strings: Iterable[String], L: int) -> int:
    """The number of independent strings that commute with all of these."""
    return 2 * L - len(echelon(flips << L | signs for flips, signs in strings))
