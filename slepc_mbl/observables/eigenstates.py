"""Eigenvectors as observables see them: possibly spread over ranks, by rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Eigenstates(NamedTuple):
    L: int
    up_spins: int
    states: np.ndarray  # the basis states of our rows
    vectors: np.ndarray  # (nev, our rows)
    ranks: int
    sum: Callable[[np.ndarray], np.ndarray]  # over ranks
    redistribute: Callable[[np.ndarray], tuple[slice, np.ndarray]]  # pieces of all → some, whole
