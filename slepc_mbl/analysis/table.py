"""From results files to their ensembles, and to one table of averages for users' scripts."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from slepc_mbl.analysis.averages import QUANTITIES, Ensemble, Profile
from slepc_mbl.analysis.controls import CONTROLLED, with_controls
from slepc_mbl.analysis.merging import merge, refuse_mixed_models
from slepc_mbl.analysis.progress import Track, untracked
from slepc_mbl.analysis.quantities import PROFILES, SCALARS
from slepc_mbl.analysis.spectra import with_thouless_times
from slepc_mbl.analysis.summary import accuracy_lines, coverage_lines, failure_lines
from slepc_mbl.analysis.tally import IMAGINARY, REAL
from slepc_mbl.errors import InputError
from slepc_mbl.model.symmetries import symmetry_notices
from slepc_mbl.storage.reader import File, load
from slepc_mbl.tasks.contents import contents_of


def read_ensembles(
    paths: Iterable[File], track: Track = untracked
) -> tuple[list[Ensemble], list[str]]:
    """And the notes that go with them."""
    distinct = {os.path.realpath(path): path for path in paths}.values()
    files = {str(path): load(path) for path in track("Opening file", distinct)}
    refuse_mixed_models(files)
    every = list(files.values())
    models = {point.L: results.physics for results in every for point in results.outcomes}
    ensembles = with_controls(merge(every, everything=True, track=track), models)
    ensembles = with_thouless_times(ensembles)
    notes = coverage_lines(ensembles, {results.physics.nev for results in every})
    notices = [text for each in every for text in contents_of(each.physics).notices(each.outcomes)]
    of_levels = (each.model for each in ensembles if each.model and "r" in each.names)
    notices += [text for model in of_levels for text in symmetry_notices(model)]
    notes += dict.fromkeys(f"Note: {notice}" for notice in notices)
    return ensembles, notes + accuracy_lines(ensembles)


def _in_order(names: Iterable[str], ours: Iterable[str]) -> list[str]:
    """A complex quantity's two parts count as one."""
    held = {name.removesuffix(REAL).removesuffix(IMAGINARY): None for name in names}
    return [*({name: None for name in ours if name in held} | held)]


def _estimate(ensemble: Ensemble, name: str) -> tuple[complex, ...]:
    if name + REAL not in ensemble.names:
        return ensemble.estimate(name)
    return tuple(map(complex, ensemble.estimate(name + REAL), ensemble.estimate(name + IMAGINARY)))


def _profile(ensemble: Ensemble, name: str) -> Profile | None:
    if name + REAL not in ensemble.profiles:
        return ensemble.profiles.get(name)
    real, imaginary = (ensemble.profiles[name + part] for part in (REAL, IMAGINARY))
    return Profile(real.x, real.value + 1j * imaginary.value, real.error + 1j * imaginary.error)


def averages(files: File | Iterable[File]) -> np.ndarray:
    """The disorder averages of results files, as a structured array with a row for each point.

    Its columns are `L`, `h`, `epsilon`, `target`, `n`, `samples`, `failed` and `pending`; and then
    every quantity that the files allow, each with its standard error, such as `S` and `S_err`. A
    distribution or a profile is a tuple of arrays (x, value, error). `table[table["L"] == 12]`
    picks one curve, and `pandas.DataFrame(table)` takes all of it. For quenches, every quantity is
    such a tuple, with the times for x. A user's observable is averaged under its own name.

    Args:
        files: One path, or several. A sample that several files hold counts once.

    Raises:
        ValueError: For a file that can't be read, or files that hold different models.

    Example:
        >>> table = averages(["job1.h5", "job2.h5"])  # doctest: +SKIP
        >>> table[table["L"] == 12][["h", "r", "r_err"]]  # doctest: +SKIP
    """
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not paths:
        raise InputError("averages was given no files. Check the pattern that was to find them.")
    ensembles, notes = read_ensembles(paths)
    for line in failure_lines(ensembles, with_reasons=False) + notes:
        warnings.warn(line.split(": ", 1)[1], stacklevel=2)
    held = [name for each in ensembles for name in (*each.names, *each.fitted)]
    held += [*QUANTITIES, *CONTROLLED.values()] * bool(held)
    scalars = _in_order(held, (*SCALARS, *CONTROLLED.values()))
    profiles = _in_order((name for each in ensembles for name in each.profiles), PROFILES)
    columns: list[tuple[str, Any]] = [
        ("L", int),
        ("h", float),
        ("epsilon", float),
        ("target", object),
    ]
    columns += [(name, int) for name in ("n", "samples", "failed", "pending")]
    kinds = {name: complex if name + REAL in held else float for name in scalars}
    columns += [(name + suffix, kinds[name]) for name in scalars for suffix in ("", "_err")]
    columns += [(name, object) for name in profiles]
    rows = [
        (
            *(math.nan if part is None else part for part in each.point),
            *(each.dimension, each.samples, len(each.failures), each.pending),
            *(number for name in scalars for number in _estimate(each, name)),
            *(_profile(each, name) for name in profiles),
        )
        for each in ensembles
    ]
    return np.array(rows, columns)
