"""What a step computes for one row, whichever kernel takes it.

The leapfrog's updates take any values with arithmetic: numbers, arrays or registers.
docs/methods.md derives them. Energies are doubled there, so that a flip adds with weight one. Each
update is an increment, proportional to (H − σ)x. That is tiny for the levels we want, so rounding
in the coefficients hardly moves them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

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
    # The same with the weights of further steps, in which x and out change places.
    steps: Callable[..., None] | None = None
    rows_at_once: int = 400_000  # about four milliseconds, after which rank 0 serves the others


class Coefficients(NamedTuple):
    """For the rows of one half. With d = H_ii − σ, a row's doubled detuning is `scale` × d."""

    scale: Any
    mass: Any
    mass_bend: Any = 0.0  # the mass grows by this times the squared lag
    extra_mass: Any = 0.0  # 0 without the extra state
    extra_lag: Any = 0.0


class WaveStep(NamedTuple):
    """The leapfrog's step on both halves."""

    shift: float
    halves: tuple[Coefficients, Coefficients]
    dtype: np.dtype
    centre: float = 0.0  # it is taken from the hopping, where both halves hold every row

    @property
    def extra_states(self) -> int:
        """None, one for half 0, or one for each half."""
        return sum(bool(row.extra_mass) for row in self.halves)


Complex = tuple[Any, Any]


@register_jitable
def _add_product(total: Complex, left: Complex, right: Complex) -> Complex:
    return (
        total[0] + left[0] * right[0] - left[1] * right[1],
        total[1] + left[0] * right[1] + left[1] * right[0],
    )


@register_jitable
def _force(own: Complex, flips: Complex, detuning: Any) -> Complex:
    return flips[0] + detuning * own[0], flips[1] + detuning * own[1]


@register_jitable
def plain_update(own: Complex, flips: Complex, detuning: Any, row: Coefficients) -> Complex:
    weight = -2.0 / (detuning * detuning + row.mass * row.mass)
    return _add_product(own, (detuning * weight, row.mass * weight), _force(own, flips, detuning))


@register_jitable
def update_with_extra(
    own: Complex, extra: Complex, flips: Complex, detuning: Any, row: Coefficients
) -> tuple[Complex, Complex]:
    lag = row.extra_lag * detuning
    square = lag * lag
    slowing = square + 1.0
    # The denominator, times `slowing`. One division then serves both it and the response.
    along = detuning * slowing - row.extra_mass * lag
    across = (row.mass + row.mass_bend * square) * slowing + row.extra_mass
    size = along * along + across * across
    inverse = 1.0 / (size * slowing)
    damped, weight = inverse * size, inverse * slowing * slowing * -2.0
    turned = lag * damped
    felt = row.extra_mass * turned, row.extra_mass * damped
    force = _add_product(_force(own, flips, detuning), felt, extra)
    along, across = along * weight, across * weight
    change = along * force[0] - across * force[1], along * force[1] + across * force[0]
    driven = change[0] - extra[0] * 2.0, change[1] - extra[1] * 2.0
    return (
        (own[0] + change[0], own[1] + change[1]),
        (
            extra[0] - change[0] + damped * driven[0] + turned * driven[1],
            extra[1] - change[1] + damped * driven[1] - turned * driven[0],
        ),
    )
