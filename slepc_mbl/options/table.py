"""The one table of options. It feeds parsing, `-help` and the table in the docs."""

from __future__ import annotations

import difflib
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from slepc_mbl.errors import InputError
from slepc_mbl.model.basis import MAX_SITES, PARITIES
from slepc_mbl.model.bonds import BOUNDARIES, MAX_COUPLING
from slepc_mbl.model.built_in import BUILT_IN, XXZ
from slepc_mbl.model.disorder import DISTRIBUTIONS
from slepc_mbl.model.initial import DOMAIN_WALL, NEEL, RANDOM, is_spelled_out
from slepc_mbl.observables import EXTRAS
from slepc_mbl.options.values import (
    choice,
    file_name,
    integer,
    real,
    sequence,
    subset,
    sweep,
    switch,
    times,
)
from slepc_mbl.request import MEAN, SHIFT_INVERT, TRAITS, Request

MAX_SAMPLES = 10_000_000
_NEED_ENTRIES = ("lu", "cholesky", "ilu", "icc", "sor", "bjacobi", "asm", "gamg", "hypre", "svd")
_COUPLING = real(-MAX_COUPLING, MAX_COUPLING)


def _model_name(text: str) -> str:
    return text if set(text) & set(".:") else choice((XXZ, *BUILT_IN, "file.py:function"))(text)


def _initial_state(text: str) -> str:
    return text if is_spelled_out(text) else choice((NEEL, DOMAIN_WALL, RANDOM, "0110..."))(text)


class Option(NamedTuple):
    name: str
    default: str
    parse: Callable[[str], Any]
    meaning: str


# fmt: off
_OPTIONS = (
    Option("mbl_model", XXZ, _model_name,
           "xxz, ising, sun, or your own function as file.py:function or module.function"),
    Option("mbl_L", "12", sweep(integer(2, MAX_SITES)), "Chain lengths (list)"),
    Option("mbl_h", "3", sweep(real(0, MAX_COUPLING / 10)), "Disorder strengths (list)"),
    Option("mbl_epsilon", "0.5", sweep(real(0, 1)), "Energy densities (list)"),
    Option("eps_target", "", real(), "An absolute target energy, in place of -mbl_epsilon"),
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
    Option("eps_nev", "50", integer(1, 100_000), "Eigenpairs for each sample"),
    Option("eps_tol", "1e-9", real(1e-15, 0.1),
           "Bound on every stored pair's true residual, or on the error of a quench's states"),
    Option("mbl_times", "", times, "Run quenches to these times: a list, or log:first:last:count"),
    Option("mbl_initial", NEEL, _initial_state,
           "A quench's state: neel, domain_wall, random, or 0s and 1s with site 1 first"),
    Option("mbl_solver", SHIFT_INVERT, choice(tuple(TRAITS)),
           "sinvert (the paper's method, changed by -eps_*, -st_*, -bv_*) or chebyshev (faster)"),
    Option("mbl_mat_type", "shell", choice(("shell", "aij")),
           "shell, or aij to assemble H for sinvert's direct solvers"),
    Option("mbl_device", "cpu", choice(("cpu", "cuda")), "cpu or cuda"),
    Option("mbl_cpu_fallback", "false", switch, "Without CUDA, say why and use the CPU"),
    Option("mbl_basis_memory", "device", choice(("device", "host")),
           "device, or host to keep a CUDA run's large basis in host memory"),
    Option("mbl_ranks_per_sample", "", integer(1, 2**31 - 1),
           "Ranks that share a sample; by default 1, or more to fill idle ranks or fit memory"),
    Option("mbl_observables", "", subset(EXTRAS), f"Extras to store: {', '.join(EXTRAS)}, or all"),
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


def request_from(given: Mapping[str, str]) -> Request:
    """With the first of the listed energy densities."""
    observables = parse_option(given, "mbl_observables") or ()
    at_mean = parse_option(given, "mbl_target") == MEAN
    if at_mean and "eps_target" in given:
        raise InputError("-mbl_target mean and -eps_target are both set. Keep one of them.")
    request = Request(
        nev=parse_option(given, "eps_nev"),
        epsilon=parse_option(given, "mbl_epsilon")[0],
        target=MEAN if at_mean else parse_option(given, "eps_target"),
        tol=parse_option(given, "eps_tol"),
        solver=parse_option(given, "mbl_solver"),
        mat_type=parse_option(given, "mbl_mat_type"),
        device=parse_option(given, "mbl_device"),
        basis_memory=parse_option(given, "mbl_basis_memory"),
        factorizes=given.get("st_pc_type") in ("lu", "cholesky"),
        observables=observables,
        needs_small_amplitudes=any(EXTRAS[name].needs_small_amplitudes for name in observables),
    )
    if request.mat_type == "aij" and request.device == "cuda":
        raise InputError("-mbl_mat_type aij runs on the CPU only. Drop it, or use -mbl_device cpu.")
    preconditioner = given.get("st_pc_type")
    if preconditioner in _NEED_ENTRIES and request.mat_type == "shell":
        raise InputError(
            f"-st_pc_type {preconditioner} needs the matrix's entries, which the shell matrix "
            "doesn't store. Add -mbl_mat_type aij, or use options/direct.opts."
        )
    return request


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
