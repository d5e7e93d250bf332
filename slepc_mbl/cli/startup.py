"""Check the launch, read the options on one rank, and start PETSc with them on all."""

from __future__ import annotations

import os
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from slepc_mbl.errors import InputError, import_trouble
from slepc_mbl.machine.gpus import count_gpus, petsc_defaults
from slepc_mbl.machine.launcher import place_in_launch
from slepc_mbl.machine.ranks import from_root, place_on_node
from slepc_mbl.observables import EXTRAS
from slepc_mbl.options.settings import Settings, settings_from
from slepc_mbl.options.sources import as_arguments, gather_options
from slepc_mbl.options.table import ALL, OPTIONS, help_text, parse_option
from slepc_mbl.storage.resuming import stored_physics


def _settings_that_resume(options: dict[str, str]) -> Settings:
    """On an existing file, `-mbl_observables all` means those that the file holds."""
    settings, output = settings_from(options), parse_option(options, "mbl_output")
    chosen = parse_option(options, "mbl_observables") or ()
    stored = stored_physics(Path(os.path.expanduser(output))) if output and ALL in chosen else None
    if stored is None or stored.observables == settings.campaign.physics.observables:
        return settings
    held = [name for name in stored.extras if name in EXTRAS]
    extras = ",".join([*held, *(each for each in chosen if each != ALL)])
    others = {name: value for name, value in options.items() if name != "mbl_observables"}
    settings = settings_from(others | ({"mbl_observables": extras} if extras else {}))
    notice = (
        f"{output} was begun with fewer extras, and keeps to those: {','.join(held) or 'none'}. "
        "For all of today's, choose another -mbl_output."
    )
    return replace(settings, notices=(*settings.notices, notice))


def read_settings(arguments: Sequence[str]) -> Settings | None:
    """None if the user only asked for help."""
    world, copies = MPI.COMM_WORLD, place_in_launch()[1]
    if world.size == 1 and copies > 1:
        library = MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0")
        raise InputError(
            f"The launcher started {copies} independent copies instead of one job, so it belongs "
            f"to another MPI. Use the mpirun of ours ({library}); with srun, pass --mpi."
        )

    def read() -> Settings | None:
        options = gather_options(arguments, os.environ)
        if "help" in options or options.get("h") == "":
            print(help_text())
            return None
        return _settings_that_resume(options)

    return from_root(world, read)


def _refuse_missing_plugins(options: Mapping[str, str]) -> None:
    """petsc4py would look for them only in the middle of a solve, and end with a traceback."""
    for name, value in options.items():
        if name.endswith("_python_type"):
            path, colon, _ = value.rpartition(":")
            try:
                os.stat(path) if colon else pkgutil.resolve_name(value)
            except (ImportError, AttributeError, ValueError, OSError) as error:
                raise InputError(
                    f"-{name} {value} can't be loaded ({error}). Check its spelling; our "
                    "preconditioner is slepc_mbl.RowNormPC."
                ) from None


def start_petsc(settings: Settings) -> None:
    # We report unused options ourselves, and have merged in .petscrc and PETSC_OPTIONS.
    options = {"options_left": "0"} | settings.options | {"skip_petscrc": ""}
    os.environ.pop("PETSC_OPTIONS", None)
    if settings.request.device == "cuda":
        options = petsc_defaults(place_on_node(MPI.COMM_WORLD)[0], count_gpus()) | options
    try:
        import petsc4py

        from slepc_mbl.plugin.build import require_mpi, require_real_double

        require_mpi()  # under mpirun, a serial PETSc would fail to start, at length on every rank
        require_real_double()
        petsc4py.init(["slepc_mbl.run", *as_arguments(options)])
        from petsc4py import PETSc
        from slepc4py import SLEPc  # noqa: F401
    except (ImportError, ValueError) as error:
        if message := import_trouble(error):
            raise InputError(message) from None
        if not isinstance(error, ImportError):
            raise
        raise InputError(
            f"petsc4py and slepc4py can't be loaded ({error}). Run run/setup, then "
            "`source .venv/bin/activate`."
        ) from None
    for name in OPTIONS:
        PETSc.Options().hasName(name)  # marks it as used, for -options_left
    _refuse_missing_plugins(settings.options)
    from slepc_mbl.kernels.jit import require_compiler
    from slepc_mbl.plugin.library import finalize_before_python

    finalize_before_python()
    require_compiler()
