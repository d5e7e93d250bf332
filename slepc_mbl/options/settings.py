"""Check a run's options against each other."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from slepc_mbl.campaign import (
    EIGENPAIRS,
    GIVEN_FIELDS,
    LEVELS,
    LOWEST_SECTOR,
    QUENCH,
    Campaign,
    Physics,
    Point,
)
from slepc_mbl.errors import InputError
from slepc_mbl.model.basis import FreeBasis, sz_sector
from slepc_mbl.model.bonds import as_table, as_uniform_chain, pieces_notice
from slepc_mbl.model.built_in import XXZ
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.functions import options_of
from slepc_mbl.model.initial import (
    RANDOM,
    is_spelled_out,
    product_state,
    refuse_broken_periods,
    refuse_other_sector,
)
from slepc_mbl.observables.own import name_of
from slepc_mbl.options import unheeded, values
from slepc_mbl.options.bonds_file import read_bonds
from slepc_mbl.options.fields_file import read_fields
from slepc_mbl.options.table import (
    MAX_SAMPLES,
    OPTIONS,
    parse_option,
    refuse_misspelt,
    request_from,
)
from slepc_mbl.options.values import MAX_POINTS
from slepc_mbl.request import Request

_OF_XXZ = (
    *("mbl_fields", "mbl_fields_file", "mbl_bonds_file", "mbl_disorder", "mbl_boundary"),
    *("mbl_delta", "mbl_j2", "mbl_delta2", "mbl_bond_disorder"),
)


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
    bonds, L, first = read_bonds(path, value("mbl_delta"), lengths[0] if lengths else None, notify)
    flips, ising = (
        f"{min(each, default=0):g} to {max(each, default=0):g}" for each in as_table(bonds).T[2:]
    )
    report(
        f"Read {len(bonds)} bond(s) on L = {L} sites, counted from {first}, from {path}. J_xy is "
        f"{flips}, and J_z {ising}."
    )
    for name in ("mbl_boundary", "mbl_delta2"):
        if name in given:
            notify(f"-{name} is ignored, since the bonds are given.")
    for notice in pieces_notice(bonds, L):
        notify(notice)
    uniform = as_uniform_chain(bonds, L)
    boundary, delta = uniform or ("periodic", 1.0)
    text = "" if uniform else json.dumps(bonds)
    return {"boundary": boundary, "delta": delta, "bonds": text} | disorder, (L,)


@dataclass(frozen=True)
class Settings:
    options: dict[str, str]
    campaign: Campaign
    request: Request
    cpu_fallback: bool
    ranks_per_sample: int | None
    output: str | None
    checkpoint_minutes: float
    allow_failures: bool
    dry_run: bool
    notices: tuple[str, ...]
    read_from_files: tuple[str, ...]  # what was made of each, for the user to check


def _draws_more_than_fields(given: Mapping[str, str]) -> bool:
    random_state = "mbl_times" in given and parse_option(given, "mbl_initial") == RANDOM
    return random_state or bool(parse_option(given, "mbl_bond_disorder"))


def _given_fields(
    given: Mapping[str, str], notify: Callable[[str], None], report: Callable[[str], None]
) -> np.ndarray | None:
    value = partial(parse_option, given)
    listed, path = value("mbl_fields"), value("mbl_fields_file")
    if listed is None and path is None:
        return None
    if listed is not None and path is not None:
        raise InputError("-mbl_fields and -mbl_fields_file are both set. Keep one of them.")
    lengths = value("mbl_L") if "mbl_l" in given else None
    L = lengths and lengths[0]
    fields, skipped = (np.array([listed]), []) if path is None else read_fields(path, L, notify)
    found = f"{len(fields):,} sample(s) of L = {fields.shape[1]}"
    source = path or "-mbl_fields"
    report(f"Read {found} from {source}{', without ' * bool(skipped)}{' and '.join(skipped)}.")
    try:
        Chain(np.abs(fields).max(axis=0))
    except InputError as error:
        raise InputError(f"{source} reads as {found}. {error}") from None
    if lengths not in (None, fields.shape[1:]):
        raise InputError(
            f"-mbl_L {given['mbl_l']} disagrees with {source}, which reads as {found}. If that is "
            "not what it holds, give each sample one row, with nothing but its fields. Otherwise "
            "correct -mbl_L."
        )
    if len(value("mbl_h")) > 1:
        raise InputError("With given fields, -mbl_h is only their label. Give it one value.")
    if "mbl_samples" not in given:
        return fields
    if len(fields) == 1 and _draws_more_than_fields(given):
        return np.broadcast_to(fields, (value("mbl_samples"), fields.shape[1]))
    if value("mbl_samples") > len(fields):
        raise InputError(
            f"-mbl_samples is {value('mbl_samples')}, but fields are given for {len(fields)}. "
            "Lower it or drop it."
        )
    return fields[: value("mbl_samples")]


def _for_the_model(given: Mapping[str, str], notify: Callable[[str], None]) -> Mapping[str, str]:
    """Without the options that belong to another model."""
    model = parse_option(given, "mbl_model")
    own = {f"mbl_{name}" for name in options_of(model)}
    idle = ["mbl_parity"] if model == XXZ else [name for name in _OF_XXZ if name not in own]
    for name in filter(given.__contains__, idle):
        if name.startswith(("mbl_fields", "mbl_bonds")):
            raise InputError(f"-{name} is for -mbl_model {XXZ}, and not for {model}. Drop one.")
        notify(f"-{name} is ignored, since -mbl_model {model} doesn't take it.")
    return {name: value for name, value in given.items() if name not in idle}


def _campaign(
    given: Mapping[str, str],
    request: Request,
    circuit: bool,
    notify: Callable[[str], None],
    report: Callable[[str], None],
) -> Campaign:
    value = partial(parse_option, given)
    lengths = value("mbl_L") if "mbl_l" in given else None
    strengths, samples = value("mbl_h"), value("mbl_samples")
    disorder, seed, sz = value("mbl_disorder"), value("mbl_seed"), value("mbl_sz")
    fields = _given_fields(given, notify, report)
    if fields is not None:
        samples, lengths, disorder = len(fields), fields.shape[1:], GIVEN_FIELDS
        seed = seed if _draws_more_than_fields(given) else 0
        strengths = strengths if "mbl_h" in given else (None,)
    times, initial = value("mbl_times"), value("mbl_initial")
    if times and circuit:
        refuse_broken_periods(times := values.times(given["mbl_times"], whole=True))
    named = value("mbl_sector") or ""
    if named and (sz is not None or value("mbl_parity")):
        raise InputError("-mbl_sector is set beside -mbl_sz or -mbl_parity. Keep one of them.")
    for state in filter(is_spelled_out, (named, initial * bool(times))):
        lengths = lengths or (len(state),)
    bonds, lengths = bond_physics(given, lengths, notify, report)
    for L in lengths:
        sector = sz_sector(L, sz)
        if times and initial != RANDOM:
            product_state(initial, L)
            if sz is not None:
                refuse_other_sector(initial, sector)
            if value("mbl_parity"):
                refuse_other_sector(initial, FreeBasis(L, value("mbl_parity")))
    epsilons = value("mbl_epsilon") if request.target is None and not times else (None,)
    points = len(lengths) * len(strengths) * len(epsilons)
    if points > MAX_POINTS or points * samples > MAX_SAMPLES:
        raise InputError(
            f"This sweep has {points:,} combinations and {points * samples:,} samples; the limits "
            f"are {MAX_POINTS:,} and {MAX_SAMPLES:,}. Split it over files: analyze merges them."
        )
    physics = Physics(
        **bonds,
        sector=named or (LOWEST_SECTOR if sz in (None, 0, 0.5) else str(sz)),
        disorder=disorder,
        seed=seed,
        nev=request.nev,
        observables=",".join(map(name_of, request.observables)),
        save_vectors=value("mbl_save_vectors"),
        model=value("mbl_model"),
        task=LEVELS if request.levels_only else EIGENPAIRS,
        circuit=circuit,
    )
    if times:
        physics = physics._replace(task=QUENCH, nev=0, times=json.dumps(times), initial=initial)
    grid = product(sorted(lengths), strengths, epsilons, [request.target])
    return Campaign(physics, tuple(Point(*each) for each in grid), samples, fields)


def _refuse_nan(given: Mapping[str, str]) -> None:
    """PETSc takes NaN for a tolerance, and then never converges."""
    for name, value in given.items():
        if name not in OPTIONS and name.endswith("tol") and value.lstrip("+-").lower() == "nan":
            raise InputError(f"-{name} {value}: that is not a number. Give one, or drop it.")


def settings_from(given: Mapping[str, str], circuit: bool = False) -> Settings:
    """Only a call of the model's function tells that it is a `circuit`."""
    refuse_misspelt(given)
    _refuse_nan(given)
    notices: list[str] = []
    if "mbl_times" in given:
        given, notices = unheeded.for_a_quench(given)
        request, left_out = unheeded.as_a_quench(request_from(given))
        notices += left_out
    else:
        given, notices = unheeded.for_a_circuit(given) if circuit else (given, [])
        if "mbl_initial" in given:
            notices.append("-mbl_initial is ignored, since only -mbl_times makes the run a quench.")
        unheeded.refuse_other_levels(given)
        request = request_from(given)
    notices += unheeded.overridden(given, request)
    reports: list[str] = []
    own = _for_the_model(given, notices.append)
    campaign = _campaign(own, request, circuit, notices.append, reports.append)
    if campaign.given_fields is not None:
        idle = ["mbl_disorder"] + ["mbl_seed"] * (not _draws_more_than_fields(given))
        ignored = [name for name in idle if name in given]
        notices += [f"-{name} is ignored, since the fields are given." for name in ignored]
    notices += unheeded.tighter_aim(request)
    return Settings(
        options=dict(given),
        campaign=campaign,
        request=request,
        cpu_fallback=parse_option(given, "mbl_cpu_fallback"),
        ranks_per_sample=parse_option(given, "mbl_ranks_per_sample"),
        output=parse_option(given, "mbl_output"),
        checkpoint_minutes=parse_option(given, "mbl_checkpoint_minutes")
        * request.traits.has_checkpoints,
        allow_failures=parse_option(given, "mbl_allow_failures"),
        dry_run=parse_option(given, "mbl_dry_run"),
        notices=tuple(notices),
        read_from_files=tuple(reports),
    )
