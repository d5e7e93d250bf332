"""Force the block solver to take one scheme first, however much it costs."""

from contextlib import contextmanager

import pytest

from slepc_mbl.solvers.block import attempts, leapfrog_schemes
from slepc_mbl.solvers.block.leapfrog_schemes import DOUBLE, SINGLE

LEAPFROGS = {
    "plain single": (SINGLE, [0]),
    "extra single": (SINGLE, [0.05, 0.2]),
    "plain double": (DOUBLE, [0]),
    "extra double": (DOUBLE, [0.05, 0.2]),
}


class Unavailable(Exception):
    """The scheme can't meet the tolerance here, or would take too long."""


@contextmanager
def forced(name, spoil=lambda scheme: scheme, most_work=1e10):
    """Yields the names of the schemes tried. After the first, the solver chooses as usual."""
    choose, tried = attempts.choose_scheme, []

    def choose_first(outlook, request, limit):
        if tried:
            scheme = choose(outlook, request, limit)
        elif name == "chebyshev":
            scheme = choose(outlook, request, 0.0)
        else:
            precision, shares = LEAPFROGS[name]
            # Short chains leave no room for the usual margin against rounding noise.
            patch.setattr(leapfrog_schemes, "_NOISE_GAIN", 200 if outlook.dimension > 3000 else 20)
            offers = [leapfrog_schemes.predict(outlook, precision, each, limit) for each in shares]
            scheme = min(filter(None, offers), key=lambda each: each.cost, default=None)
            affordable = scheme and scheme.cost * outlook.dimension < most_work
            if not (outlook.outline.bipartite and affordable):
                raise Unavailable
            scheme = spoil(scheme)
        tried.append(scheme.name)
        return scheme

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(attempts, "choose_scheme", choose_first)
        yield tried
