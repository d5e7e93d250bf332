"""Small collective steps on any communicator."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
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


def agreed(
    comm: MPI.Intracomm, prepare: Callable[[], tuple[Result, Mapping[str, object]]]
) -> Result:
    """Each rank prepares a collective call, and names the values that all must have alike.

    If one rank's input is bad, or any two differ, all raise the same InputError.
    """
    if comm.size == 1:
        return prepare()[0]
    try:
        result, values = prepare()
        ours: dict[str, bytes] | str = {
            name: hashlib.sha256(repr(value).encode()).digest() for name, value in values.items()
        }
    except (ValueError, TypeError) as error:
        ours = str(error)
    reports = comm.allgather(ours)
    for rank, report in enumerate(reports):
        if isinstance(report, str):
            alone = reports.count(report) < len(reports)
            raise InputError(f"On rank {rank}: {report}" if alone else report)
    for rank, report in enumerate(reports):
        names = dict.fromkeys([*reports[0], *report])
        if differing := [name for name in names if report.get(name) != reports[0].get(name)]:
            raise InputError(
                f"Ranks 0 and {rank} disagree on {', '.join(differing)}, but they share one "
                "problem. Give all ranks the same values, as by seeding the random generator; or "
                "pass comm=MPI.COMM_SELF, so that each rank has a problem of its own."
            )
    return result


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
