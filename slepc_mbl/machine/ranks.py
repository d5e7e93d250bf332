"""Small collective steps on any communicator."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

from slepc_mbl.errors import InputError

Result = TypeVar("Result")


def place_on_node(comm: MPI.Intracomm) -> tuple[int, int]:
    """Collective. Our rank among those of `comm` on this node, and their number."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    place = node.rank, node.size
    node.Free()
    return place


def from_root(comm: MPI.Intracomm, compute: Callable[[], Result]) -> Result:
    """Compute on rank 0. All ranks get the result, or raise the same InputError."""
    outcome: Result | InputError | None = None
    if comm.rank == 0:
        try:
            outcome = compute()
        except InputError as error:
            outcome = error
    outcome = comm.bcast(outcome)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome  # type: ignore[return-value]
