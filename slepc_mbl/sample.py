"""The results for one disorder sample."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """One sample's eigenpairs. Arrays have a row for each, in ascending order of energy.

    `h` is NaN where the fields were given rather than drawn. `observables` maps the names of the
    extras that were asked for to their values. Where they were asked for, a sample has
    `vectors`, and the `basis` states that their columns stand for. `scheme` says how the block
    solver went about it, and is empty for other methods. `couplings` has a row (i, j, J_xy, J_z)
    for each bond, with sites counted from 0. A `Model` has `terms` instead, as Pauli matrices,
    and a `Circuit` has its gates there. With levels alone, what needs the vectors is empty.
    """

    L: int
    h: float
    epsilon: float
    index: int
    fields: np.ndarray
    e_min: float
    e_max: float
    target: float
    energies: np.ndarray
    residuals: np.ndarray
    entropy: np.ndarray = field(default_factory=lambda: np.empty(0))
    gap_ratios: np.ndarray
    twist: np.ndarray = field(default_factory=lambda: np.empty(0, complex))
    magnetization: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    matvecs: int
    seconds: float
    method: str
    scheme: str = ""
    couplings: np.ndarray = field(default_factory=lambda: np.empty((0, 4)))
    terms: list[Any] = field(default_factory=list)
    observables: dict[str, np.ndarray] = field(default_factory=dict)
    vectors: np.ndarray | None = None
    basis: np.ndarray | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Quench:
    """One sample's quench. Arrays have a row for each of the `times`, in their given order.

    `initial` spells a product state with site 1 first, and is empty for a given vector. `errors`
    bounds the error of each state. `method` is "chebyshev", "dense" or, for a circuit, "periods".
    The rest is as in `Sample`.
    """

    L: int
    h: float
    index: int
    fields: np.ndarray
    initial: str
    times: np.ndarray
    magnetization: np.ndarray
    imbalance: np.ndarray
    entropy: np.ndarray
    number_entropy: np.ndarray
    twist: np.ndarray
    survival: np.ndarray
    errors: np.ndarray
    matvecs: int
    seconds: float
    method: str
    couplings: np.ndarray = field(default_factory=lambda: np.empty((0, 4)))
    terms: list[Any] = field(default_factory=list)
    observables: dict[str, np.ndarray] = field(default_factory=dict)
    vectors: np.ndarray | None = None
    basis: np.ndarray | None = None
