import numpy as np
from hypothesis import strategies as st
from oracle import Oracle

from slepc_mbl import Chain


@st.composite
def chains(draw, shortest=2, longest=12):
    L = draw(st.integers(shortest, longest))
    fields = draw(st.lists(st.floats(-10, 10), min_size=L, max_size=L))
    boundary = draw(st.sampled_from(["periodic", "open"]))
    ups = draw(st.one_of(st.just(L // 2), st.integers(0, L)))
    return Chain(fields, boundary, draw(st.floats(-3, 3)), ups - L / 2)


def disordered(L, h=3.0, seed=0, **keywords):
    return Chain(np.random.default_rng(seed).uniform(-h, h, L), **keywords)


def random_bonds(random, L, bipartite=False, extra=None):
    """A path through the sites in a random order, and some further bonds, which may repeat."""
    order = random.permutation(L)
    places = [(k, k + 1) for k in range(L - 1)]
    for _ in range(random.integers(L) if extra is None else extra):
        first, second = random.choice(L, 2, replace=False)
        places += [(first, second)] * (not bipartite or (first - second) % 2)
    return [(order[a], order[b], *random.uniform(-1.5, 1.5, 2)) for a, b in places]


def with_random_bonds(L, seed=0, h=3.0, sz=None, **keywords):
    """The chain, and its oracle, which gets the bonds as they were drawn."""
    random = np.random.default_rng(seed)
    fields, bonds = random.uniform(-h, h, L), random_bonds(random, L, **keywords)
    return Chain(fields, sz=sz, couplings=bonds), Oracle(fields, sz=sz, couplings=bonds)
