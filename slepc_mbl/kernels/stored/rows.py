"""The rows of a sum of Pauli strings, for a batch of basis states."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import register_jitable

from slepc_mbl.kernels.jit import compile_cached

_WORDS, _REALS = types.int64[::1], types.float64[::1]


class Flips(NamedTuple):
    """An entry depends on the sites that it flips, and on the parities of a few masks of sites."""

    flips: np.ndarray
    mask_starts: np.ndarray
    masks: np.ndarray
    code_starts: np.ndarray
    codes: np.ndarray  # for each value of those parities; −1 where the entry is 0


@register_jitable
def _ones(word: int) -> int:
    count = 0
    while word:
        word, count = word & (word - 1), count + 1
    return count


def _signed_sums(
    words: np.ndarray, masks: np.ndarray, values: np.ndarray, sums: np.ndarray
) -> None:
    for row, word in enumerate(words):
        for term, mask in enumerate(masks):
            sums[row] += values[term] * (1 - 2 * (_ones(word & mask) & 1))


def _entries(arguments: tuple[Any, ...]) -> None:
    flips, mask_starts, masks, code_starts, table, states, owners, partners, codes = arguments
    count = 0
    for row, state in enumerate(states):
        for number, flip in enumerate(flips):
            key = 0
            for place in range(mask_starts[number + 1] - 1, mask_starts[number] - 1, -1):
                key = 2 * key + (_ones(~state & masks[place]) & 1)
            code = table[code_starts[number] + key]
            if code >= 0:
                owners[count], partners[count], codes[count] = row, state ^ flip, code
                count += 1


@cache
def _compiled(function: Callable[..., None], *arguments: Any) -> Callable[..., None]:
    return compile_cached(function, types.void(*arguments))


def signed_sums(words: np.ndarray, terms: dict[int, float]) -> np.ndarray:
    """For each word: Σ ±value, by the parity of the bits that it shares with each term's mask."""
    sums, masks, values = np.zeros(len(words)), np.array([*terms], int), [*terms.values()]
    kernel = _compiled(_signed_sums, _WORDS, _WORDS, _REALS, _REALS)
    kernel(words, masks, np.array(values, float), sums)
    return sums


def entries(flips: Flips, states: np.ndarray) -> np.ndarray:
    """Three rows, which have for each entry its state's place, its other state and its code."""
    found = np.full((3, len(states) * len(flips.flips)), -1)
    _compiled(_entries, types.Tuple([_WORDS] * 9))((*flips, states, *found))
    return found[:, : np.count_nonzero(found[0] >= 0)]
