"""Check the options that set the bonds, and put equal models into one form."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from slepc_mbl.errors import InputError
from slepc_mbl.model.bonds import as_uniform_chain, pieces_notice
from slepc_mbl.options.bonds_file import read_bonds
from slepc_mbl.options.table import parse_option


def _of_the_chain(
    given: Mapping[str, str], lengths: tuple[int, ...], notify: Callable[[str], None]
) -> dict[str, Any]:
    value = partial(parse_option, given)
    model = {"boundary": value("mbl_boundary"), "delta": value("mbl_delta")}
    if not value("mbl_j2"):
        if "mbl_delta2" in given:
            notify("-mbl_delta2 is ignored, since -mbl_j2 is 0.")
        return model
    if min(lengths) < 3:
        raise InputError("-mbl_j2 needs second neighbours, which L = 2 lacks. Raise -mbl_L.")
    delta2 = value("mbl_delta2" if "mbl_delta2" in given else "mbl_delta")
    return model | {"j2": value("mbl_j2"), "delta2": delta2}


def bond_physics(
    given: Mapping[str, str],
    lengths: tuple[int, ...] | None,
    notify: Callable[[str], None],
    report: Callable[[str], None],
) -> tuple[dict[str, Any], tuple[int, ...]]:
    """Those fields of `Physics`, and the lengths, which a bonds file sets if nothing else has."""
    value = partial(parse_option, given)
    path, disorder = value("mbl_bonds_file"), {"bond_disorder": value("mbl_bond_disorder")}
    if path is None:
        lengths = lengths or value("mbl_L")
        return _of_the_chain(given, lengths, notify) | disorder, lengths
    if value("mbl_j2"):
        raise InputError("-mbl_j2 and -mbl_bonds_file are both set. Put all bonds into the file.")
    if lengths is not None and len(lengths) > 1:
        raise InputError("A bonds file is for one length. Run each length with a file of its own.")
    bonds, L, first = read_bonds(path, value("mbl_delta"), lengths[0] if lengths else None)
    report(f"Read {len(bonds)} bond(s) on L = {L} sites, counted from {first}, from {path}.")
    for name in ("mbl_boundary", "mbl_delta2"):
        if name in given:
            notify(f"-{name} is ignored, since the bonds are given.")
    for notice in pieces_notice(bonds, L):
        notify(notice)
    uniform = as_uniform_chain(bonds, L)
    boundary, delta = uniform or ("periodic", 1.0)
    text = "" if uniform else json.dumps(bonds)
    return {"boundary": boundary, "delta": delta, "bonds": text} | disorder, (L,)
