"""Order a run's samples, and divide the ranks into groups that each hold one sample."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from slepc_mbl.campaign import Campaign, Point
from slepc_mbl.ensemble.pace import measure_pace
from slepc_mbl.errors import InputError
from slepc_mbl.machine.resources import Machine
from slepc_mbl.model.chain import count_up_spins
from slepc_mbl.model.outline import outline_of, stored_entries
from slepc_mbl.request import Request
from slepc_mbl.solvers.planning import fewest_ranks, forecast, memory
from slepc_mbl.solvers.sizing import Forecast, Job, Pace

# A rank that only writes then costs at most 2% of the job, and no sample waits long for its turn.
_RANKS_FOR_A_WRITER, _SAMPLES_A_RANK_FOR_A_WRITER = 48, 20
_SAMPLES_TO_FORECAST = 16  # for each length; one sample's time may be a third off the mean


class Task(NamedTuple):
    point: Point
    sample: int


class Share(NamedTuple):
    """The part of a run that has one length."""

    job: Job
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

    def tasks(self) -> Iterator[Task]:
        """Points take turns, so that an unfinished run already has whole curves."""
        for turn in range(max(map(len, self.pending.values()))):
            for point, indices in self.pending.items():
                if turn < len(indices):
                    yield Task(point, int(indices[turn]))


@dataclass(frozen=True)
class Phase:
    """Lengths that run with the same groups of ranks."""

    shares: list[Share]
    groups: int
    first_rank_only_writes: bool = False

    @property
    def longest_core_seconds(self) -> float:
        return max(each.seconds for share in self.shares for each in share.forecasts.values())

    def memory(self, share: Share, ranks: int) -> tuple[float, float]:
        return memory(share.job, ranks // self.groups)


def fewest_ranks_by_length(
    campaign: Campaign, request: Request, machine: Machine, chosen: int | None
) -> dict[Job, int]:
    """Refuses a run that can't fit."""
    if chosen is not None and machine.ranks % chosen:
        raise InputError(
            f"-mbl_ranks_per_sample {chosen} doesn't divide the {machine.ranks} rank(s) that are "
            "running. Change it, or mpirun's -n."
        )
    choices = [chosen] if chosen else range(1, machine.ranks + 1)
    chains = (campaign.chain(point, 0) for point in {p.L: p for p in campaign.points}.values())
    jobs = [Job(c.L, count_up_spins(c.L, c.sz), request, stored_entries(c)) for c in chains]
    return {job: fewest_ranks(job, machine, choices) for job in jobs}


def _forecast(
    campaign: Campaign, job: Job, point: Point, samples: np.ndarray, pace: Pace
) -> Forecast:
    """For the mean of these samples."""
    if point.epsilon is not None:
        job = job._replace(request=replace(job.request, epsilon=point.epsilon))
    chains = (campaign.chain(point, sample) for sample in samples.tolist())
    seconds, schemes = zip(
        *(
            forecast(job, outline_of(each), float(np.abs(each.fields).max()), pace)
            for each in chains
        ),
        strict=True,
    )
    return Forecast(statistics.mean(seconds), statistics.mode(schemes))


def plan_phases(
    campaign: Campaign,
    pending: dict[Point, np.ndarray],
    fewest: dict[Job, int],
    ranks: int,
    fill_idle_ranks: bool,
) -> list[Phase]:
    shares = []
    for job, least in fewest.items():
        own = {point: todo for point, todo in pending.items() if point.L == job.L and len(todo)}
        if own:
            pace, some = measure_pace(job), -(-_SAMPLES_TO_FORECAST // len(own))
            costs = {
                point: _forecast(campaign, job, point, own[point][:some], pace) for point in own
            }
            shares.append(Share(job, own, costs, least))

    def groups(share: Share) -> int:
        # Shorter chains finish long before, so only this length's samples can keep ranks busy.
        most = ranks // share.fewest_ranks
        return min(most, share.samples) if fill_idle_ranks else most

    phases = []
    for count, alike in groupby(shares, groups):
        phase = Phase(list(alike), count)
        plenty = sum(share.samples for share in phase.shares) > _SAMPLES_A_RANK_FOR_A_WRITER * ranks
        only_writes = count == ranks >= _RANKS_FOR_A_WRITER and plenty
        phases.append(replace(phase, first_rank_only_writes=only_writes))
    return phases
