"""Write every figure that the data allow."""

from __future__ import annotations

from pathlib import Path

from slepc_mbl.analysis.averages import QUANTITIES
from slepc_mbl.analysis.figures import further, paper
from slepc_mbl.analysis.figures.drawing import panels
from slepc_mbl.analysis.findings import Findings
from slepc_mbl.analysis.quantities import PROFILES, SCALARS


def _write_at_one_energy(folder: Path, suffix: str, found: Findings) -> None:
    family = found.family
    for name, paint in paper.OF_CURVES.items():
        with panels(folder / f"{name}{suffix}") as (axes,):
            paint(axes, family)
    with panels(folder / f"crossings{suffix}") as (axes,):
        paper.draw_crossings(axes, found.crossings)
    further.write_collapse(folder / f"collapse{suffix}", found)
    held = {name for each in family.ensembles for name in (*each.names, *each.profiles)}
    for name in held - set(QUANTITIES):
        if name in PROFILES:
            further.write_profile(folder / f"{name}{suffix}", family, name)
        elif name in SCALARS and not SCALARS[name].typical_order:
            further.write_scalar(folder / f"{name}{suffix}", family, name)


def write_figures(folder: Path, findings: list[Findings]) -> None:
    for found in findings:
        _write_at_one_energy(folder, f"_{found.label}" if len(findings) > 1 else "", found)
    further.write_maps(folder, [found.family for found in findings])
