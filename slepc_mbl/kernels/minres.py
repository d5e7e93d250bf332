"""Paige and Saunders's MINRES with a diagonal preconditioner M, its vector work in one call."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numba
import numpy as np

from slepc_mbl.kernels.arrays import aligned_zeros
from slepc_mbl.kernels.jit import compile_cached

# product(x, out, scale): out ← scale A x − out.
Product = Callable[[np.ndarray, np.ndarray, float], None]
# The scalars that pass from one iteration to the next. RESIDUAL is in the norm of M⁻¹.
_BETA, _COSINE, _SINE, _DELTA, _EPSILON, _RESIDUAL = range(6)


def _iterate(
    scalars: np.ndarray,
    inverse: np.ndarray,
    search: np.ndarray,
    lanczos: np.ndarray,
    following: np.ndarray,
    direction: np.ndarray,
    older: np.ndarray,
    solution: np.ndarray,
) -> float:
    """`following` comes as A v / β less the previous Lanczos vector. Returns the next β."""
    beta, cosine, sine = scalars[_BETA], scalars[_COSINE], scalars[_SINE]
    alpha = 0.0
    for row in range(len(search)):
        alpha += search[row] * following[row]
    alpha *= beta
    square = 0.0
    for row in range(len(search)):
        value = beta * following[row] - alpha * lanczos[row]
        following[row] = value
        square += value * value * inverse[row]
    beta = math.sqrt(square)

    epsilon, delta = scalars[_EPSILON], cosine * scalars[_DELTA] + sine * alpha
    pivot = sine * scalars[_DELTA] - cosine * alpha
    scalars[_EPSILON], scalars[_DELTA] = sine * beta, -cosine * beta
    shrink = 1 / math.sqrt(pivot * pivot + square)
    cosine, sine = pivot * shrink, beta * shrink
    length, normalize = cosine * scalars[_RESIDUAL], 1 / beta
    scalars[_BETA], scalars[_COSINE], scalars[_SINE] = beta, cosine, sine
    scalars[_RESIDUAL] *= sine
    for row in range(len(search)):
        older[row] = (search[row] - epsilon * older[row] - delta * direction[row]) * shrink
        solution[row] += length * older[row]
    for row in range(len(search)):
        following[row] *= normalize
        search[row] = following[row] * inverse[row]
    return beta


@cache
def _compiled() -> Callable[..., float]:
    return compile_cached(_iterate, numba.float64(*[numba.float64[::1]] * 8), reorder_sums=True)


class Minres:
    def __init__(self, product: Product, inverse: np.ndarray) -> None:
        """`inverse` is the diagonal of M⁻¹, and must be positive."""
        self._product, self._inverse = product, inverse
        self._work = [aligned_zeros(len(inverse)) for _ in range(5)]

    def solve(
        self, b: np.ndarray, x: np.ndarray, rtol: float, most: int, tick: Callable[[int], None]
    ) -> tuple[int, float]:
        """The iterations taken, and the relative residual. `tick` hears of those done."""
        search, lanczos, previous, direction, older = self._work
        for cleared in (x, previous, direction, older):
            cleared.fill(0)
        beta = norm = math.sqrt(b * self._inverse @ b)
        if norm == 0:
            return 0, 0.0
        lanczos[:] = b / norm
        search[:] = lanczos * self._inverse
        scalars = np.array([beta, -1, 0, 0, 0, norm])
        product, iterate, inverse, goal = self._product, _compiled(), self._inverse, rtol * norm
        iterations, at_once = 0, max(1, 200_000 // len(b))
        while iterations < most and scalars[_RESIDUAL] > goal:
            product(search, previous, 1 / beta)
            beta = iterate(scalars, inverse, search, lanczos, previous, direction, older, x)
            lanczos, previous, direction, older = previous, lanczos, older, direction
            iterations += 1
            if iterations % at_once == 0:
                tick(at_once)
        tick(iterations % at_once)
        return iterations, float(scalars[_RESIDUAL] / norm)
