"""Try a user's function on made-up states, which is quick at any length.

That finds its faults and its shape before a long solve. The states are the same on every machine,
so what it makes of them also tells it from another function of the same name.
"""

from __future__ import annotations

import math
import warnings
import zlib
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.model.circuit import System
from slepc_mbl.model.connected import ListedBasis
from slepc_mbl.model.disorder import generator_for, stable_uniform
from slepc_mbl.observables.own import Form, Observable, evaluated, form_of
from slepc_mbl.observables.pieces import Pieces
from slepc_mbl.observables.states import States
from slepc_mbl.observables.tables import Tables

_SUPPORT = 128  # basis states with an amplitude
_SHARPEST = 12  # the power of its random amplitudes that makes the first state nearly a product
_ALONE = SimpleNamespace(
    comm=SimpleNamespace(allgather=lambda ours: [ours], bcast=lambda ours: ours),
    row_counts=[_SUPPORT],
    sum=np.asarray,
    redistribute=lambda vectors, _turn: (slice(None), vectors),
)


class Rehearsal(NamedTuple):
    form: Form
    reads_vectors: bool
    fingerprints: tuple[float, float]  # of its values, and of its calls


def _weight(key: object) -> float:
    return 1 + zlib.crc32(repr(key).encode()) / 2**32


class _MadeUp(States):
    def __init__(self, model: System, count: int, is_complex: bool, axis: str) -> None:
        basis, random = model.basis, generator_for(0, model.L, 0.0, 0)
        picks = np.arange(size := min(_SUPPORT, basis.dimension)) + stable_uniform(random, size)
        self._rows = np.unique((picks * basis.dimension / size).astype(int))
        words = np.concatenate([basis.states(range(row, row + 1)) for row in self._rows.tolist()])
        parts = 2 * stable_uniform(random, 2 * count * len(words)).reshape(2, count, -1) - 1
        vectors = parts[0] + 1j * parts[1] if is_complex else parts[0]
        vectors *= np.abs(vectors) ** np.linspace(_SHARPEST * (count > 1), 0, count)[:, None]
        if count <= len(words):
            columns, triangle = np.linalg.qr(vectors.T)
            vectors = (columns * np.sign(triangle.diagonal().real)).T
        vectors = np.ascontiguousarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
        tables = Tables(ListedBasis.of(model.L, words), (len(words),), 0)
        along = np.cumsum(0.5 + stable_uniform(random, count)) / count
        super().__init__(model, Pieces(vectors, tables, _ALONE), **{axis: along})
        self.calls = 0.0

    def meet(self, call: Any, failure: str = "") -> None:
        """Most operators have no element between so few basis states, so we note them."""
        super().meet(call, failure)
        if isinstance(call, tuple):
            parts = call[1] if isinstance(call[1], dict) else {call[1]: 1}
            self.calls += sum(abs(v) * _weight((call[0], k, v.real > 0)) for k, v in parts.items())

    @cached_property
    def vectors(self) -> np.ndarray:
        whole = np.zeros((len(self), self.model.dimension), self.pieces.vectors.dtype)
        whole[:, self._rows] = self.pieces.vectors
        return whole


def rehearse(
    observable: Observable, model: System, count: int, is_complex: bool, axis: str
) -> Rehearsal:
    """`axis` is "energies" or "times". It needs no other rank."""
    states = _MadeUp(model, count, is_complex, axis)

    def is_hopeless(values: np.ndarray) -> bool:
        """Among few basis states, a ratio of two means may be 0/0 by no fault of its own."""
        is_fair = model.dimension <= _SUPPORT or not (states.calls or "vectors" in vars(states))
        return is_fair and count > 1 and not np.isfinite(values).any()

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        values = evaluated(observable, states, None, is_hopeless)
    parts = np.nan_to_num(values.ravel().view(float), posinf=0, neginf=0)
    weights = 2 + np.cos(np.arange(len(parts)) * math.e)
    fingerprints = float(weights @ (np.abs(parts) + parts / 3)), states.calls
    return Rehearsal(form_of(values), "vectors" in vars(states), fingerprints)
