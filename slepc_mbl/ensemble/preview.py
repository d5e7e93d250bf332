"""Call the users' functions before anything is written.

That finds their errors early, and settles the sector and the room that the file needs.
"""

from __future__ import annotations

import json
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from slepc_mbl.campaign import Campaign, Physics
from slepc_mbl.ensemble.plan import fewest_ranks_by_length
from slepc_mbl.ensemble.probes import first_probe, model_probes, observable_probes
from slepc_mbl.errors import InputError
from slepc_mbl.machine.memory import Machine
from slepc_mbl.machine.ranks import agreed, from_root
from slepc_mbl.model.basis import Conserved, sector_of
from slepc_mbl.model.circuit import Circuit
from slepc_mbl.model.connected import Move, connected_sector
from slepc_mbl.model.initial import RANDOM, product_state, refuse_other_sector
from slepc_mbl.model.sectors import ALL_STATES
from slepc_mbl.model.terms import Model
from slepc_mbl.options.settings import Settings, settings_from
from slepc_mbl.options.table import parse_option
from slepc_mbl.options.unheeded import refuse_papers_method
from slepc_mbl.storage.resuming import check_writable, stored_physics
from slepc_mbl.storage.schema import terms_text
from slepc_mbl.tasks.contents import contents_of
from slepc_mbl.tasks.registry import task_of

_SAMPLES_IN_A_DRY_RUN = 64
_SPARE_ROOM = 1.1  # another CPU may round a coefficient to more digits


class _Survey(NamedTuple):
    """Of some samples together."""

    conserved: Conserved = Conserved.SZ
    term_bytes: int = 0
    is_complex: bool = False
    moves: frozenset[tuple[int, Move]] = frozenset()  # with their L

    def plus(self, other: _Survey) -> _Survey:
        return _Survey(
            min(self.conserved, other.conserved),
            max(self.term_bytes, other.term_bytes),
            self.is_complex or other.is_complex,
            self.moves | other.moves,
        )


def _our_survey(campaign: Campaign, fingerprints: np.ndarray, comm: MPI.Intracomm) -> _Survey:
    physics, survey = campaign.physics, _Survey()
    every = product(enumerate(campaign.points), range(fingerprints.shape[1]))
    for (row, point), index in islice(every, comm.rank, None, comm.size):
        if not physics.has_terms:
            model: Model | Circuit = Model.of(campaign.chain(point, index))
        elif isinstance(model := physics.draw(point.L, point.h, index), Circuit) != physics.circuit:
            raise InputError(
                f"-mbl_model {physics.model} returns both circuits and terms. Keep to one kind."
            )
        fingerprints[row, index] = physics.fingerprint(terms := model.terms)
        moves = product([point.L], model.moves if physics.is_named_by_a_state else ())
        own = model.conserved, len(terms_text(terms)), model.is_complex, frozenset(moves)
        survey = survey.plus(_Survey(*own))
    return survey


def _in_sector(settings: Settings, physics: Physics, survey: _Survey) -> Physics:
    lengths = sorted({point.L for point in settings.campaign.points})
    if physics.is_named_by_a_state:
        moves = {L: frozenset(move for at, move in survey.moves if at == L) for L in lengths}
        bases = [connected_sector(L, product_state(physics.sector, L), moves[L]) for L in lengths]
        for basis in bases if physics.initial not in ("", RANDOM) else ():
            refuse_other_sector(physics.initial, basis)
        return physics._replace(sectors=tuple(bases))
    sz, parity = (parse_option(settings.options, name) for name in ("mbl_sz", "mbl_parity"))
    conserved = min(survey.conserved, physics.conserved)
    labels = sector_of(lengths[0], conserved, sz, parity).labels
    return physics if "sz" in labels else physics._replace(sector=labels.get("parity", ALL_STATES))


def _surveyed(
    settings: Settings, stored: Physics | None, count: int, comm: MPI.Intracomm
) -> Campaign:
    """From the first `count` samples of each point, and from those in the file."""
    campaign, physics = settings.campaign, settings.campaign.physics
    fingerprints, survey = np.zeros((len(campaign.points), count)), _Survey()
    for share in comm.allgather(
        agreed(comm, lambda: (_our_survey(campaign, fingerprints, comm), {}))
    ):
        survey = survey.plus(share)
    comm.Allreduce(MPI.IN_PLACE, fingerprints)
    room = int(_SPARE_ROOM * survey.term_bytes) * physics.has_terms
    if stored is not None and physics.has_terms and stored.other_function(physics) is None:
        survey = survey.plus(_Survey(stored.conserved, 0, stored.is_complex))
        room = max(room, stored.term_bytes)
    if survey.is_complex and not physics.circuit:
        refuse_papers_method(settings.request, "complex")
    physics = physics._replace(term_bytes=room, is_complex=survey.is_complex)
    physics = from_root(comm, lambda: _in_sector(settings, physics, survey))
    known = dict(zip(campaign.points, fingerprints, strict=True))
    return replace(campaign, physics=physics, fingerprints=known)


def _by_kind(settings: Settings) -> Settings:
    """A circuit heeds other options, and only its function can tell that it is one."""
    physics, (L, h, *_) = settings.campaign.physics, settings.campaign.points[0]
    if not (physics.has_terms and isinstance(physics.draw(L, h, 0), Circuit)):
        return settings
    refuse_papers_method(settings.request, "a circuit")
    own = settings_from(settings.options, circuit=True)
    request = replace(own.request, device=settings.request.device)
    return replace(own, request=request, notices=(*settings.notices, *own.notices))


def _with_probes(settings: Settings) -> Settings:
    campaign, physics = settings.campaign, settings.campaign.physics
    probes = json.dumps(model_probes(physics, campaign.points))
    physics = physics._replace(model_probe=first_probe(physics), probes=probes)
    return replace(settings, campaign=replace(campaign, physics=physics))


def _rehearsed(settings: Settings) -> Settings:
    campaign, physics = settings.campaign, settings.campaign.physics
    task, is_complex = (
        task_of(physics, settings.request),
        contents_of(physics).vector_type is complex,
    )
    for point in {point.L: point for point in campaign.points}.values():
        task = task.rehearsed(campaign.model(point, 0), is_complex)
    probes = json.loads(physics.probes) | observable_probes(campaign, task, is_complex)
    physics = physics._replace(forms=task.request.forms, probes=json.dumps(probes))
    return replace(settings, request=task.request, campaign=replace(campaign, physics=physics))


def previewed(settings: Settings, path: Path, comm: MPI.Intracomm, machine: Machine) -> Settings:
    """Collective. A run that can't fit is refused after its first samples."""
    settings = agreed(comm, lambda: (_by_kind(settings), {}))
    campaign, request = settings.campaign, settings.request

    def refuse_at_once(first: Campaign) -> None:
        check_writable(path)
        task = task_of(first.physics, request)
        fewest_ranks_by_length(first, task, machine, settings.ranks_per_sample)

    if campaign.physics.has_terms or campaign.physics.is_named_by_a_state:
        first = _surveyed(settings, None, 1, comm)
        from_root(comm, lambda: refuse_at_once(first))
        settings, stored = from_root(comm, lambda: (_with_probes(settings), stored_physics(path)))
        count = (
            min(campaign.samples, _SAMPLES_IN_A_DRY_RUN) if settings.dry_run else campaign.samples
        )
        settings = replace(settings, campaign=_surveyed(settings, stored, count, comm))
    if not request.observables:
        return settings
    from_root(comm, lambda: refuse_at_once(settings.campaign))
    # Every rank loads the functions now, since one that failed later would fail alone.
    return comm.bcast(agreed(comm, lambda: (_rehearsed(settings), {})))
