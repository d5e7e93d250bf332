"""The stages of a period, as the kernels of every backend take them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_LEAST_COSINE = 1e-30  # so that a full flip has a finite tangent


class Kicks(NamedTuple):
    """A phase for each row, and then a real rotation of each site. Either may be empty."""

    phases: np.ndarray
    cosines: np.ndarray = np.empty(0)
    sines: np.ndarray = np.empty(0)

    def passes(self, sites: int) -> np.ndarray:
        """A row for each pass over so many sites: their tangents, and their cosines' product.

        With the cosines taken out, a rotation is one multiply-add for each real number.
        """
        padding = (0, -len(self.sines) % sites if len(self.sines) else sites)
        cosines = np.pad(np.maximum(self.cosines, _LEAST_COSINE), padding, constant_values=1)
        tangents = (np.pad(self.sines, padding) / cosines).reshape(-1, sites)
        return np.column_stack((tangents, cosines.reshape(-1, sites).prod(axis=1)))

    def inverse(self) -> list[Stage]:
        back = [Kicks(np.empty(0, complex), self.cosines, -self.sines)] * bool(len(self.sines))
        return [*back, Kicks(self.phases.conj())]


class Gate(NamedTuple):
    """It mixes sets of two or four rows. A set with fewer repeats its first row."""

    rows: np.ndarray  # (sets, size)
    codes: np.ndarray  # of each set's matrix
    matrices: np.ndarray
    adjoints: np.ndarray

    def inverse(self) -> list[Stage]:
        return [self._replace(matrices=self.adjoints, adjoints=self.matrices)]


Stage = Kicks | Gate
