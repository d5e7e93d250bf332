"""Results files with made-up values, written by the real writer."""

import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np

from slepc_mbl.options.settings import settings_from
from slepc_mbl.options.sources import gather_options
from slepc_mbl.sample import Sample
from slepc_mbl.storage.schema import RUN_COLUMNS
from slepc_mbl.storage.writer import ResultsWriter


def open_writer(path, line):
    settings = settings_from(gather_options(shlex.split(line), {}))
    writer = ResultsWriter(Path(path), settings.campaign, settings.request.tol)
    try:
        writer.begin(dict.fromkeys(RUN_COLUMNS, line))
    except BaseException:
        writer.close()
        raise
    return writer, settings.campaign


def made_up(campaign, point, index, r=0.5, S=1.0, z2=0.25, **others):
    nev, chain = campaign.physics.nev, campaign.model(point, index)
    plain = Sample(
        **{"L": point.L, "h": point.h, "epsilon": point.epsilon, "index": index},
        **{"e_min": -1.0, "e_max": 1.0, "target": 0.0, "matvecs": 7, "seconds": 0.1},
        fields=chain.fields,
        couplings=np.array(chain.all_couplings),
        energies=np.arange(nev) + float(index),
        residuals=np.full(nev, 1e-10),
        entropy=np.broadcast_to(S, nev),
        gap_ratios=np.broadcast_to(r, nev - 2),
        twist=np.broadcast_to(1j * np.sqrt(z2), nev),
        magnetization=np.zeros((nev, point.L)),
        method="dense",
    )
    return replace(plain, **others)


def write(path, line, values=lambda point, index: {}):
    """`values` gives a sample's r, S and z2; or a string to fail it, or None to leave it out."""
    writer, campaign = open_writer(path, line)
    for point, indices in writer.pending.items():
        for index in indices:
            given = values(point, index)
            if isinstance(given, str):
                writer.write_failure(point, index, given)
            elif given is not None:
                writer.write_sample(point, index, made_up(campaign, point, index, **given))
    writer.close()
    return path
