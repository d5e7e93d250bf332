"""Results as CSV, written so that several copies of the analysis can share a folder."""

from __future__ import annotations

import csv
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from slepc_mbl.analysis.averages import QUANTITIES, Ensemble
from slepc_mbl.analysis.controls import CONTROLLED
from slepc_mbl.analysis.decay import Decay
from slepc_mbl.analysis.findings import Findings

Rows = Iterator[Sequence[object]]
_NO_WINDOW = (None, None)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a draft, which takes the file's place in one step."""
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class Folder:
    """It lists the files that we write, so that the next analysis can remove just those."""

    def __init__(self, path: Path) -> None:
        self.path, self._list = path, path / ".slepc_mbl"
        path.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            for name in set(os.listdir(path)) & set(
                self._list.read_text("utf-8", "replace").split()
            ):
                (path / name).unlink(missing_ok=True)
        self._list.write_text("")

    def claim(self, name: str) -> Path:
        with open(self._list, "a", encoding="utf-8") as stream:
            stream.write(f"{name}\n")
        return self.path / name


def _summary(each: Ensemble) -> Rows:
    yield (
        *(*each.point[:3], each.samples),
        *(number for name in QUANTITIES for number in each.estimate(name)),
        *(len(each.failures), each.pending, each.dimension, each.point.target),
        *(number for name in CONTROLLED.values() for number in each.estimate(name)),
    )


def _averages(each: Ensemble) -> Rows:
    for name in each.names:
        yield *each.point, name, np.isfinite(each.values(name)).sum(), *each.estimate(name)
    yield from ((*each.point, name, each.samples, *each.fitted[name]) for name in each.fitted)


def _profiles(each: Ensemble) -> Rows:
    """One with several axes is flattened."""
    for name, (x, value, error) in each.profiles.items():
        columns = x if value.ndim == 1 else np.arange(value.size), value.ravel(), error.ravel()
        yield from ((*each.point, name, *row) for row in np.transpose(columns).tolist())


def _energy(found: Findings) -> tuple[object, object]:
    return found.family.epsilon, found.family.target


def _crossings(found: Findings) -> Rows:
    for each in found.crossings:
        yield (
            *(each.quantity, each.order, f"{each.L:g}", *each.estimate, each.status),
            *(*_energy(found), *(each.window or _NO_WINDOW), *each.misfit, each.significance),
        )


def _collapses(found: Findings) -> Rows:
    for each in found.collapses:
        yield (
            *(each.quantity, *each.h_c, *each.nu, each.status),
            *(*_energy(found), *(each.window or _NO_WINDOW), *each.misfit),
        )


def _exponents(found: Findings) -> Rows:
    for each in found.family.exponents():
        yield each.quantity, each.against, each.h, *each.estimate, *_energy(found)


def _local_exponents(found: Findings) -> Rows:
    for each in found.family.exponents(local=True):
        yield each.quantity, each.against, each.h, *each.estimate, *_energy(found), *each.lengths


_FIT = "status,epsilon,target,h_low,h_high,chi2,dof"
_EXPONENT = "quantity,against,h,exponent,exponent_err,epsilon,target"
_BY_ENSEMBLE = {
    "summary": (
        "L,h,epsilon,samples,r,r_err,S,S_err,z2,z2_err,failed,pending,n,target,"
        "S_controlled,S_controlled_err,z2_controlled,z2_controlled_err",
        _summary,
    ),
    "averages": ("L,h,epsilon,target,quantity,samples,value,error", _averages),
    "profiles": ("L,h,epsilon,target,quantity,x,value,error", _profiles),
}
_BY_ENERGY = {
    "crossings": (f"quantity,order,L,h_c,h_c_err,{_FIT},significance", _crossings),
    "collapse": (f"quantity,h_c,h_c_err,nu,nu_err,{_FIT}", _collapses),
    "exponents": (_EXPONENT, _exponents),
    "local_exponents": (f"{_EXPONENT},L_low,L_high", _local_exponents),
}


def _write(path: Path, header: str, parts: Iterable[Rows]) -> None:
    with replacing(path) as draft, open(draft, "w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(header.split(","))
        for rows in parts:
            writer.writerows(["nan" if cell is None else cell for cell in row] for row in rows)


def write_csv_files(folder: Folder, ensembles: list[Ensemble], findings: list[Findings]) -> None:
    for name, (header, of_ensemble) in _BY_ENSEMBLE.items():
        _write(folder.claim(f"{name}.csv"), header, map(of_ensemble, ensembles))
    for name, (header, of_energy) in _BY_ENERGY.items():
        _write(folder.claim(f"{name}.csv"), header, map(of_energy, findings))


def _against_time(each: Ensemble) -> Rows:
    for name, (times, values, errors) in each.profiles.items():
        if values.ndim > 2:
            values, errors = (part.reshape(len(times), -1) for part in (values, errors))
        for place in np.ndindex(values.shape):
            site = place[1] + 1 if place[1:] else None
            yield (
                *each.point[:2],
                each.samples,
                name,
                times[place[0]],
                site,
                values[place],
                errors[place],
            )


def write_quench_files(folder: Folder, decays: list[Decay]) -> None:
    curves = (_against_time(each.ensemble) for each in decays)
    _write(folder.claim("quenches.csv"), "L,h,samples,quantity,t,site,value,error", curves)
    fits = ((*each.ensemble.point[:2], *each.beta, each.status, *each.window) for each in decays)
    _write(folder.claim("decay.csv"), "L,h,beta,beta_err,status,t_low,t_high", [fits])
