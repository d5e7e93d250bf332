"""The one table of options. It feeds parsing, `-help` and the table in the docs."""

from __future__ import annotations

import difflib
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from slepc_mbl.errors import InputError
from slepc_mbl.model.basis import MAX_SITES, PARITIES
from slepc_mbl.model.bonds import BOUNDARIES, MAX_COUPLING
from slepc_mbl.model.built_in import BUILT_IN, XXZ
from slepc_mbl.model.disorder import DISTRIBUTIONS
from slepc_mbl.model.initial import NAMED_STATES, NEEL, RANDOM, is_spelled_out
from slepc_mbl.observables import EXTRAS
from slepc_mbl.observables.own import Observable, in_order, is_built_in
from slepc_mbl.options.values import (
    choice,
    file_name,
    integer,
    real,
    sequence,
    sweep,
    switch,
    times,
)
from slepc_mbl.request import ALL_LEVELS, AUTO, BLOCK, MEAN, SHIFT_INVERT, TRAITS, Request

MAX_SAMPLES = 10_000_000
ALL = "all"
_NEED_ENTRIES = ("lu", "cholesky", "ilu", "icc", "sor", "bjacobi", "asm", "gamg", "hypre", "svd")
_COUPLING = real(-MAX_COUPLING, MAX_COUPLING)


# SLEPc's options that only the paper's method heeds. A misspelt one of ours must not start it.
_OF_THE_PAPERS_METHOD = re.compile(
    r"(st_(?!shift$)|bv_|ds_|rg_)|eps_(type|ncv|mpd|view|monitor|conv|error|stop|true_residual"
    r"|harmonic|refined|ritz|balance|purify|hermitian|krylovschur|lanczos|arnoldi|power|[gj]d_)"
)


def _name_or_function(*names: str) -> Callable[[str], str]:
    return lambda text: (
        text if set(text) & set(".:") else choice((*names, "file.py:function"))(text)
    )


def _name_or_state(*names: str) -> Callable[[str], str]:
    return lambda text: text if is_spelled_out(text) else choice((*names, "0110..."))(text)


def _pair_count(text: str) -> int:
    return ALL_LEVELS if text.lower() == ALL else integer(1, 100_000)(text)


def _observables(text: str) -> tuple[str, ...]:
    return sequence(lambda item: _name_or_function(*EXTRAS, ALL)(item.strip()))(text)


class Option(NamedTuple):
    name: str
    default: str
    parse: Callable[[str], Any]
    meaning: str


# fmt: off
_OPTIONS = (
    Option("mbl_model", XXZ, _name_or_function(XXZ, *BUILT_IN),
           "xxz, ising, sun, kicked_ising, or your own file.py:function or module.function"),
    Option("mbl_L", "12", sweep(integer(2, MAX_SITES)), "Chain lengths (list)"),
    Option("mbl_h", "3", sweep(real(0, MAX_COUPLING / 10)), "Disorder strengths (list)"),
    Option("mbl_epsilon", "0.5", sweep(real(0, 1)), "Energy densities (list)"),
    Option("eps_target", "", real(), "A target energy in place of -mbl_epsilon, or a quasi-energy"),
    Option("mbl_target", "epsilon", choice(("epsilon", MEAN)),
           "epsilon, or mean to aim at Tr H / n in place of -mbl_epsilon"),
    Option("mbl_samples", "1", integer(1, MAX_SAMPLES), "Disorder samples for each combination"),
    Option("mbl_seed", "0", integer(0, 2**63 - 1), "Seed of the whole ensemble"),
    Option("mbl_disorder", "uniform", choice(DISTRIBUTIONS),
           "uniform on [-h, h]; gaussian with deviation h; or quasiperiodic with amplitude h"),
    Option("mbl_fields", "", sequence(_COUPLING), "h_1,...,h_L, in place of a draw"),
    Option("mbl_fields_file", "", str,
           "The same from a file: a sample a row, or a single column for one sample"),
    Option("mbl_boundary", "periodic", choice(BOUNDARIES), "periodic or open"),
    Option("mbl_delta", "1", _COUPLING, "Anisotropy"),
    Option("mbl_j2", "0", real(-1e6, 1e6), "J_xy of second neighbours, with the chain's boundary"),
    Option("mbl_delta2", "", real(-1e6, 1e6), "Their anisotropy; by default that of -mbl_delta"),
    Option("mbl_bonds_file", "", str, "Bonds in place of the chain's: a row i j J_xy [J_z] each"),
    Option("mbl_bond_disorder", "0", real(0, 1000),
           "b: each sample multiplies each bond by its own factor, uniform on [1 - b, 1 + b]"),
    Option("mbl_sz", "", real(), "Total Sz; by default 0, or 0.5 for odd L"),
    Option("mbl_parity", "", choice(PARITIES),
           "even (the default) or odd, for a model that conserves only the parity"),
    Option("mbl_sector", "", _name_or_state(ALL, *NAMED_STATES),
           "all states, or those that the model connects to down, neel or 0s and 1s"),
    Option("eps_nev", "50", _pair_count, "Eigenpairs for each sample, or all"),
    Option("mbl_levels_only", "false", switch,
           "Only the levels and r: all of them, unless -eps_nev is set"),
    Option("eps_tol", "1e-9", real(1e-15, 0.1),
           "Bound on every stored pair's true residual, or on the error of a quench's states"),
    Option("mbl_times", "", times, "Run quenches to these times: a list, or log:first:last:count"),
    Option("mbl_initial", NEEL, _name_or_state(*NAMED_STATES, RANDOM),
           "A quench's state: neel, domain_wall, down, random, or 0s and 1s with site 1 first"),
    Option("mbl_solver", AUTO, choice((AUTO, *TRAITS)),
           "chebyshev (the block solver), sinvert (the paper's method), or auto: sinvert only "
           "beside its own options"),
    Option("mbl_mat_type", "shell", choice(("shell", "aij")),
           "shell, or aij to assemble H for sinvert's direct solvers"),
    Option("mbl_device", "cpu", choice(("cpu", "cuda")), "cpu or cuda"),
    Option("mbl_cpu_fallback", "false", switch, "Without CUDA, say why and use the CPU"),
    Option("mbl_basis_memory", "device", choice(("device", "host")),
           "device, or host to keep a CUDA run's large basis in host memory"),
    Option("mbl_ranks_per_sample", "", integer(1, 2**31 - 1),
           "Ranks that share a sample; by default 1, or more to fill idle ranks or fit memory"),
    Option("mbl_observables", "", _observables,
           f"Extras to store: {', '.join(EXTRAS)}, all, or your own file.py:function"),
    Option("mbl_save_vectors", "false", switch, "Store the vectors and their basis"),
    Option("mbl_output", "", file_name,
           "HDF5 file, by default a new name; an existing one is resumed or extended"),
    Option("mbl_checkpoint_minutes", "10", real(0, 1e6),
           "Time between the checkpoints of a long sample; 0 turns them off"),
    Option("mbl_allow_failures", "false", switch,
           "Exit with status 0 once every sample has been tried, even if some failed"),
    Option("mbl_dry_run", "false", switch, "Print the plan, memory and rough time, then exit"),
)
# fmt: on
OPTIONS = {option.name.lower(): option for option in _OPTIONS}


def parse_option(given: Mapping[str, str], name: str) -> Any:
    """`given` has lower-case names without the dash. None if there is no value or default."""
    option = OPTIONS[name.lower()]
    text = given.get(name.lower())
    if text is None:
        return option.parse(option.default) if option.default else None
    if not text and option.parse is not switch:
        raise InputError(f"-{option.name} needs a value after it. {option.meaning}.")
    try:
        return option.parse(text)
    except ValueError as error:
        shown = text if len(text) < 60 else text[:57] + "..."
        raise InputError(f"-{option.name} {shown}: {error}.") from None


def refuse_misspelt(given: Mapping[str, str]) -> None:
    for name in given:
        if name in OPTIONS:
            continue
        if f"mbl_{name}" in OPTIONS and name != "mat_type":  # PETSc has that one too
            nearest = [f"mbl_{name}"]
        elif name.startswith("mbl") or sorted(name[:4]) == sorted("mbl_"):
            slepc_name = {"eps" + name[3:]} & OPTIONS.keys()
            nearest = difflib.get_close_matches(name, slepc_name or OPTIONS, n=1, cutoff=0)
        else:
            continue
        raise InputError(
            f"-{name} is not an option. Did you mean -{OPTIONS[nearest[0]].name}? "
            "-help lists them all."
        )


def _solver(given: Mapping[str, str]) -> str:
    if (name := parse_option(given, "mbl_solver")) != AUTO:
        return name
    asked = any(map(_OF_THE_PAPERS_METHOD.match, given))
    return SHIFT_INVERT if asked or parse_option(given, "mbl_mat_type") == "aij" else BLOCK


def with_observables(request: Request, chosen: Iterable[Observable]) -> Request:
    """The solver can't know how small the numbers of a user's function are."""
    observables = in_order(each for one in chosen for each in (EXTRAS if one == ALL else [one]))
    small = (not is_built_in(o) or EXTRAS[str(o)].needs_small_amplitudes for o in observables)
    if request.levels_only and observables:
        raise InputError("Observables need vectors, which -mbl_levels_only leaves out. Drop one.")
    return replace(request, observables=observables, needs_small_amplitudes=any(small))


def request_from(given: Mapping[str, str]) -> Request:
    """With the first of the listed energy densities."""
    levels_only = parse_option(given, "mbl_levels_only")
    if levels_only and parse_option(given, "mbl_save_vectors"):
        raise InputError("-mbl_levels_only finds no vectors to keep. Drop one of the two.")
    at_mean = parse_option(given, "mbl_target") == MEAN
    if at_mean and "eps_target" in given:
        raise InputError("-mbl_target mean and -eps_target are both set. Keep one of them.")
    request = Request(
        nev=ALL_LEVELS
        if levels_only and "eps_nev" not in given
        else parse_option(given, "eps_nev"),
        epsilon=parse_option(given, "mbl_epsilon")[0],
        target=MEAN if at_mean else parse_option(given, "eps_target"),
        tol=parse_option(given, "eps_tol"),
        solver=_solver(given),
        mat_type=parse_option(given, "mbl_mat_type"),
        device=parse_option(given, "mbl_device"),
        basis_memory=parse_option(given, "mbl_basis_memory"),
        factorizes=given.get("st_pc_type") in ("lu", "cholesky"),
        levels_only=levels_only,
    )
    if request.mat_type == "aij" and request.device == "cuda":
        raise InputError("-mbl_mat_type aij runs on the CPU only. Drop it, or use -mbl_device cpu.")
    preconditioner = given.get("st_pc_type")
    if preconditioner in _NEED_ENTRIES and request.mat_type == "shell":
        raise InputError(
            f"-st_pc_type {preconditioner} needs the matrix's entries, which the shell matrix "
            "doesn't store. Add -mbl_mat_type aij, or use options/direct.opts."
        )
    return with_observables(request, parse_option(given, "mbl_observables") or ())


def help_text() -> str:
    lines = [
        "Usage: [mpirun] python -m slepc_mbl.run [-options_file FILE] [-option value]...",
        "",
        "A list is a,b,c or start:stop:step, with stop included. A flag beats an options file.",
        "PETSc's and SLEPc's own options apply too. Defaults are in brackets.",
        "",
    ]
    for option in _OPTIONS:
        meaning = option.meaning + (f" [{option.default}]" if option.default else "")
        head = f"  -{option.name:22}"
        lines += textwrap.wrap(meaning, 100, initial_indent=head, subsequent_indent=" " * len(head))
    return "\n".join(lines)
