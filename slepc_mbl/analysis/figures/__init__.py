"""Write every figure that the data allow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from slepc_mbl.analysis.averages import QUANTITIES
from slepc_mbl.analysis.decay import Decay
from slepc_mbl.analysis.figures import fits, further, paper, quenches
from slepc_mbl.analysis.findings import Findings
from slepc_mbl.analysis.progress import Track
from slepc_mbl.analysis.quantities import PROFILES, SCALARS

Figures = Iterator[tuple[str, Callable[[Path], None]]]  # each one's name, and what writes it


def _at_one_energy(found: Findings) -> Figures:
    family = found.family
    for name in paper.OF_CURVES:
        yield name, partial(paper.write, family, name)
    yield "entropy_per_site", partial(further.write_scalar, family, "S/L")
    yield "crossings", partial(fits.write_drift, found.crossings)
    yield "collapse", partial(fits.write_collapse, found)
    if drawn := [each for each in found.crossings if each.difference is not None]:
        yield "differences", partial(fits.write_differences, drawn)
    held = {name for each in family.ensembles for name in (*each.names, *each.profiles)}
    for name in sorted(held - set(QUANTITIES)):
        if name in PROFILES:
            yield name, partial(further.write_profile, family, name)
        elif name in SCALARS and not SCALARS[name].typical_order:
            yield name, partial(further.write_scalar, family, name)


def write_figures(folder: Path, findings: list[Findings], track: Track) -> None:
    figures = [
        (f"{name}_{found.label}" if len(findings) > 1 else name, write)
        for found in findings
        for name, write in _at_one_energy(found)
    ]
    for L, scans in further.energy_scans(findings).items():
        figures.append((f"map_L={L}", partial(further.write_map, scans, L)))
    for name, write in track("Drawing figure", figures):
        write(folder / name)


def write_quench_figures(folder: Path, decays: list[Decay], track: Track) -> None:
    for name, write in track("Drawing figure", [*quenches.figures_of(decays)]):
        write(folder / name)
