"""Seeded circuits of each kind that the kernels and the solver tell apart."""

import numpy as np
from oracle import CircuitOracle
from scipy.stats import unitary_group

from slepc_mbl import Circuit

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
CNOT = np.eye(4)[[0, 1, 3, 2]]


def bricks(L):
    return [[j, (j + 1) % L] for first in (0, 1) for j in range(first, L, 2)]


def kicked(random, L, kick=None, coupling=None, h=np.pi):
    kick, coupling = kick or random.uniform(0.1, 0.8), coupling or random.uniform(0.1, 0.8)
    gates = [("ZZ", pair, coupling * random.uniform(0.5, 1.5)) for pair in bricks(L)]
    gates += [("Z", [j], random.uniform(-h, h)) for j in range(L)]
    return gates + [("X", [j], kick) for j in range(L)]


def any_kicks(random, L):
    kicks = [(unitary_group.rvs(2, random_state=random), [j]) for j in random.permutation(L)[1:]]
    return [*kicked(random, L), *kicks]


def two_kicks(random, L):
    return [*kicked(random, L), ("ZZZ", [0, 1, L - 1], 0.7), *kicked(random, L), ("y", [0], 0.3)]


def haar(random, L):
    return [(unitary_group.rvs(4, random_state=random), pair[::-1]) for pair in bricks(L)]


def hopping(random, L):
    gates = [("z", [j], random.uniform(-3, 3)) for j in range(L)]
    for pair in bricks(L):
        angle = random.uniform(0.1, 0.6)
        gates += [("XX", pair, angle), ("YY", pair, angle), ("ZZ", pair, 0.3)]
    return gates


def pairs(random, L):
    """It conserves only the parity, and has a real form."""
    fields = [("Z", [j], random.uniform(0, 3)) for j in range(L)]
    return [*fields, *(("XX", pair, random.uniform(0.2, 0.8)) for pair in bricks(L))]


def strings(random, L):
    sites = (random.permutation(L)[: random.integers(1, 6)].tolist() for _ in range(2 * L))
    gates = [("".join(random.choice([*"XYZxyz"], len(s))), s, random.normal()) for s in sites]
    return [*kicked(random, L), *gates]


def time_crystal(random, L):
    """Its levels come in pairs that lie π apart, and those of one h are exponentially close."""
    kick = np.pi / 2 * (1 - random.choice([0.0, 1e-3, 0.03]))
    return kicked(random, L, kick, np.pi / 4, h=random.choice([0.0, 1e-6, np.pi]))


def nearly_still(random, L):
    """Its levels crowd on a short arc."""
    scale = 10 ** random.uniform(-3, -1)
    return [(letters, sites, scale * angle) for letters, sites, angle in kicked(random, L)]


def clean(random, L):
    coupling, field, kick = random.uniform(0.2, 0.8, 3)
    gates = [("ZZ", pair, coupling) for pair in bricks(L)]
    return gates + [(P, [j], angle) for P, angle in (("Z", field), ("X", kick)) for j in range(L)]


def clifford(random, L):
    chosen = random.permutation(L)[: L // 2 + 1]
    return [*((HADAMARD, [j]) for j in chosen), *((CNOT, pair) for pair in bricks(L))]


KINDS = {
    each.__name__: each
    for each in (
        *(kicked, any_kicks, two_kicks, haar, hopping, pairs, strings),
        *(time_crystal, nearly_still, clean, clifford),
    )
}


def random_circuit(L, kind, seed=0):
    """And its oracle."""
    gates = KINDS[kind](np.random.default_rng([5, seed]), L)
    sector = {"hopping": L % 2 / 2, "pairs": "even"}.get(kind)
    named = None if sector is not None else "all"
    return Circuit(L, gates, sector=named), CircuitOracle(L, gates, sector)
