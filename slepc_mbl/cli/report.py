"""What a run prints, and what it records about itself."""

from __future__ import annotations

import json
import platform
from collections import Counter
from datetime import datetime
from importlib import import_module

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from slepc_mbl.analysis.merging import merge
from slepc_mbl.analysis.summary import failure_lines, summary_lines
from slepc_mbl.campaign import Campaign, Physics
from slepc_mbl.ensemble.plan import Phase
from slepc_mbl.machine.units import format_bytes, format_seconds
from slepc_mbl.model.functions import options_of
from slepc_mbl.options.settings import Settings
from slepc_mbl.options.table import OPTIONS
from slepc_mbl.storage.reader import Results
from slepc_mbl.storage.schema import result_columns
from slepc_mbl.tasks.base import Task
from slepc_mbl.tasks.contents import contents_of

_WORTH_SAVING_SECONDS = 20
_LIBRARIES = ("slepc_mbl", "numpy", "scipy", "numba", "h5py", "mpi4py")


def run_record(settings: Settings, device: str) -> dict[str, str]:
    defaults = {option.name: option.default for option in OPTIONS.values() if option.default}
    given = {
        OPTIONS[name].name if name in OPTIONS else name: value
        for name, value in settings.options.items()
    }
    versions = {name: import_module(name).__version__ for name in _LIBRARIES} | {
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi": MPI.Get_library_version().splitlines()[0].strip("\0"),
        "python": platform.python_version(),
    }
    return {
        "started": datetime.now().astimezone().isoformat(timespec="seconds"),
        "options": json.dumps(defaults | given),
        "versions": json.dumps(versions),
        "device": device,
        "ranks": str(MPI.COMM_WORLD.size),
    }


def _model_words(physics: Physics) -> str:
    sector = (
        f"the states connected to {physics.sector}"
        if physics.is_named_by_a_state
        else "all states",
        "parity conserved" if physics.initial else f"{physics.sector} parity",
        "Sz conserved",
    )[physics.conserved]
    if physics.has_terms:
        own = [getattr(physics, name) for name in options_of(physics.model)]
        kind = "Circuit" if physics.circuit else "Model"
        return f"{kind} {physics.model}: {', '.join([*own, sector])}"
    words = [f"XXZ chain: {physics.boundary}, delta = {physics.delta:g}"]
    if physics.bonds:
        words = ["XXZ spins: given bonds"]
    if physics.j2:
        words.append(f"J2 = {physics.j2:g}, delta2 = {physics.delta2:g}")
    if physics.bond_disorder:
        words.append(f"bond disorder {physics.bond_disorder:g}")
    return ", ".join([*words, f"{physics.disorder} fields"] + [sector] * (not physics.conserved))


def is_long(settings: Settings, phase: Phase, ranks: int) -> bool:
    """Whether a sample is worth a checkpoint on SIGTERM."""
    seconds = phase.longest_core_seconds / (ranks // phase.crews)
    return 0 < min(60 * settings.checkpoint_minutes, _WORTH_SAVING_SECONDS) < seconds


def plan_lines(settings: Settings, task: Task, phases: list[Phase], ranks: int) -> list[str]:
    physics, request = settings.campaign.physics, settings.request
    lines = [f"{_model_words(physics)}. {task.description}, on {ranks} {request.device} rank(s)."]
    for phase in phases:
        for length in phase.lengths:
            model = length.model
            host, device = task.memory(model, ranks // phase.crews)
            line = (
                f"  L = {model.L} (n = {model.dimension:,}): {length.samples:,} sample(s) "
                f"on {ranks // phase.crews} rank(s) each, about {format_bytes(host)} a rank"
            )
            if request.device == "cuda":
                together = f", for each of {phase.at_once} at once" * (phase.at_once > 1)
                lines.append(f"{line} and {format_bytes(device)} of GPU memory{together}")
            else:
                lines.append(f"{line}, roughly {format_seconds(length.core_seconds / ranks)}")
            if schemes := dict.fromkeys(
                each.scheme for each in length.forecasts.values() if each.scheme
            ):
                lines.append(f"    Expected scheme: {'; or '.join(schemes)}")
            size = task.checkpoint_bytes(model) * bool(settings.checkpoint_minutes)
            if size and (settings.dry_run or is_long(settings, phase, ranks)):
                lines.append(
                    f"    A sample that lasts over {settings.checkpoint_minutes:g} min keeps a "
                    f"checkpoint of up to {format_bytes(size)}"
                )
    return lines


def _scheme_lines(results: Results, campaign: Campaign) -> list[str]:
    counts: Counter[tuple[int, bytes]] = Counter()
    has_schemes = "scheme" in result_columns(campaign.physics, campaign.points[0].L)
    for point in campaign.points if has_schemes else ():
        for _, rows in results.batches(
            point, ["scheme"], results.outcomes[point].done, lambda _index: None
        ):
            counts.update((point.L, scheme) for scheme in rows["scheme"] if scheme)
    return [
        f"Scheme for {count:,} sample(s) at L = {L}: {scheme.decode()}"
        for (L, scheme), count in sorted(counts.items())
    ]


def result_lines(results: Results, campaign: Campaign) -> list[str]:
    lines, first = [""], campaign.points[0]
    if len(campaign.points) == campaign.samples == 1 and 0 in results.outcomes[first].done:
        lines += contents_of(campaign.physics).lines(results.sample(first, 0, with_vectors=False))
    ensembles = merge([results], campaign.points)
    lines += summary_lines(ensembles) + _scheme_lines(results, campaign)
    return lines + failure_lines(ensembles, with_reasons=False)
