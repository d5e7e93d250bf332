"""From results files to their ensembles, and to one table of averages for users' scripts."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from slepc_mbl.analysis.averages import QUANTITIES, Ensemble
from slepc_mbl.analysis.controls import CONTROLLED, with_controls
from slepc_mbl.analysis.merging import merge, refuse_mixed_models
from slepc_mbl.analysis.progress import Track, untracked
from slepc_mbl.analysis.quantities import AGAINST_TIME, PROFILES, SCALARS
from slepc_mbl.analysis.summary import accuracy_lines, coverage_lines, failure_lines
from slepc_mbl.errors import InputError
from slepc_mbl.storage.reader import load
from slepc_mbl.tasks.contents import contents_of

File = str | os.PathLike[str]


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
    notes = coverage_lines(ensembles, {results.physics.nev for results in every})
    notes += dict.fromkeys(
        f"Note: {notice}"
        for results in every
        for notice in contents_of(results.physics).notices(results.outcomes)
    )
    return ensembles, notes + accuracy_lines(ensembles)


def scalars_in(ensembles: list[Ensemble]) -> list[str]:
    held = {*QUANTITIES, *CONTROLLED.values()}.union(*(each.names for each in ensembles))
    return [name for name in (*SCALARS, *CONTROLLED.values()) if name in held]


def averages(files: File | Iterable[File]) -> np.ndarray:
    """The disorder averages of results files, as a structured array with a row for each point.

    Its columns are `L`, `h`, `epsilon`, `target`, `n`, `samples`, `failed` and `pending`; and then
    every quantity that the files allow, each with its standard error, such as `S` and `S_err`. A
    distribution or a profile is a tuple of arrays (x, value, error). `table[table["L"] == 12]`
    picks one curve, and `pandas.DataFrame(table)` takes all of it. For quenches, every quantity is
    such a tuple, with the times for x.

    Args:
        files: One path, or several. A sample that several files hold counts once.

    Raises:
        ValueError: For a file that can't be read, or files that hold different models.
    """
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not paths:
        raise InputError("averages was given no files. Check the pattern that was to find them.")
    ensembles, notes = read_ensembles(paths)
    for line in failure_lines(ensembles, with_reasons=False) + notes:
        warnings.warn(line.split(": ", 1)[1], stacklevel=2)
    of_quenches = any(each.point.is_quench for each in ensembles)
    scalars, curves = ([], AGAINST_TIME) if of_quenches else (scalars_in(ensembles), PROFILES)
    profiles = [name for name in curves if any(name in each.profiles for each in ensembles)]
    columns: list[tuple[str, Any]] = [
        ("L", int),
        ("h", float),
        ("epsilon", float),
        ("target", object),
    ]
    columns += [(name, int) for name in ("n", "samples", "failed", "pending")]
    columns += [(name + suffix, float) for name in scalars for suffix in ("", "_err")]
    columns += [(name, object) for name in profiles]
    rows = [
        (
            *(math.nan if part is None else part for part in each.point),
            *(each.dimension, each.samples, len(each.failures), each.pending),
            *(number for name in scalars for number in each.estimate(name)),
            *(each.profiles.get(name) for name in profiles),
        )
        for each in ensembles
    ]
    return np.array(rows, columns)
