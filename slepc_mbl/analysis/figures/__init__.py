"""Write every figure that the data allow."""

from __future__ import annotations

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path

from slepc_mbl.analysis.averages import QUANTITIES
from slepc_mbl.analysis.controls import CONTROLLED
from slepc_mbl.analysis.decay import Decay
from slepc_mbl.analysis.figures import fits, further, paper, quenches
from slepc_mbl.analysis.figures.drawing import FORMATS
from slepc_mbl.analysis.files import Folder
from slepc_mbl.analysis.findings import Findings
from slepc_mbl.analysis.progress import Track
from slepc_mbl.analysis.quantities import SCALARS

Named = tuple[str, Callable[[Path], None]]  # a figure's name, and what writes it
_MOST_PROCESSES = 4


def _count_processes() -> int:
    """A fork is safe only on Linux, and not once MPI has started."""
    if sys.platform != "linux" or any(map(sys.modules.get, ("mpi4py", "petsc4py"))):
        return 1
    return min(len(os.sched_getaffinity(0)), _MOST_PROCESSES)


def _write_quietly(folder: Path, figures: list[Named]) -> None:
    try:
        for name, write in figures:
            write(folder / name)
    except BaseException:
        sys.exit(1)


def _write_all(target: Folder, figures: list[Named], track: Track) -> None:
    """Forks draw a share each. If one fails we draw its share again, to raise the error here."""
    count, folder = _count_processes(), target.path
    for (name, _), extension in product(figures, FORMATS):
        target.claim(f"{name}.{extension}")
    ours, *shares = (figures[first::count] for first in range(count))
    forks = [
        multiprocessing.get_context("fork").Process(target=_write_quietly, args=(folder, share))
        for share in shares
    ]
    for fork in forks:
        with suppress(OSError):
            fork.start()
    for name, write in track("Drawing figures, round", ours):
        write(folder / name)
    for fork, share in zip(forks, shares, strict=True):
        if fork.pid:
            fork.join()
        for name, write in share if fork.exitcode != 0 else ():
            write(folder / name)


def _at_one_energy(found: Findings) -> Iterator[Named]:
    family = found.family
    for name in paper.OF_CURVES if family.holds("S") else ["gap_ratio"]:
        yield name, partial(paper.write, family, name)
    if family.holds("S"):
        yield "entropy_per_site", partial(further.write_scalar, family, "S/L")
    yield "crossings", partial(fits.write_drift, found.crossings)
    yield "collapse", partial(fits.write_collapse, found)
    if drawn := [each for each in found.crossings if each.difference is not None]:
        yield "differences", partial(fits.write_differences, drawn)
    for name in sorted({name for each in family.ensembles for name in each.profiles}):
        yield name, partial(further.write_profile, family, name)
    held = {name for each in family.ensembles for name in each.names}
    for name in sorted(held - {*QUANTITIES, *CONTROLLED.values()}):
        if not (name in SCALARS and SCALARS[name].typical_order):
            yield name, partial(further.write_scalar, family, name)


def write_figures(folder: Folder, findings: list[Findings], track: Track) -> None:
    figures = [
        (f"{name}_{found.label}" if len(findings) > 1 else name, write)
        for found in findings
        for name, write in _at_one_energy(found)
    ]
    for L, scans in further.energy_scans(findings).items():
        figures.append((f"map_L={L}", partial(further.write_map, scans, L)))
    _write_all(folder, figures, track)


def write_quench_figures(folder: Folder, decays: list[Decay], track: Track) -> None:
    _write_all(folder, [*quenches.figures_of(decays)], track)
