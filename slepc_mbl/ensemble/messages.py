"""What passes between rank 0 and the leaders of the other groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slepc_mbl.ensemble.plan import Task

# Tags. Rank 0 sends lists of tasks, the last of them empty; and perhaps the word to stop.
TASKS, STOP, OUTCOME, ASIDE = range(4)


class Outcome(NamedTuple):
    task: Task
    result: bytes | str | None  # its record, or why it failed; None if the run stopped first
    caveats: tuple[str, ...] = ()
    unused_options: list[str] | None = None  # where the leader has looked
    iterated: bool = False  # so the solver has had its turn to read options
    has_checkpoint: bool = False


class VectorPart(NamedTuple):
    task: Task
    skip: int
    entries: np.ndarray


class Remark(NamedTuple):
    task: Task
    text: str


Message = Outcome | VectorPart | Remark
