"""What a step computes for one row, whichever kernel takes it.

The leapfrog's updates take any values with arithmetic: numbers, arrays or registers.
solvers/block derives them. Energies are doubled there, so that a flip adds with weight one. Each
update is an increment, proportional to (H − σ)x. That is tiny for the levels we want, so rounding
in the coefficients hardly moves them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numba.extending import register_jitable

LANES = 4  # vectors interleaved in a block: one 256-bit register a row


class Step(NamedTuple):
    """out ← scale (H − shift) x − [subtract] out + weight extra."""

    shift: float
    scale: float = 1.0
    subtract: bool = False
    weight: float = 0.0


class StepKernel(NamedTuple):
    """For arrays on the CPU."""

    step: Callable[..., None]  # (x, halo, out, extra, *Step)
    # The same for steps that subtract, with the weights of further ones; x and out change places.
    steps: Callable[..., None] | None = None
    rows_at_once: int = 400_000  # about four milliseconds, after which rank 0 serves the others


class Coefficients(NamedTuple):
    """For the rows of one half. With d = H_ii − σ, a row's doubled detuning is `scale` × d."""

    scale: Any
    mass: Any
    mass_bend: Any = 0.0  # the mass grows by this times the squared detuning
    extra_mass: Any = 0.0  # the extra state's part of the mass; 0 without that state
    extra_lag: Any = 0.0
    relaxation: Any = 1.0  # the part of its change that a row takes


class WaveStep(NamedTuple):
    """The leapfrog's step on both halves."""

    shift: float
    halves: tuple[Coefficients, Coefficients]
    dtype: np.dtype
    centre: float = 0.0  # it is taken from the hopping, where both halves hold every row
    relaxations: tuple[float, ...] = (1.0,)  # of consecutive double steps, over and over

    @property
    def cycle(self) -> list[Coefficients]:
        """For each step, until they repeat."""
        return [row._replace(relaxation=each) for each in self.relaxations for row in self.halves]

    @property
    def relaxed(self) -> bool:
        """Half 1 then reads half 0 as a whole step would leave it, so that is kept as well."""
        return self.relaxations != (1.0,)

    @property
    def extra_states(self) -> int:
        """None, one for half 0, or one for each half."""
        return sum(bool(row.extra_mass) for row in self.halves)


Complex = tuple[Any, Any]


@register_jitable
def _change(force: Complex, along: Any, across: Any, row: Coefficients) -> tuple[Any, Complex]:
    """−2 ω force / (along − i across), as two factors. The slow division runs beside the second."""
    weight = row.relaxation * -2.0 / (along * along + across * across)
    return weight, (along * force[0] - across * force[1], along * force[1] + across * force[0])


@register_jitable
def _plus(own: Complex, weight: Any, change: Complex) -> Complex:
    return own[0] + weight * change[0], own[1] + weight * change[1]


@register_jitable
def plain_update(
    own: Complex, flips: Complex, detuning: Any, row: Coefficients
) -> tuple[Complex, Complex]:
    """The new value, and what it would be without relaxation."""
    weight, direction = _change(_plus(flips, detuning, own), detuning, row.mass, row)
    return _plus(own, weight, direction), _plus(own, weight * (1.0 / row.relaxation), direction)


@register_jitable
def update_with_extra(
    own: Complex, extra: Complex, flips: Complex, detuning: Any, row: Coefficients
) -> tuple[Complex, Complex, Complex]:
    """The same two values, and then the new `extra`, which is m (v − a).

    The fraction for a′ is expanded by 1/q, and v′ then follows from a′.
    """
    force, lag = _plus(flips, detuning, own), row.extra_lag * detuning
    mass = row.mass + row.mass_bend * (detuning * detuning)
    felt = force[0] - (lag * force[1] + extra[1]), force[1] + (lag * force[0] + extra[0])
    along, across = detuning + (mass - row.extra_mass) * lag, mass - detuning * lag
    weight, direction = _change(felt, along, across, row)
    change, twice = (weight * direction[0], weight * direction[1]), row.relaxation * 2.0
    return (
        (own[0] + change[0], own[1] + change[1]),
        _plus(own, 1.0 / row.relaxation, change),
        (
            extra[0] + force[1] * twice - mass * change[0] + detuning * change[1],
            extra[1] - force[0] * twice - mass * change[1] - detuning * change[0],
        ),
    )


class Place(Protocol):
    def load(self) -> Complex: ...

    def store(self, parts: Complex) -> None: ...


def update_in_place(
    own: Place,
    extra: Place | None,
    read: Place | None,
    flips: Complex,
    detuning: Any,
    row: Coefficients,
) -> None:
    """For a CPU's kernels. `read` is where the other half reads the rows, unless that is `own`."""
    if extra is None:
        after, whole = plain_update(own.load(), flips, detuning, row)
    else:
        after, whole, lagging = update_with_extra(own.load(), extra.load(), flips, detuning, row)
        extra.store(lagging)
    own.store(after)
    if read is not None:
        read.store(whole)
