"""Force the block solver to take one scheme first, however much it costs."""

from contextlib import contextmanager

import pytest

from slepc_mbl.solvers.block import attempt, ladder
from slepc_mbl.solvers.block.leapfrog_scheme import DOUBLE, SHARES, SINGLE, predict

LEAPFROGS = {
    "plain single": (SINGLE, [0]),
    "extra single": (SINGLE, SHARES[1:]),
    "plain double": (DOUBLE, [0]),
    "extra double": (DOUBLE, SHARES[1:]),
    "relaxed plain single": (SINGLE, [0]),
    "relaxed extra double": (DOUBLE, SHARES[1:]),
}


class Unavailable(Exception):
    """The scheme can't meet the tolerance here, or would take too long."""


@contextmanager
def forced(name, spoil=lambda scheme: scheme, most_work=1e10):
    """Yields the names of the schemes tried. After the first, the solver chooses as usual."""
    choose, tried = ladder.choose_scheme, []

    def choose_first(inputs, limit):
        if tried:
            scheme = choose(inputs, limit)
        elif name == "chebyshev":
            scheme = choose(inputs, 0.0)
        else:
            (precision, shares), relaxed = LEAPFROGS[name], "relaxed" in name
            offers = [predict(inputs, precision, each, limit, relaxed) for each in shares]
            scheme = min(filter(None, offers), key=lambda each: each.cost, default=None)
            affordable = scheme and scheme.cost * inputs.dimension < most_work
            if not affordable:
                raise Unavailable
            scheme = spoil(scheme)
        if not scheme.trial or inputs.stretch:  # or else the solver chooses again after the trial
            tried.append(scheme.name)
        return scheme

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ladder, "choose_scheme", choose_first)
        patch.setattr(attempt, "_LAPACKS_REACH", 0)
        yield tried
