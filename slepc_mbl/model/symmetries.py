"""Notice a symmetry that the sector leaves unresolved, since r then mixes its sectors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, product

import numpy as np

from slepc_mbl.model import paulis
from slepc_mbl.model.basis import Basis, Conserved, SzBasis, first_sites
from slepc_mbl.model.bonds import pieces_notice
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.circuit import Circuit, System
from slepc_mbl.model.connected import ListedBasis, Move, reachable
from slepc_mbl.model.paulis import Strings
from slepc_mbl.model.terms import Model, as_terms

_MIXES = "r then mixes its sectors, and looks localized even where the system is thermal."
NO_FIELD_NOTICE = (
    "With no disorder in the fields, H can have further symmetries, such as spin inversion or the "
    "total spin. r then mixes their sectors, and looks localized even where H is thermal."
)
_OF_SPINS = (
    "The model has a further symmetry, such as a product of Pauli matrices that commutes with it. "
    + _MIXES
)
_OF_SITES = f"The model has a symmetry such as a reflection or a translation. {_MIXES}"
_IN_PIECES = (
    "The model leaves its basis in disconnected pieces, so r mixes the levels of several sectors. "
    "Choose one by a state in it, with -mbl_sector or sector=."
)
_ALIKE = 1e-10  # a weaker asymmetry splits no sector's levels from another's
_MOST_TO_WALK = 1 << 23  # states; the shorter chains of the same study show any pieces


def _layers(system: Model | Circuit) -> list[Strings]:
    """Sums that a symmetry must keep. A uniform field is a constant in a sector of Sz."""
    if isinstance(system, Model):
        shift = system.fields.mean() / 2 * (system.sz is not None)
        uniform = dict.fromkeys(((0, 1 << site) for site in range(system.L)), shift)
        sums = [[system.strings, uniform]]
    else:
        sums = system.layers
    layers = []
    for parts in sums:
        total: Counter[paulis.String] = Counter()
        for strings in parts:
            total.update(strings)  # type: ignore[arg-type]
        del total[0, 0]
        least = paulis.NOISE * max(map(abs, total.values()), default=0)
        layers.append({string: value for string, value in total.items() if abs(value) > least})
    return layers


def _has_pauli_symmetry(layers: list[Strings], basis: Basis) -> bool:
    """A symmetry matters only if it keeps to the sector, so it must commute with more."""
    L, keeping = basis.L, []
    if isinstance(basis, ListedBasis):  # a diagonal one is constant there
        return False
    if isinstance(basis, SzBasis):
        keeping = [(0, (1 if basis.sz else 3) << site) for site in range(L - (not basis.sz))]
    keeping += [(0, first_sites(L))] * bool(basis.labels)
    strings = [string for layer in layers for string in layer]
    return paulis.count_commuting([*strings, *keeping], L) > bool(basis.labels)


def _conserves_sx(strings: Strings) -> bool:
    sign = {False: 1, True: -1}
    turned = {key[::-1]: sign[paulis.is_imaginary(key)] * each for key, each in strings.items()}
    return paulis.conserves_sz(turned)


def _permutations(L: int) -> Iterator[Sequence[int]]:
    """Translations, reflections, the exchange of a ladder's legs, and that of any two sites."""
    for first, direction in product(range(L), (1, -1)):
        yield [(first + direction * site) % L for site in range(L)]
    yield [min(site ^ 1, L - 1) for site in range(L)]
    for a, b in combinations(range(L), 2):
        yield [{a: b, b: a}.get(site, site) for site in range(L)]


def _is_symmetry(layers: list[Strings], basis: Basis, to: Sequence[int], flip: bool) -> bool:
    """Of the sites' permutation, with or without spin inversion, and with any product of Zs."""

    def moved(word: int) -> int:
        return sum(1 << to[site] for site in paulis.sites_of(word))

    odd, equations = 1 << basis.L, []
    for strings in layers:
        for (flips, signs), value in strings.items():
            ratio = strings.get((moved(flips), moved(signs)), 0) / value
            ratio *= (-1) ** (flip * signs.bit_count())
            if abs(ratio**2 - 1) > _ALIKE:
                return False
            equations.append(flips | odd * bool(ratio.real < 0))
    image = moved(int(basis.states(range(1))[0])) ^ flip * first_sites(basis.L)
    return odd not in paulis.echelon(equations) and bool(basis.contains(np.array([image]))[0])


def _has_lattice_symmetry(system: System) -> bool:
    fields = system.fields - system.fields.mean() * (system.sz is not None)
    sizes = np.sort(np.abs(fields))
    if np.all(np.diff(sizes) > _ALIKE * sizes[-1]):  # as in nearly every disordered sample
        return False
    layers = _layers(system if isinstance(system, Circuit) else as_terms(system))
    return any(
        _is_symmetry(layers, system.basis, to, flip)
        for to, flip in product(_permutations(system.L), (False, True))
        if flip or to != [*range(system.L)]
    )


@lru_cache(maxsize=16)
def _is_in_pieces(basis: Basis, moves: frozenset[Move]) -> bool:
    if all(all(move.allowed) for move in moves) or basis.dimension > _MOST_TO_WALK:
        return False  # with free moves, a Pauli symmetry tells the pieces apart
    return len(reachable(int(basis.states(range(1))[0]), moves)) < basis.dimension


def symmetry_notices(system: System) -> list[str]:
    chain = system.xxz if isinstance(system, Model) else system
    if isinstance(chain, Chain):
        notices = pieces_notice(chain.all_couplings, chain.L)
        if not np.ptp(chain.fields):
            return [*notices, NO_FIELD_NOTICE]
        return notices or [_OF_SITES] * _has_lattice_symmetry(system)
    assert not isinstance(system, Chain)
    layers, basis = _layers(system), system.basis
    unresolved = not basis.labels and system.conserved != Conserved.NOTHING
    total_spin = system.sz is not None and all(map(_conserves_sx, layers))
    if unresolved or total_spin or _has_pauli_symmetry(layers, basis):
        return [_OF_SPINS]
    if _is_in_pieces(basis, system.moves):
        return [_IN_PIECES]
    return [_OF_SITES] * _has_lattice_symmetry(system)
