"""The one registry of tasks: for each name in a file, what does the work."""

from __future__ import annotations

from slepc_mbl.campaign import EIGENPAIRS, LEVELS, QUENCH, Physics
from slepc_mbl.request import Request
from slepc_mbl.tasks.base import Task
from slepc_mbl.tasks.circuits import FloquetTask, PeriodsTask
from slepc_mbl.tasks.eigenpairs import EigenpairTask
from slepc_mbl.tasks.quench import QuenchTask

# Each has one class for a Hamiltonian, and one for a circuit.
TASKS: dict[str, tuple[type[Task], type[Task]]] = {
    EIGENPAIRS: (EigenpairTask, FloquetTask),
    LEVELS: (EigenpairTask, FloquetTask),
    QUENCH: (QuenchTask, PeriodsTask),
}


def task_of(physics: Physics, request: Request) -> Task:
    return TASKS[physics.task][physics.circuit].of(physics, request)
