"""Order a run's samples, and divide the ranks into crews that each hold one sample."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from slepc_mbl.backends.cpu import CPU
from slepc_mbl.campaign import Campaign, Point
from slepc_mbl.errors import InputError
from slepc_mbl.kernels.updates import LANES, Step
from slepc_mbl.machine.memory import Machine
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.circuit import System
from slepc_mbl.operators.spins import operator_of
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.solvers.sizing import Forecast, Pace
from slepc_mbl.tasks.base import Task

_LONGEST = 22  # its blocks overflow the caches, so longer chains go at much the same pace
_MOST_ROWS = 750_000
_MOST_ROWS_A_ROUND = 3_000_000
_ROWS_FOR_A_STEP = 50  # so that short chains, whose samples are quick, get a quick probe
_SIDE = 200  # of the matrices whose product times the dense steps
# A rank that only writes then costs at most 2% of the job, and no sample waits long for its turn.
_RANKS_FOR_A_WRITER, _SAMPLES_A_RANK_FOR_A_WRITER = 48, 20
_ROWS_TO_FILL_A_GPU, _MOST_AT_ONCE = 1 << 19, 8  # beyond so many, they only wait for Python
_SAMPLES_TO_FORECAST = 16  # for each length; one sample's time may be a third off the mean


def _seconds(operation: Callable[[], object], rounds: int) -> float:
    operation()
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        operation()
        times.append(time.perf_counter() - started)
    return float(np.quantile(times, 0.6))  # a shared core has quick spells, which never last


def measure_pace(like: System) -> Pace:
    """On the calling rank alone, for a chain of about that size. It takes about a second."""
    if like.sz is not None and like.dimension <= _MOST_ROWS:
        chain = Chain(np.zeros(like.L), sz=like.sz)
    else:
        chain = Chain(
            np.zeros(like.dimension.bit_length() + 1 if like.dimension <= _MOST_ROWS else _LONGEST)
        )
    blocks = CPU.blocks(operator_of(chain, MPI.COMM_SELF), Meter(), 2, in_teams=False)
    steps = max(2, min(_MOST_ROWS_A_ROUND // chain.dimension, chain.dimension // _ROWS_FOR_A_STEP))
    step, matrix = Step(0.0, subtract=True), np.ones((_SIDE, _SIDE))
    stepping = _seconds(
        lambda: blocks.recur(blocks.work[0], blocks.work[1], step, [0.0] * steps), 25
    )
    blocks.destroy()
    return Pace(
        row=stepping / (steps * LANES * chain.dimension),
        flop=_seconds(lambda: matrix @ matrix, 5) / (2 * _SIDE**3),
    )


class SampleId(NamedTuple):
    point: Point
    number: int


class LengthPlan(NamedTuple):
    """The part of a run that has one length."""

    model: System  # the largest of its points' first samples
    pending: dict[Point, np.ndarray]
    forecasts: dict[Point, Forecast]  # for one sample
    fewest_ranks: int

    @property
    def samples(self) -> int:
        return sum(map(len, self.pending.values()))

    @property
    def core_seconds(self) -> float:
        return sum(
            len(indices) * self.forecasts[point].seconds for point, indices in self.pending.items()
        )

    def sample_ids(self) -> Iterator[SampleId]:
        """Points take turns, so that an unfinished run already has whole curves."""
        for turn in range(max(map(len, self.pending.values()))):
            for point, indices in self.pending.items():
                if turn < len(indices):
                    yield SampleId(point, int(indices[turn]))


@dataclass(frozen=True)
class Phase:
    """Lengths that run with the same crews of ranks."""

    lengths: list[LengthPlan]
    crews: int
    at_once: int = 1  # samples in each crew
    first_rank_only_writes: bool = False

    @property
    def longest_core_seconds(self) -> float:
        return max(each.seconds for length in self.lengths for each in length.forecasts.values())


def fewest_ranks_by_length(
    campaign: Campaign, task: Task, machine: Machine, chosen: int | None
) -> dict[System, int]:
    """Refuses a run that can't fit."""
    if chosen is not None and machine.ranks % chosen:
        raise InputError(
            f"-mbl_ranks_per_sample {chosen} doesn't divide the {machine.ranks} rank(s) that are "
            "running. Change it, or mpirun's -n."
        )
    choices = [chosen] if chosen else range(1, machine.ranks + 1)
    fewest = {}
    for _, points in groupby(campaign.points, lambda point: point.L):
        models = (campaign.model(point, 0) for point in {each.h: each for each in points}.values())
        largest = max(models, key=lambda model: sum(task.memory(model, 1)))
        fewest[largest] = task.fewest_ranks(largest, machine, choices)
    return fewest


def _forecast(
    campaign: Campaign, task: Task, point: Point, samples: np.ndarray, pace: Pace
) -> Forecast:
    """For the mean of these samples."""
    models = (campaign.model(point, sample) for sample in samples.tolist())
    seconds, schemes = zip(
        *(task.at(point, 0).forecast(each, pace) for each in models), strict=True
    )
    return Forecast(statistics.mean(seconds), statistics.mode(schemes))


def _at_once(task: Task, model: System, machine: Machine) -> int:
    """The samples that a rank should take together, to fill its GPU. Each must have its memory."""
    if not task.shares_a_gpu or MPI.Query_thread() < MPI.THREAD_SERIALIZED:
        return 1
    (host, device), to_fill = task.memory(model, 1), _ROWS_TO_FILL_A_GPU // model.dimension
    if not device:
        return 1
    room = min(machine.host_bytes // host, machine.device_bytes // device)
    return int(max(1, min(_MOST_AT_ONCE, to_fill, room)))


def plan_phases(
    campaign: Campaign,
    task: Task,
    pending: dict[Point, np.ndarray],
    fewest: dict[System, int],
    machine: Machine,
    fill_idle_ranks: bool,
) -> list[Phase]:
    lengths, ranks = [], machine.ranks
    for model, least in fewest.items():
        own = {point: todo for point, todo in pending.items() if point.L == model.L and len(todo)}
        if own:
            pace, some = measure_pace(model), -(-_SAMPLES_TO_FORECAST // len(own))
            costs = {
                point: _forecast(campaign, task, point, own[point][:some], pace) for point in own
            }
            lengths.append(LengthPlan(model, own, costs, least))

    def crews_and_at_once(length: LengthPlan) -> tuple[int, int]:
        # Shorter chains finish long before, so only this length's samples can keep ranks busy.
        most = ranks // length.fewest_ranks
        crews = min(most, length.samples) if fill_idle_ranks else most
        return crews, _at_once(task, length.model, machine) if crews == ranks else 1

    phases = []
    for (count, at_once), alike in groupby(lengths, crews_and_at_once):
        phase = Phase(list(alike), count, at_once)
        plenty = (
            sum(length.samples for length in phase.lengths) > _SAMPLES_A_RANK_FOR_A_WRITER * ranks
        )
        only_writes = count == ranks >= _RANKS_FOR_A_WRITER and plenty
        phases.append(replace(phase, first_rank_only_writes=only_writes))
    return phases
