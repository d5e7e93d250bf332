"""Options that would have no effect, so that none is dropped without a word."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from slepc_mbl.errors import InputError
from slepc_mbl.model.circuit import System
from slepc_mbl.observables import EXTRAS
from slepc_mbl.observables.own import is_built_in, name_of
from slepc_mbl.options.table import OPTIONS, parse_option, refuse_misspelt, with_observables
from slepc_mbl.request import BLOCK, MEAN, Request

SOLVER_PREFIXES = ("eps_", "st_", "bv_", "ds_", "rg_", "edges_")
_NEAREST = "the levels nearest the target are always the ones found"
# SLEPc's ways to choose other levels, and our way to ask for those.
_OTHER_LEVELS = {
    "eps_smallest_real": "-mbl_epsilon 0",
    "eps_largest_real": "-mbl_epsilon 1",
    "eps_smallest_magnitude": "-eps_target 0",
    "eps_largest_magnitude": "-mbl_epsilon 0 or 1",
    **dict.fromkeys(
        ("eps_smallest_imaginary", "eps_largest_imaginary", "eps_target_imaginary"), "-eps_target"
    ),
    **dict.fromkeys(("eps_all", "eps_interval", "st_shift"), "-eps_target"),
}
_OF_THE_MODEL = {f"mbl_{part.lower()}": part for part in ("L", "boundary", "delta", "sz", "parity")}
_OF_EIGENPAIRS = (
    *("mbl_epsilon", "mbl_target", "mbl_solver"),
    *("mbl_mat_type", "mbl_basis_memory", "mbl_levels_only"),
)
FOR_THE_COMMAND = (
    *("mbl_h", "mbl_samples", "mbl_seed", "mbl_disorder", "mbl_fields", "mbl_fields_file"),
    *("mbl_model", "mbl_j2", "mbl_delta2", "mbl_bonds_file", "mbl_bond_disorder"),
    *("mbl_ranks_per_sample", "mbl_output", "mbl_dry_run"),
    *("mbl_checkpoint_minutes", "mbl_allow_failures", "mbl_times", "mbl_initial", "mbl_sector"),
)


def for_a_quench(given: Mapping[str, str]) -> tuple[dict[str, str], list[str]]:
    """Without the options that only eigenpairs use; and a notice of those."""
    prefixes = tuple(each for each in (*SOLVER_PREFIXES, *_OF_EIGENPAIRS) if each != "edges_")
    idle = [name for name in given if name.startswith(prefixes) and name != "eps_tol"]
    notice = f"A quench ignores -{', -'.join(idle)}, which only eigenpairs use."
    return {name: given[name] for name in given if name not in idle}, [notice] * bool(idle)


def as_a_quench(request: Request) -> tuple[Request, list[str]]:
    """It runs on the block solver's blocks, and measures one state at a time."""
    ours = map(name_of, filter(is_built_in, request.observables))
    idle = [name for name in ours if not EXTRAS[name].needs_one_state]
    kept = (each for each in request.observables if each not in (*idle, "number_entropy"))
    notice = f"A quench leaves out {' and '.join(idle)}, which only eigenstates have."
    return with_observables(replace(request, solver=BLOCK), kept), [notice] * bool(idle)


def for_a_circuit(given: Mapping[str, str]) -> tuple[dict[str, str], list[str]]:
    """Its spectrum has no ends, so its target is a quasi-energy."""
    idle = [name for name in ("mbl_epsilon", "mbl_target") if name in given]
    notices = [f"-{name} is ignored, since a circuit's target is -eps_target." for name in idle]
    return {"eps_target": "0"} | {name: given[name] for name in given if name not in idle}, notices


def refuse_papers_method(request: Request, kind: str) -> None:
    if request.solver != BLOCK:
        raise InputError(
            f"The paper's method takes only real Hamiltonians, and this is {kind}. Drop "
            "-mbl_solver sinvert and SLEPc's own options, so that the block solver takes it."
        )


def tighter_aim(request: Request) -> list[str]:
    small = (
        o for o in request.observables if with_observables(request, [o]).needs_small_amplitudes
    )
    notice = f"For the sake of {', '.join(map(name_of, small))}, the solver aims at "
    return [f"{notice}{request.aim:g}, which is slower."] * (request.aim < request.tol)


def refuse_other_levels(given: Mapping[str, str]) -> None:
    """Unless the user has set our target too, they would not get the levels that they mean."""
    asked = [name for name in _OTHER_LEVELS if name in given]
    if asked and not {"mbl_epsilon", "eps_target", "mbl_target"} & given.keys():
        raise InputError(
            f"-{asked[0]} can't be heeded, since {_NEAREST}. Use {_OTHER_LEVELS[asked[0]]} in "
            f"place of -{' and -'.join(asked)}."
        )


def target_option(request: Request) -> str:
    return "-mbl_target mean" if request.target == MEAN else "-eps_target"


def overridden(given: Mapping[str, str], request: Request) -> Iterator[str]:
    """A notice for each option that the request makes idle."""
    for name, ours in _OTHER_LEVELS.items():
        if name in given:
            yield f"-{name} is ignored, since {_NEAREST}. Use {ours} in its place."
        if f"edges_{name}" in given and name != "st_shift":
            yield f"-edges_{name} is ignored, since that search is for E_min and E_max."
    if request.target is not None and "mbl_epsilon" in given:
        yield f"-mbl_epsilon is ignored, since {target_option(request)} sets the target."
    if request.mat_type == "aij" and not request.traits.takes_petsc_matrix:
        yield "-mbl_mat_type aij is ignored, since the block solver needs no PETSc matrix."
    if "mbl_checkpoint_minutes" in given and not request.traits.has_checkpoints:
        yield "-mbl_checkpoint_minutes is ignored, since only the block solver has checkpoints."
    if request.device == "cpu" and "mbl_basis_memory" in given and "mbl_cpu_fallback" not in given:
        yield "-mbl_basis_memory is ignored, since it applies only with -mbl_device cuda."


def is_overridden(name: str) -> bool:
    return name.removeprefix("edges_") in _OTHER_LEVELS


def _differs(given: Mapping[str, str], name: str, value: object) -> bool:
    try:
        return parse_option(given, name) not in (value, (value,))
    except InputError:
        return True


def beaten_in_a_script(
    given: Mapping[str, str], model: System, arguments: Mapping[str, object]
) -> Iterator[str]:
    """`arguments` has the values of a function's arguments, by the options that they beat."""
    for name, value in given.items():
        shown = f"-{OPTIONS[name].name if name in OPTIONS else name} {value}".rstrip()
        if part := _OF_THE_MODEL.get(name):
            own, kind = getattr(model, part, None), type(model).__name__
            if _differs(given, name, own):
                reason = f"has no {part}" if own is None else f"sets {part} = {own}"
                yield f"{shown} is ignored, since the {kind} {reason}."
        elif name in arguments and _differs(given, name, arguments[name]):
            yield f"{shown} is ignored, since the call's argument sets it to {arguments[name]}."
        elif "mbl" in name or "mlb" in name:
            try:
                refuse_misspelt({name: value})
            except InputError as error:
                yield str(error)
