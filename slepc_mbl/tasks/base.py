"""All that the plan and the queue know of the work on one sample."""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from mpi4py import MPI

from slepc_mbl.arrays import Array
from slepc_mbl.backends.cpu import Backend
from slepc_mbl.campaign import Physics, Point
from slepc_mbl.errors import InputError
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.machine.memory import Machine
from slepc_mbl.machine.units import format_bytes
from slepc_mbl.model.bonds import as_table
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.circuit import System
from slepc_mbl.observables import EXTRAS
from slepc_mbl.observables.own import Observable, is_built_in, name_of
from slepc_mbl.observables.rehearsal import rehearse
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.request import Request
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.solvers.sizing import Forecast, Memory, Pace

UseVectors = Callable[[Layout, Array], None]  # they are valid only during the call
Self = TypeVar("Self", bound="Task")
WIDER_INDICES = "a PETSc configured with --with-64-bit-indices"


def description_of(model: System) -> dict[str, Any]:
    """What every result says of its model."""
    source = getattr(model, "chain", None) or model
    if isinstance(source, Chain):
        return {"fields": source.fields, "couplings": as_table(source.all_couplings)}
    return {"fields": source.fields, "terms": source.terms}


def identity_of(model: System) -> dict[str, str]:
    digest = hashlib.sha256(repr(model.identity()).encode()).hexdigest()
    return {"the checksum of its fields, bonds and sector": digest[:16]}


@dataclass(frozen=True)
class Task(ABC):
    request: Request

    def with_request(self: Self, **changes: Any) -> Self:
        return replace(self, request=replace(self.request, **changes))

    @abstractmethod
    def _states(self, model: Any) -> tuple[str, int, int]:
        """The name of their axis, their number, and how many an observable gets at a time."""

    @classmethod
    def of(cls, physics: Physics, request: Request) -> Task:
        return cls(request)

    @property
    def own_observables(self) -> dict[str, Observable]:
        return {name_of(each): each for each in self.request.observables if not is_built_in(each)}

    def rehearsed(self: Self, model: System, is_complex: bool) -> Self:
        """With the forms that users' observables have at that length. It refuses faulty ones."""
        forms, reads = self.request.forms, self.request.reads_vectors
        axis, count, at_once = self._states(model)
        for name, observable in self.own_observables.items():
            (shape, dtype), own, _ = rehearse(observable, model, at_once, is_complex, axis)
            forms, reads = (*forms, (model.L, name, (count, *shape[1:]), dtype)), reads or own
        return self.with_request(forms=forms, reads_vectors=reads)

    def fingerprints(
        self, observable: Observable, model: System, is_complex: bool, count: int
    ) -> tuple[int, tuple[float, ...]]:
        """For that many states, or else for as many as it will get; none if it draws at random."""
        axis, _, at_once = self._states(model)
        try:
            first = rehearse(observable, model, count, is_complex, axis)
        except InputError:
            first = rehearse(observable, model, count := at_once, is_complex, axis)
        steady = first == rehearse(observable, model, count, is_complex, axis)
        return count, first.fingerprints * steady

    def _result_bytes(self, model: System) -> float:
        """Of the extras, with the copies that storing them takes; and of whole vectors."""
        request, (_, count, at_once) = self.request, self._states(model)
        ours = map(name_of, filter(is_built_in, request.observables))
        shapes = [EXTRAS[name].shape(count, model.basis) for name in ours]
        shapes += [shape for shape, _ in request.forms_at(model.L).values()]
        whole = count * request.returns_vectors + at_once * request.reads_vectors
        return (
            40.0 * sum(map(math.prod, shapes)) + self._entry_bytes(model) * whole * model.dimension
        )

    def _entry_bytes(self, model: Any) -> int:
        return 16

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
    def memory(self, model: Any, ranks: int) -> Memory: ...

    @abstractmethod
    def forecast(self, model: Any, pace: Pace) -> Forecast: ...

    @abstractmethod
    def checkpoint_bytes(self, model: Any) -> float:
        """At most; 0 if it keeps none."""

    @abstractmethod
    def identity(self, model: Any) -> dict[str, str]:
        """It is equal only for the same work. Its keys are the names that users know."""

    @abstractmethod
    def run(
        self,
        model: Any,
        backend: Backend,
        comm: MPI.Intracomm,
        meter: Meter,
        checkpoints: Checkpoints,
        use_vectors: UseVectors | None = None,
    ) -> Any:
        """Collective. Every rank gets the checked result."""

    @abstractmethod
    def caveats(self, model: Any, result: Any) -> list[str]:
        """What a user should know about a correct result. One kind always has the same text."""

    @abstractmethod
    def read_petsc_options(self, result: Any) -> bool:
        """Whether PETSc's solvers had their turn, so that an unused option is really unused."""

    def _smaller(self, model: Any) -> dict[str, Task]:
        """Tasks that may need less memory, by the options that ask for them."""
        return {}

    def _overflow(self, model: Any, machine: Machine, ranks: int) -> str | None:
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

    def _shortage(self, model: Any, machine: Machine, ranks: int) -> str:
        larger = (ranks << doublings for doublings in range(1, 16))
        more = next((each for each in larger if self.memory(model, each).fits(machine)), None)
        mends = [f"{more} ranks a sample with as much memory each"] if more else []
        mends += [
            name
            for name, task in self._smaller(model).items()
            if task.memory(model, ranks).fits(machine)
        ]
        return (
            f"L = {model.L} needs {self.memory(model, ranks).shortage(machine, ranks)}. It would "
            f"fit with: {'; or '.join([*mends, 'a smaller L'])}."
        )

    def fewest_ranks(self, model: Any, machine: Machine, choices: Iterable[int]) -> int:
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
