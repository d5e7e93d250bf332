"""All that a solver knows of checkpoints."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np


class Snapshot(NamedTuple):
    """Vectors are this rank's rows of host vectors, so any number of ranks can take them up."""

    facts: dict[str, Any]  # plain values, the same on all ranks
    basis: Iterable[np.ndarray]  # a later snapshot of the same attempt only adds to these
    vectors: Iterable[np.ndarray]


class Saved(NamedTuple):
    facts: dict[str, Any]
    basis: Iterator[np.ndarray]
    vectors: Iterator[np.ndarray]


class Checkpoints:
    """This base class keeps none. Every method is collective."""

    def restore(self) -> Saved | None:
        return None

    def discard(self) -> None:
        """The solver starts another attempt, whose basis is a new one."""

    def is_due(self) -> bool:
        return False

    def basis_saved(self) -> int:
        """The number of basis vectors that the next snapshot can leave out."""
        return 0

    def save(self, snapshot: Snapshot) -> None:
        """It raises if the run is to stop."""

    def stop_if_asked(self) -> None:
        """For a long stage that has nothing worth saving."""
