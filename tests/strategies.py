import numpy as np
from hypothesis import strategies as st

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
