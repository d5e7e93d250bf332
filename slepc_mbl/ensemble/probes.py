"""Fingerprints of users' functions, from arguments that are the same in every run.

A file keeps them, so that a reader can tell two functions apart without the code of either.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from contextlib import suppress
from itertools import product

from slepc_mbl.campaign import GIVEN_FIELDS, Campaign, Physics, Point
from slepc_mbl.errors import InputError
from slepc_mbl.model.built_in import BUILT_IN, XXZ
from slepc_mbl.tasks.base import Task

_LENGTHS, _H = (12, 9), 0.75
_DRAWS = (1, 16, 256)  # so many show an impurity on one site in a thousand
_SECONDS_FOR_A_LENGTH = 3.0
_SHORT_CHAIN, _STATES = 8, 12


def _fingerprint(physics: Physics, L: int, h: float | None, index: int) -> float:
    return physics.fingerprint(physics._replace(seed=0).draw(L, h, index).terms)


def first_probe(physics: Physics) -> str:
    for L in () if physics.model in (XXZ, *BUILT_IN) else _LENGTHS:
        with suppress(InputError):
            return f"{_fingerprint(physics, L, _H, 0):.9g}"
    return ""


def _of_many_draws(physics: Physics, L: int, h: float | None) -> dict[str, float]:
    values: list[float] = []
    started = time.monotonic()
    with suppress(InputError):
        while len(values) < _DRAWS[-1] and time.monotonic() < started + _SECONDS_FOR_A_LENGTH:
            values.append(_fingerprint(physics, L, h, len(values)))
    return {f" L={L} h={h} draws={n}": math.fsum(values[:n]) for n in _DRAWS if n <= len(values)}


def model_probes(physics: Physics, points: Iterable[Point]) -> dict[str, float]:
    """At one length that other runs will try too, and at this run's own."""
    if physics.model in (XXZ, *BUILT_IN):
        return {}
    probes = next(filter(None, (_of_many_draws(physics, L, _H) for L in _LENGTHS)), {})
    for L, h in {point.L: point.h for point in points}.items():
        if not any(label.startswith(f" L={L} ") for label in probes):
            probes |= _of_many_draws(physics, L, _H) or _of_many_draws(physics, L, h)
    return probes


def observable_probes(campaign: Campaign, task: Task, is_complex: bool) -> dict[str, float]:
    physics, probes = campaign.physics, dict[str, float]()
    disorder = "uniform" if physics.disorder == GIVEN_FIELDS else physics.disorder
    fixed = Campaign(physics._replace(seed=0, disorder=disorder), (), 1)
    lengths = {point.L for point in campaign.points} | {_SHORT_CHAIN}
    for L, (name, observable) in product(lengths, task.own_observables.items()):
        with suppress(InputError, IndexError):  # the model or the function may not take that L
            model = fixed.model(Point(L, _H, None), 0)
            count, found = task.fingerprints(observable, model, is_complex, _STATES)
            probes |= {f"{name} L={L} k={count} {n}": each for n, each in enumerate(found)}
    return probes
