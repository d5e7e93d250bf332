"""All that the plan and the queue know of the work on one sample."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

from slepc_mbl.arrays import Array
from slepc_mbl.backends.cpu import Backend
from slepc_mbl.campaign import Point
from slepc_mbl.errors import InputError
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.machine.memory import Machine
from slepc_mbl.machine.units import format_bytes
from slepc_mbl.model.bonds import as_table
from slepc_mbl.model.terms import Model, Spins
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.request import Request
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.solvers.sizing import Forecast, Memory, Pace

UseVectors = Callable[[Layout, Array], None]  # they are valid only during the call
WIDER_INDICES = "a PETSc configured with --with-64-bit-indices"


def description_of(model: Spins) -> dict[str, Any]:
    """What every result says of its model."""
    if isinstance(model, Model):
        return {"fields": model.fields, "terms": model.terms}
    return {"fields": model.fields, "couplings": as_table(model.all_couplings)}


def identity_of(model: Spins) -> dict[str, str]:
    digest = hashlib.sha256(repr(model.identity()).encode()).hexdigest()
    return {"the checksum of its fields, bonds and sector": digest[:16]}


class Task(ABC):
    request: Request

    @property
    def shares_a_gpu(self) -> bool:
        """Whether it can run beside others there. PETSc's vectors have one stream for all."""
        return self.request.device != "cpu" and not self.request.traits.takes_petsc_matrix

    @property
    @abstractmethod
    def description(self) -> str:
        """For the plan that a run prints."""

    @property
    def advice_if_slow(self) -> str:
        return ""

    @abstractmethod
    def at(self, point: Point, index: int) -> Task:
        """With that sample's own settings."""

    @abstractmethod
    def memory(self, model: Spins, ranks: int) -> Memory: ...

    @abstractmethod
    def forecast(self, model: Spins, pace: Pace) -> Forecast: ...

    @abstractmethod
    def checkpoint_bytes(self, model: Spins) -> float:
        """At most; 0 if it keeps none."""

    @abstractmethod
    def identity(self, model: Spins) -> dict[str, str]:
        """It is equal only for the same work. Its keys are the names that users know."""

    @abstractmethod
    def run(
        self,
        model: Spins,
        backend: Backend,
        comm: MPI.Intracomm,
        meter: Meter,
        checkpoints: Checkpoints,
        use_vectors: UseVectors | None = None,
    ) -> Any:
        """Collective. Every rank gets the checked result."""

    @abstractmethod
    def caveats(self, model: Spins, result: Any) -> list[str]:
        """What a user should know about a correct result. One kind always has the same text."""

    @abstractmethod
    def read_petsc_options(self, result: Any) -> bool:
        """Whether PETSc's solvers had their turn, so that an unused option is really unused."""

    def _smaller(self) -> dict[str, Task]:
        """Tasks that may need less memory, by the options that ask for them."""
        return {}

    def _overflow(self, model: Spins, machine: Machine, ranks: int) -> str | None:
        if model.dimension > machine.most_rows:
            return (
                f"L = {model.L} has {model.dimension:,} states, and a GPU's kernels can count only "
                f"{machine.most_rows:,}. Lower L, or use -mbl_device cpu."
            )
        if LANES * model.dimension <= machine.max_index:
            return None
        mend = f"Use {WIDER_INDICES}" if machine.max_index < 2**32 else "Lower L"
        return (
            f"L = {model.L} has {model.dimension:,} states, which overflows PETSc's indices. "
            f"{mend}."
        )

    def _shortage(self, model: Spins, machine: Machine, ranks: int) -> str:
        larger = (ranks << doublings for doublings in range(1, 16))
        more = next((each for each in larger if self.memory(model, each).fits(machine)), None)
        mends = [f"{more} ranks a sample with as much memory each"] if more else []
        mends += [
            name
            for name, task in self._smaller().items()
            if task.memory(model, ranks).fits(machine)
        ]
        return (
            f"L = {model.L} needs {self.memory(model, ranks).shortage(machine, ranks)}. It would "
            f"fit with: {'; or '.join([*mends, 'a smaller L'])}."
        )

    def fewest_ranks(self, model: Spins, machine: Machine, choices: Iterable[int]) -> int:
        """The first of the choices that can hold one sample. Refuses one that none can."""
        for ranks in choices:
            overflow = self._overflow(model, machine, ranks)
            fits = self.memory(model, ranks).fits(machine)
            if fits and overflow is None:
                return ranks
        if overflow is not None and not fits:
            in_all = format_bytes(sum(self.memory(model, 1)))
            overflow += f" It also needs about {in_all} of memory in all."
        raise InputError(overflow or self._shortage(model, machine, ranks))
