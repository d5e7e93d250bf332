"""Call a model's function for every sample, before anything is written.

That finds its errors early, and settles the sector and the room that the file needs for the terms.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import islice, product
from pathlib import Path

import numpy as np
from mpi4py import MPI

from slepc_mbl.campaign import ALL_STATES, Campaign, Physics
from slepc_mbl.errors import InputError
from slepc_mbl.machine.ranks import agreed, from_root
from slepc_mbl.model.basis import Conserved, sector_of
from slepc_mbl.model.built_in import BUILT_IN
from slepc_mbl.model.paulis import fingerprint
from slepc_mbl.options.settings import Settings
from slepc_mbl.options.table import parse_option
from slepc_mbl.storage.resuming import stored_physics
from slepc_mbl.storage.schema import terms_text

_SAMPLES_IN_A_DRY_RUN = 64
_PROBED_LENGTHS, _PROBED_H = (12, 9), 0.75
_SPARE_ROOM = 1.1  # another CPU may round a coefficient to more digits


def _probe(physics: Physics) -> str:
    for L in () if physics.model in BUILT_IN else _PROBED_LENGTHS:
        with suppress(InputError):
            return f"{fingerprint(physics._replace(seed=0).draw(L, _PROBED_H, 0).terms):.9g}"
    return ""


def _our_share(
    campaign: Campaign, fingerprints: np.ndarray, comm: MPI.Intracomm
) -> tuple[Conserved, int]:
    """What all of these samples conserve, and the longest text of their terms."""
    conserved, longest = Conserved.SZ, 0
    every = product(enumerate(campaign.points), range(fingerprints.shape[1]))
    for (row, point), index in islice(every, comm.rank, None, comm.size):
        model = campaign.physics.draw(point.L, point.h, index)
        fingerprints[row, index] = fingerprint(terms := model.terms)
        conserved, longest = min(conserved, model.conserved), max(longest, len(terms_text(terms)))
    return conserved, longest


def previewed(settings: Settings, path: Path, comm: MPI.Intracomm) -> Campaign:
    """Collective."""
    campaign, physics = settings.campaign, settings.campaign.physics
    if not physics.has_terms:
        return campaign
    count = min(campaign.samples, _SAMPLES_IN_A_DRY_RUN) if settings.dry_run else campaign.samples
    fingerprints = np.zeros((len(campaign.points), count))
    shares = comm.allgather(agreed(comm, lambda: (_our_share(campaign, fingerprints, comm), {})))
    comm.Allreduce(MPI.IN_PLACE, fingerprints)
    conserved, longest = min(each[0] for each in shares), max(each[1] for each in shares)
    probe, stored = from_root(comm, lambda: (_probe(physics), stored_physics(path)))
    physics = physics._replace(model_probe=probe, term_bytes=int(_SPARE_ROOM * longest))
    if stored is not None and stored.model_identity == physics.model_identity:
        conserved = min(conserved, stored.conserved)
        physics = physics._replace(term_bytes=max(physics.term_bytes, stored.term_bytes))
    sz, parity = (parse_option(settings.options, name) for name in ("mbl_sz", "mbl_parity"))
    basis = sector_of(campaign.points[0].L, conserved, sz, parity)
    if conserved != Conserved.SZ:
        physics = physics._replace(sector=basis.labels.get("parity", ALL_STATES))
    known = dict(zip(campaign.points, fingerprints, strict=True))
    campaign = replace(campaign, physics=physics, fingerprints=known)
    from_root(comm, lambda: [campaign.model(point, 0).L for point in campaign.points])
    return campaign
