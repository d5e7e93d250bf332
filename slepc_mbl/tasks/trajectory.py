"""A quench's state on its way through the times, and what is measured there."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from slepc_mbl.arrays import Array, beside, module_of, on_host, to_host
from slepc_mbl.errors import ConvergenceError
from slepc_mbl.model.circuit import System
from slepc_mbl.observables import built_in
from slepc_mbl.observables.own import measured
from slepc_mbl.observables.pieces import Pieces
from slepc_mbl.observables.states import States
from slepc_mbl.solvers.check import check_device
from slepc_mbl.solvers.checkpoints import Checkpoint
from slepc_mbl.solvers.problem import Problem

_ALWAYS = built_in.magnetization, built_in.entropy, built_in.number_entropy, built_in.twist


class Evolution(Protocol):
    name: str
    longest: float  # of the spans that it takes at once
    backend: Any

    def error(self, time: float) -> float:
        """A bound on that of the state."""

    def advanced(self, state: Array, now: float, later: float, pause: Callable[[], None]) -> Array:
        """Collective. `later` may also be an earlier time."""


def _plain(values: np.ndarray) -> tuple[str, list[Any]]:
    return values.dtype.str, np.array([values.real, values.imag]).tolist()


def _from_plain(dtype: str, parts: list[Any]) -> np.ndarray:
    real, imaginary = np.array(parts)
    return real + 1j * imaginary if "c" in dtype else real


class Trajectory:
    """It goes forwards from t = 0, and then backwards from there. Every method is collective."""

    def __init__(
        self, model: System, problem: Problem, evolution: Evolution, initial: Pieces, keeps: bool
    ) -> None:
        self._model, self._problem, self._evolution = model, problem, evolution
        self._initial, self._keeps_states = initial, keeps
        self._state, self._now = initial.vectors[0], 0.0
        self._mean = self._mean_of(self._state)
        self._measured: list[dict[str, np.ndarray]] = []
        self._states: list[np.ndarray] = []
        if saved := problem.checkpoints.restore():
            self._now, self._states = saved.facts["now"], list(saved.basis)
            rows = saved.facts["measured"]
            self._measured = [{key: _from_plain(*row[key]) for key in row} for row in rows]
            (state,) = saved.vectors
            self._state = beside(self._state, state)

    def _mean_of(self, state: Array) -> complex:
        """That of H, or of a circuit's period. Neither may change."""
        product = self._problem.shifted_alone(state)
        return complex(self._problem.layout.sum(module_of(state).vdot(state, product)))

    def _check(self) -> None:
        problem, tol = self._problem, self._problem.request.tol
        norm, drift = problem.layout.norm(self._state), abs(self._mean_of(self._state) - self._mean)
        if not (abs(norm - 1) <= tol and drift <= 3 * tol * problem.operator.norm_bound):
            raise ConvergenceError(
                f"At t = {self._now:g}, the norm is off by {abs(norm - 1):.1e} and the energy by "
                f"{drift:.1e}, which is more than -eps_tol {tol:g} allows. Raise it."
            )

    def _pause(self) -> None:
        checkpoints = self._problem.checkpoints
        if checkpoints.is_due():
            rows = [{key: _plain(row[key]) for key in row} for row in self._measured]
            unsaved = iter(self._states[checkpoints.basis_saved() :])
            facts = {"now": self._now, "measured": rows}
            checkpoints.save(Checkpoint(facts, unsaved, iter([self._state])))

    def _measure(self) -> dict[str, np.ndarray]:
        request, initial = self._problem.request, self._initial
        pieces = initial._replace(vectors=self._state[None])
        states = States(self._model, pieces, times=np.array([self._now]))
        overlap = initial.layout.sum(module_of(self._state).vdot(initial.vectors, self._state))
        return {
            **{function.__name__: function(states) for function in _ALWAYS},
            "survival": np.array([abs(overlap) ** 2]),
            "errors": np.array([self._evolution.error(self._now)]),
            **measured(request.observables, states, request.forms_at(states.L)),
        }

    def _go_to(self, target: float) -> None:
        if target * self._now < 0:
            self._state, self._now = self._initial.vectors[0], 0.0
        while self._now != target:
            longest = self._evolution.longest
            later = min(max(target, self._now - longest), self._now + longest)
            self._state = self._evolution.advanced(self._state, self._now, later, self._pause)
            self._now = later
            self._pause()

    def follow(self, times: Sequence[float]) -> tuple[dict[str, Any], np.ndarray]:
        """The values by their names in a `Quench`, and any states, in the order of the times."""
        route = sorted(set(times), key=lambda time: (time < 0, abs(time)))
        for target in route[len(self._measured) :]:
            self._go_to(target)
            self._check()
            self._measured.append(self._measure())
            if self._keeps_states:
                self._states.append(to_host(self._state))
        if not on_host(self._state):
            check_device(self._problem, self._state, self._problem.shifted_alone(self._state), 0.0)
        order = [*map({time: place for place, time in enumerate(route)}.__getitem__, times)]
        rows, model = [self._measured[place] for place in order], self._model
        values: dict[str, Any] = {key: np.concatenate([r[key] for r in rows]) for key in rows[0]}
        own = {function.__name__ for function in _ALWAYS} | {"survival", "errors"}
        values["observables"] = {key: values.pop(key) for key in [*values] if key not in own}
        (start,) = built_in.magnetization(States(model, self._initial))
        values["imbalance"] = 4 / model.L * values["magnetization"] @ start
        return values, np.array([self._states[place] for place in order if self._keeps_states])
