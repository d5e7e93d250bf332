"""The models that `-mbl_model` knows by name. A new one is one function, and an entry at the end.

Its keyword-only parameters get the values of the `-mbl_` options with their names.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from itertools import product

import numpy as np

from slepc_mbl.errors import InputError
from slepc_mbl.model.circuit import Circuit
from slepc_mbl.model.disorder import distributed, stable_uniform
from slepc_mbl.model.paulis import Term

XXZ = "xxz"  # no function: it is a `Chain`
_DOT = 3  # the sun's sites that a random matrix acts on
_PAULI = {
    "I": [[1, 0], [0, 1]],
    "X": [[0, 1], [1, 0]],
    "Y": [[0, 1j], [-1j, 0]],
    "Z": [[-1, 0], [0, 1]],
}
_REAL_ON_THE_DOT = {
    "".join(letters): reduce(np.kron, [np.array(_PAULI[letter]) for letter in letters[::-1]]).real
    for letters in product(_PAULI, repeat=_DOT)
    if letters.count("Y") % 2 == 0
}


def ising(
    L: int, h: float, random: np.random.Generator, *, boundary: str, disorder: str
) -> list[Term]:
    couplings = 0.8 + 0.4 * stable_uniform(random, L)
    fields = distributed(stable_uniform(random, L), h, disorder)
    terms = [("ZZ", [j, (j + 1) % L], couplings[j]) for j in range(L - (boundary == "open"))]
    return terms + [("Z", [j], fields[j]) for j in range(L)] + [("X", [j], 1.0) for j in range(L)]


def sun(L: int, h: float, random: np.random.Generator) -> list[Term]:
    """The quantum sun of Šuntajs and Vidmar (arXiv:2203.08844), with h for α."""
    if L < _DOT:
        raise InputError(f"The quantum sun needs {_DOT} sites or more. Raise -mbl_L.")
    size = 2**_DOT
    normal = distributed(stable_uniform(random, size**2), 1.0, "gaussian").reshape(size, size)
    dot = (normal + normal.T) / math.sqrt(2 * (size + 1))
    terms = [
        (letters, list(range(_DOT)), math.fsum((dot * matrix).flat) / size)
        for letters, matrix in _REAL_ON_THE_DOT.items()
    ]
    for j, site in enumerate(range(_DOT, L)):
        partner, shift, field = stable_uniform(random, 3).tolist()
        distance = j + 0.4 * shift - 0.2 if j else 0
        terms += [("xx", [int(_DOT * partner), site], h**distance), ("z", [site], 0.5 + field)]
    return terms


def kicked_ising(L: int, h: float, random: np.random.Generator, *, boundary: str) -> Circuit:
    """Its h is the W of g = J = 1/W."""
    if not h:
        raise InputError("The kicked Ising model has g = J = 1/h, so h can't be 0. Raise -mbl_h.")
    fields = 2 * math.pi * stable_uniform(random, L)
    gates = [("ZZ", [j, (j + 1) % L], 1 / h) for j in range(L - (boundary == "open"))]
    gates += [("Z", [j], fields[j]) for j in range(L)] + [("X", [j], 1 / h) for j in range(L)]
    return Circuit(L, gates)


BUILT_IN: dict[str, Callable[..., list[Term] | Circuit]] = {
    function.__name__: function for function in (ising, sun, kicked_ising)
}
