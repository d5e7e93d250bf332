"""The figures beyond the paper's: other averages, distributions and the maps."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from slepc_mbl.analysis.averages import Ensemble
from slepc_mbl.analysis.curves import Family
from slepc_mbl.analysis.figures.drawing import (
    ACCENT,
    REFERENCE,
    cell_edges,
    draw,
    legend_beside,
    plots,
    styles,
)
from slepc_mbl.analysis.findings import Findings
from slepc_mbl.analysis.fitting import OK
from slepc_mbl.analysis.quantities import PROFILES, SCALARS, label_of
from slepc_mbl.analysis.spectra import random_matrices

_RANGE_FOR_A_LOG = 5
_MOST_PROFILES = 5  # in a plot; the tables have them all


def write_scalar(family: Family, name: str, stem: Path) -> None:
    """Its typical mean, if it has one, goes beside it."""
    names = [name] + [f"{name}_typical"] * (f"{name}_typical" in SCALARS)
    with plots(stem, len(names), columns=2) as both:
        for axes, each in zip(both, names, strict=True):
            curves = {L: curve for L, curve in family.against_h(each).items() if len(curve.x)}
            draw(axes, curves, "L")
            axes.set(xlabel="$h$", ylabel=f"${label_of(each)}$")
            axes.set_title(SCALARS[each].remark if each in SCALARS else "")
            positive = [value for curve in curves.values() for value in curve.y if value > 0]
            if len(names) > 1 and positive and max(positive) > _RANGE_FOR_A_LOG * min(positive):
                axes.set_yscale("log")
        legend_beside(*both)


def _draw_surmises(axes: Axes, ensembles: list[Ensemble], _drawn: list[Ensemble]) -> None:
    r = np.linspace(0, 1, 101)
    for each in random_matrices(ensembles):
        axes.plot(r, each.surmise(r), each.dashes, label=each.name, **REFERENCE)
    axes.plot(r, 2 / (1 + r) ** 2, ":", label="Poisson", **REFERENCE)
    axes.set(xlim=(0, 1), ylim=(0, 2.1))


def _draw_ramps(axes: Axes, ensembles: list[Ensemble], drawn: list[Ensemble]) -> None:
    """Dots mark the Thouless times."""
    times, fitting = drawn[0].profiles["form_factor"].x, random_matrices(ensembles)[-1]
    for each in random_matrices(ensembles):
        axes.plot(times, each.form_factor(times), each.dashes, label=each.name, **REFERENCE)
    axes.axhline(1, linestyle=":", label="Poisson", **REFERENCE)
    taus = [each.fitted["thouless_tau"].value for each in drawn if each.fitted]
    axes.plot(
        taus, fitting.form_factor(np.array(taus)), "o", color=ACCENT, label=r"$\tau_\mathrm{Th}$"
    )
    axes.set(xscale="log", yscale="log")


_REFERENCES = {"r_distribution": _draw_surmises, "form_factor": _draw_ramps}


def write_profile(family: Family, name: str, stem: Path) -> None:
    """A plot for each length, with the errors as bands. Of many values of h, it draws a few."""
    held = [each for each in family.ensembles if name in each.profiles]
    lengths = sorted({each.point.L for each in held})
    strengths = sorted({each.point.h or 0.0 for each in held})
    picks = np.linspace(0, len(strengths) - 1, min(len(strengths), _MOST_PROFILES)).round()
    against = PROFILES[name].against if name in PROFILES else r"\mathrm{index}"
    with plots(stem, len(lengths), columns=2) as every:
        by_h = styles(every, [strengths[int(pick)] for pick in picks], "h")
        for each in (each for each in held if each.point.h in by_h):
            axes, style = every[lengths.index(each.point.L)], by_h[each.point.h]
            x, value, error = (part.ravel() for part in each.profiles[name])
            x = x if len(x) == len(value) else np.arange(len(value))
            axes.plot(x, value, color=style["color"], label=style.get("label"))
            axes.fill_between(
                x, value - error, value + error, color=style["color"], alpha=0.2, lw=0
            )
        for axes, L in zip(every, lengths, strict=True):
            axes.set(xlabel=f"${against}$", ylabel=f"${label_of(name)}$", title=f"L = {L}")
            if name in _REFERENCES and axes.lines:
                drawn = [each for each in held if each.point.L == L and each.point.h in by_h]
                _REFERENCES[name](axes, held, drawn)
        legend_beside(*every)


def energy_scans(findings: list[Findings]) -> dict[int, list[Findings]]:
    """In order of ε, for each length that has several values of both ε and h."""
    scans: dict[int, list[Findings]] = {}
    for found in sorted(findings, key=lambda each: each.family.epsilon or 0.0):
        for L in {each.point.L for each in found.family.ensembles if each.point.target is None}:
            scans.setdefault(L, []).append(found)
    return {L: held for L, held in scans.items() if min(len(held), len(_strengths(held, L))) > 1}


def _strengths(scans: list[Findings], L: int) -> np.ndarray:
    points = (each.point for found in scans for each in found.family.ensembles)
    return np.unique([point.h or 0.0 for point in points if point.L == L])


def _draw_mobility_edge(axes: Axes, scans: list[Findings], L: int, quantity: str) -> None:
    """From the crossings of this length with the nearest other one, a shorter one if possible."""
    edges: dict[tuple[int, float], list[tuple[float, ...]]] = {}
    for found in scans:
        for each in found.crossings:
            if each.quantity == quantity and each.status == OK and abs(each.L - L) == each.order:
                point = found.family.epsilon or 0.0, *each.estimate
                edges.setdefault((each.order, each.L), []).append(point)
    if edges:
        order, middle = min(edges)
        epsilons, strengths, errors = np.array(edges[order, middle]).T
        label = rf"$h_c(\varepsilon)$ of $L={middle - order:g}$ and ${middle + order:g}$"
        axes.errorbar(strengths, epsilons, xerr=errors, fmt="o-", color=ACCENT, label=label)
        axes.legend(frameon=True)


def write_map(scans: list[Findings], L: int, stem: Path) -> None:
    """r and S/L over h and ε."""
    strengths = _strengths(scans, L)
    columns = cell_edges(strengths).clip(0)
    rows = cell_edges(np.array([found.family.epsilon for found in scans])).clip(0, 1)
    with plots(stem, 2, columns=2) as both:
        for axes, quantity in zip(both, ("r", "S/L"), strict=True):
            values = np.full((len(scans), len(strengths)), np.nan)
            for row, found in zip(values, scans, strict=True):
                curve = found.family.against_h(quantity)[L]
                row[strengths.searchsorted(curve.x)] = curve.y
            mesh = axes.pcolormesh(columns, rows, values)
            axes.figure.colorbar(
                mesh, ax=axes, fraction=0.22, pad=0.03, label=f"${label_of(quantity)}$"
            )
            _draw_mobility_edge(axes, scans, L, quantity)
            axes.set(xlim=columns[[0, -1]], ylim=rows[[0, -1]], title=f"L = {L}")
            axes.set(xlabel="$h$", ylabel=r"$\varepsilon$")
