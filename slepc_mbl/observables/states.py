"""What an observable gets: the states of one sample."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from slepc_mbl.errors import InputError
from slepc_mbl.model import paulis
from slepc_mbl.model.circuit import System
from slepc_mbl.observables.pieces import Pieces


class Parted(BaseException):
    """All ranks raise it with the same text. A user's `except Exception` lets it pass."""


def entropy_of(probabilities: np.ndarray) -> np.ndarray:
    """Over the last axis. Rounding may have left them a little outside [0, 1]."""
    return special.entr(np.clip(probabilities, 0.0, 1.0)).sum(axis=-1) + 0.0  # never −0


def _by_flips(strings: paulis.Strings) -> dict[int, dict[int, Any]]:
    diagonal = {signs: value for (flips, signs), value in strings.items() if not flips}
    return paulis.by_flips(strings) | ({0: diagonal} if diagonal else {})


class States:
    """The k states of one sample: its eigenstates, or states of a quench.

    Its methods work where the vectors lie, on any number of ranks and on a GPU. Each rank gets
    the whole result as a NumPy array, so all ranks must make the same calls.

    Attributes:
        model: The sample's `Chain`, `Model` or `Circuit`.
        L: Its number of sites.
        energies: The k levels, if these are eigenstates.
        times: The k times, if these are states of a quench.

    Example:
        >>> from slepc_mbl import Chain, solve
        >>> def bond(states):
        ...     return states.expect([("zz", [0, 1], 1.0)])
        >>> sample = solve(Chain([0.3, -0.3]), nev=2, observables=[bond])
        >>> sample.observables["bond"].round(9).tolist()
        [-0.25, -0.25]
    """

    def __init__(self, model: System, pieces: Pieces, **axis: np.ndarray) -> None:
        self.model, self.L, self.pieces, self._axis = model, model.L, pieces, axis
        vars(self).update({name: values.copy() for name, values in axis.items()})

    def __len__(self) -> int:
        return len(self.pieces.vectors)

    def __getattr__(self, name: str) -> np.ndarray:
        raise AttributeError(
            f"the states have no {name}. They have expect, entropy, vectors, basis, model and L; "
            "eigenstates also have elements and energies, and a quench has times"
        )

    def anew(self) -> States:
        """For a user's function, which may change the arrays that it gets."""
        return States(self.model, self.pieces, **self._axis)

    def meet(self, call: object, failure: str = "") -> None:
        """A rank that fails or strays would leave the others waiting, so they compare first."""
        comm = self.pieces.layout.comm
        calls, failures = zip(*comm.allgather((call, failure)), strict=True)
        if any(failures):
            raise Parted(next(filter(None, failures)))
        if any(each != call for each in calls):
            raise Parted(": its calls differ between the ranks. Make the same ones on all")

    def _sum_of(self, terms: Iterable[Any], call: str) -> paulis.Sum:
        total = paulis.sum_of(self.L, terms)
        self.meet((call, total.strings))
        return total

    def expect(self, terms: Iterable[Any]) -> np.ndarray:
        """⟨ψ|O|ψ⟩ for each state, where O is a sum of terms. It is real if O is Hermitian."""
        total, means = self._sum_of(terms, "expect"), np.zeros(len(self), complex)
        for flips, family in _by_flips(total.strings).items():
            means += self.pieces.string_means(flips, [*family]) @ np.array([*family.values()])
        return means.real.copy() if total.unpaired is None else means

    def elements(self, terms: Iterable[Any]) -> np.ndarray:
        """The k × k matrix ⟨m|O|n⟩, where O is a sum of terms. It is for eigenstates."""
        if "times" in self._axis:
            raise InputError("A quench passes its states one by one, so use expect, not elements")
        families = _by_flips(self._sum_of(terms, "elements").strings).items()
        zero = np.zeros((len(self),) * 2, self.pieces.vectors.dtype)
        return sum((self.pieces.elements(*each) for each in families), zero)

    def entropy(self, sites: Iterable[int]) -> np.ndarray:
        """The entanglement entropy of any set of sites, counted from 0, for each state."""
        listed = paulis.checked_sites(sites, self.L)
        if len(set(listed)) < len(listed):
            raise InputError(f"The sites {list(listed)} hold one twice. Give each once")
        self.meet(("entropy", word := sum(1 << site for site in listed)))
        if len(listed) in (0, self.L):
            return np.zeros(len(self))
        return entropy_of(self.pieces.schmidt_weights(word, roughly=True))

    @cached_property
    def vectors(self) -> np.ndarray:
        """The whole states, as a k × n array. They are gathered only if this is read."""
        self.meet("vectors")
        return self.pieces.layout.whole(self.pieces.vectors)

    @property
    def basis(self) -> np.ndarray:
        """The n basis states that the vectors' columns stand for, as ascending integers."""
        return self.model.states
