"""Users' functions as observables: their names, and the checks on what they return."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from slepc_mbl.errors import InputError, ObservableError
from slepc_mbl.model.functions import cause_of, load_function, where
from slepc_mbl.observables import EXTRAS
from slepc_mbl.observables.states import Parted, States

Observable = str | Callable[..., Any]  # a built-in's name, file.py:function, or a function
Form = tuple[tuple[int, ...], str]  # the shape and the type of one sample's values
# The names of our datasets, averages and figures. A test keeps this list whole.
OUR_NAMES = frozenset(
    """
    fields couplings terms epsilon e_min e_max target seconds energies residuals entropy gap_ratios
    twist magnetization matvecs method scheme imbalance survival errors initial vectors basis times
    checksum run failure status observables index L h n samples failed pending farthest unfolded
    r S z2 G S_variance S_controlled z2_controlled delta_min participation_1 participation_2
    participation_3 zz_correlation xx_correlation r_distribution S_distribution form_factor
    heisenberg_time thouless_time thouless_tau gap_ratio twist_thermal twist_localized
    entropy_per_site crossings collapse differences decay
    """.split()  # noqa: SIM905
) | {*EXTRAS}
_OUR_ENDINGS = ("_err", "_typical", "_real", "_imag")


def name_of(observable: Observable) -> str:
    if isinstance(observable, str):
        return observable.replace(":", ".").rpartition(".")[2]
    return getattr(observable, "__name__", None) or repr(observable)


def is_built_in(observable: Observable) -> bool:
    return isinstance(observable, str) and observable in EXTRAS


def _described(observable: Observable) -> str:
    code = getattr(inspect.unwrap(observable) if callable(observable) else None, "__code__", None)
    place = f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""
    return f"The observable {name_of(observable)}{place}"


def in_order(observables: Iterable[Observable]) -> tuple[Observable, ...]:
    """Ours come first, so that the same choice always gives the same file."""
    chosen = [*dict.fromkeys(observables)]
    own = sorted((each for each in chosen if not is_built_in(each)), key=name_of)
    names = [*map(name_of, own)]
    for each, name in zip(own, names, strict=True):
        stems = {name.removesuffix(ending) for ending in _OUR_ENDINGS}
        if not name.isidentifier():
            raise InputError(f"{_described(each)} has no name to be stored under. Use def.")
        if stems & OUR_NAMES:
            raise InputError(f"{_described(each)} has a name of ours. Rename it.")
        if sum(map(names.count, stems)) > 1:
            raise InputError(f"{_described(each)} would share a name with another. Rename it.")
    return (*(name for name in EXTRAS if name in chosen), *own)


def function_of(observable: Observable) -> Callable[..., Any]:
    if callable(observable):
        return observable
    if observable in EXTRAS:
        return EXTRAS[observable].measure
    return load_function("-mbl_observables", observable, (*EXTRAS, "all"))


def form_of(values: np.ndarray) -> Form:
    return values.shape, "<c16" if np.iscomplexobj(values) else "<f8"


def _fault(values: np.ndarray, count: int, expected: Form | None) -> str:
    if values.dtype.kind not in "biufc":
        return "it returns no array of numbers. Return one"
    if values.shape[:1] != (count,) or not values.size:
        return (
            f"it returns the shape {values.shape} for {count} state(s). Give the first axis an "
            "entry for each state, as np.stack(columns, axis=1) does"
        )
    if expected and values.shape[1:] != expected[0][1:]:
        return (
            f"its shape for a state changes from {expected[0][1:]} to {values.shape[1:]}. Let it "
            "depend on L alone"
        )
    if expected and np.iscomplexobj(values) and expected[1] == "<f8":
        return "its values change from real to complex. Always return the same type"
    return ""


def evaluated(
    observable: Observable,
    states: States,
    expected: Form | None,
    lacks_numbers: Callable[[np.ndarray], bool] = lambda values: not np.isfinite(values).all(),
) -> np.ndarray:
    """Collective. A user's function's checked values."""
    function = function_of(observable)
    subject = _described(function).replace(name_of(function), name_of(observable), 1)
    try:
        try:
            values = np.array(function(states))
            fault = _fault(values, len(states), expected)
            if not fault and lacks_numbers(values):
                fault = "it returns NaN or infinity. Guard its divisions and logarithms"
            failure = fault and f": {fault}"
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            failure = f"{where(error)}: {cause_of(error)}"
        states.meet("the end", failure)
    except Parted as parted:
        raise ObservableError(f"{subject} fails{parted}.") from None
    return states.pieces.layout.comm.bcast(values.astype((expected or form_of(values))[1]))


def measured(
    observables: Iterable[Observable], states: States, forms: Mapping[str, Form]
) -> dict[str, np.ndarray]:
    return {
        name_of(each): function_of(each)(states)
        if is_built_in(each)
        else evaluated(each, states.anew(), forms.get(name_of(each)))
        for each in observables
    }
