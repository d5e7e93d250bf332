"""The part of the leapfrog's CUDA kernels that is the same for every matrix.

A state is an array of complex numbers, with the waves of a row side by side. A launch updates one
half, and adds the new values to the sums over time, which saves a pass through the memory.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import cuda

from slepc_mbl.kernels.cuda.plan import Plan
from slepc_mbl.kernels.leapfrog import Coefficients, plain_update, update_with_extra


def leapfrog_plan(
    kernel: Any, grid: tuple[int, int], tables: tuple[Any, ...], dtype: np.dtype
) -> Plan:
    """For the state, its halo, the extra state and the sums of both; then `moves` and a weight.

    Unless it `moves`, a launch only adds to the sums.
    """
    state, sums = np.result_type(dtype, np.complex64), np.dtype(complex)
    return Plan(kernel, grid, tables, (state, state, state, sums, sums), (bool, float))


@cuda.jit(device=True, inline="always")
def update_entry(
    coefficients: Any,
    state: Any,
    extra: Any,
    sums: Any,
    extra_sums: Any,
    moves: bool,
    weight: float,
    own: int,
    flips: complex,
    offset: float,
) -> None:
    """`offset` is H_ii − σ."""
    row = Coefficients(
        coefficients[0], coefficients[1], coefficients[2], coefficients[3], coefficients[4]
    )
    before, pull, detuning = state[own], (flips.real, flips.imag), row.scale * offset
    if not moves:
        after = np.float64(before.real), np.float64(before.imag)
    elif row.extra_mass == 0.0:
        after = plain_update((before.real, before.imag), pull, detuning, row)
    else:
        old = extra[own]
        after, lagging = update_with_extra(
            (before.real, before.imag), (old.real, old.imag), pull, detuning, row
        )
        extra[own] = complex(lagging[0], lagging[1])
        if weight != 0.0:
            extra_sums[own] += complex(weight * lagging[0], weight * lagging[1])
    state[own] = complex(after[0], after[1])
    if weight != 0.0:
        sums[own] += complex(weight * after[0], weight * after[1])
