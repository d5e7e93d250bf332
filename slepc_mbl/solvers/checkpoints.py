"""All that a solver or a task knows of checkpoints."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from slepc_mbl.arrays import Array
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.layout import Layout


class Checkpoint(NamedTuple):
    """Any ranks and any backend can take it up. Its vectors come back on the host."""

    facts: dict[str, Any]  # plain values, the same on all ranks
    basis: Iterator[Array]  # a later checkpoint of the same attempt only adds to these
    vectors: Iterator[Array]
    basis_limit: int | None = None  # any basis vectors beyond so many are dropped


class Checkpoints:
    """This base class keeps none. Every method is collective."""

    earlier_seconds = 0.0  # of work, in the runs before this one

    def begin(
        self, identity: dict[str, str], layout: Layout, meter: Meter, dtype: type = float
    ) -> None:
        """`identity` is the task's, and all vectors have that type."""

    def end(self) -> None:
        """The work is done."""

    def restore(self) -> Checkpoint | None:
        return None

    def discard(self) -> None:
        """The solver starts another attempt, whose basis is a new one."""

    def is_due(self) -> bool:
        return False

    def basis_saved(self) -> int:
        """The number of basis vectors that the next checkpoint can leave out."""
        return 0

    def save(self, checkpoint: Checkpoint) -> None:
        """It raises if the run is to stop."""

    def stop_if_asked(self) -> None:
        """For a long stage that has nothing worth saving."""
