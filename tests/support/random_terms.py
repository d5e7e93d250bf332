"""Seeded Hamiltonians with terms on up to five sites, in each kind of sector."""

import numpy as np
from oracle import TermsOracle

from slepc_mbl import Model

KINDS = ("all", "even", "odd", "sz")


def _hermitian_term(random, L, kind):
    if kind == "sz":
        letters = (
            "+-" * int(random.integers(1, 3)) + "zZ"[random.integers(2) :][: random.integers(2)]
        )
    else:
        while True:
            letters = "".join(random.choice([*"XYZxyz+-I"], random.integers(1, 5)))
            flips = sum(letter not in "ZzI" for letter in letters)
            if letters.lower().count("y") % 2 == 0 and (kind == "all" or flips % 2 == 0):
                break
    sites, value = random.permutation(L)[: len(letters)].tolist(), random.normal(0, 0.5)
    return [(letters, sites, value), (letters.translate(str.maketrans("+-", "-+")), sites, value)]


def random_terms(L, kind, seed=0, h=2.0, extra=6):
    """A ring that leaves no further symmetry, and some random terms."""
    random = np.random.default_rng([4, seed])
    terms = [("z", [site], field) for site, field in enumerate(random.uniform(-h, h, L))]
    for site in range(L):
        pair = [site, (site + 1) % L]
        ring = {"all": [("x", [site], 1.0)], "sz": [("+-", pair, 0.5), ("-+", pair, 0.5)]}
        terms += [("zz", pair, 1.0), *ring.get(kind, [("xx", pair, 1.0), ("yy", pair, 0.4)])]
    return terms + [term for _ in range(extra) for term in _hermitian_term(random, L, kind)]


def flux_ring(L, flux=0.9, h=1.0, seed=0):
    """A Heisenberg ring. With its flux spread evenly, nothing is left of time reversal."""
    fields, hop = np.random.default_rng([7, seed]).uniform(-h, h, L), np.exp(1j * flux / L) / 2
    bonds = (("+-", hop), ("-+", hop.conjugate()), ("zz", 1.0))
    terms = [(pair, [j, (j + 1) % L], value) for j in range(L) for pair, value in bonds]
    return terms + [("z", [j], field) for j, field in enumerate(fields)]


def random_model(L, kind, seed=0, **keywords):
    """And its oracle."""
    terms = random_terms(L, kind, seed, **keywords)
    sector = {"all": None, "sz": L % 2 / 2}.get(kind, kind)
    return Model(L, terms, parity="odd" if kind == "odd" else None), TermsOracle(L, terms, sector)
