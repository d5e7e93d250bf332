"""What a run finds at its output path: whether it may write there, and what is left to do."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from slepc_mbl.campaign import Campaign, Physics, Point
from slepc_mbl.errors import InputError
from slepc_mbl.request import ALL_LEVELS
from slepc_mbl.storage.reader import Results
from slepc_mbl.storage.schema import TERMS, open_results, physics_of, result_columns, terms_from
from slepc_mbl.tasks.contents import contents_of

_OPTION_OF = {"sector": "the sector (-mbl_sz, -mbl_parity, -mbl_sector)", "nev": "-eps_nev"}
_LONG = {
    "bonds": "its bonds are not those of this run (-mbl_bonds_file)",
    "times": "its times are not those of this run (-mbl_times)",
    "sectors": "these samples connect other states than its own do (-mbl_sector)",
    "forms": "an observable has another shape or type there",
    "is_complex": "its samples are all real, and these are not",
    "circuit": "only one of the two models is a circuit",
}


def stored_physics(path: Path) -> Physics | None:
    if os.path.isfile(path):
        with suppress(InputError, OSError), open_results(path) as file:  # the writer will say why
            return physics_of(file)
    return None


def _refuse_other_physics(path: Path, stored: Physics, wanted: Physics) -> None:
    if stored.task != wanted.task:
        theirs, ours = (contents_of(each).noun for each in (stored, wanted))
        raise InputError(
            f"{path} holds {theirs}, and {theirs} and {ours} can't share a file. Choose another "
            "-mbl_output."
        )
    if name := stored.other_function(wanted):
        raise InputError(
            f"{path} was begun with another function named {name}, which gave other values. "
            "Restore that function, or choose another -mbl_output."
        )
    if name is not None:
        raise InputError(
            f"{path} was begun with -mbl_model {stored.model}, whose terms were not those that "
            f"{wanted.model} gives now. Restore that model, or choose another -mbl_output."
        )
    stored, wanted = stored.with_lengths_of(wanted), wanted.with_lengths_of(stored)
    stored = stored._replace(
        model=wanted.model,
        term_bytes=max(stored.term_bytes, wanted.term_bytes),
        probes=wanted.probes,
    )
    differences = [
        _LONG.get(name)
        or f"{_OPTION_OF.get(name, f'-mbl_{name}')} is {old!r} there and {new!r} here"
        for name, old, new in zip(Physics._fields, stored, wanted, strict=True)
        if old != new
    ]
    if shown := "; ".join(differences).replace(str(ALL_LEVELS), "all"):
        raise InputError(
            f"{path} holds a different ensemble: {shown}. Match it, or choose another -mbl_output."
        )


def pending_samples(
    path: Path, campaign: Campaign, tol: float, notify: Callable[[str], None]
) -> dict[Point, np.ndarray]:
    """The indices still to do, failed and damaged ones too. Refuses a file that doesn't fit."""
    pending = dict.fromkeys(campaign.points, np.arange(campaign.samples))
    if not path.exists():
        return pending
    results = Results(path)
    _refuse_other_physics(path, results.physics, campaign.physics)
    for point in pending.keys() & results.outcomes.keys():
        done = results.outcomes[point].done
        done = done[done < campaign.samples]
        contents = contents_of(campaign.physics)
        names, errors = [*result_columns(campaign.physics, point.L)], contents.errors
        names += ["vectors"] * campaign.physics.save_vectors
        damaged: list[int] = []
        for indices, rows in results.batches(point, names, done, damaged.append):
            for index, text in zip(indices.tolist(), rows.get(TERMS, ()), strict=False):
                if not campaign.expects(point, index, terms_from(text)):
                    raise InputError(
                        f"{path} holds other terms for sample {index} of {point} than "
                        f"{campaign.physics.model} gives now. Restore that model, or choose "
                        "another -mbl_output."
                    )
            given = campaign.given_fields
            if (
                given is not None
                and (other := (rows["fields"] != given[indices]).any(axis=1)).any()
            ):
                raise InputError(
                    f"{path} holds other fields for sample {indices[other][0]} than those given. "
                    "Choose another -mbl_output."
                )
            if np.any(rows[errors].max(axis=1) > contents.allowed_errors(rows, tol)):
                raise InputError(
                    f"{path} holds {errors} of {rows[errors].max():.1e}, above -eps_tol "
                    f"{tol:g}. Raise it, or choose another -mbl_output."
                )
        pending[point] = np.setdiff1d(pending[point], np.setdiff1d(done, damaged))
        if damaged:
            notify(f"{len(damaged)} sample(s) of {point} are damaged, and will be solved anew.")
    return pending


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"-mbl_output {path} is a folder. Name a file in it.")
    if path.exists() and not path.is_file():
        raise InputError(f"-mbl_output {path} is a device or a pipe. Name a plain file.")
    if not path.parent.is_dir():
        raise InputError(
            f"The folder {path.parent} doesn't exist. Create it, or change -mbl_output."
        )
    if not all(os.access(place, os.W_OK) for place in (path, path.parent) if place.exists()):
        raise InputError(f"{path} can't be written: no permission. Choose another -mbl_output.")
