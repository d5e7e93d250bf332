"""The figures beyond the paper's: other averages, distributions, the collapse and the maps."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from slepc_mbl.analysis.crossings import usable
from slepc_mbl.analysis.curves import Family
from slepc_mbl.analysis.figures.drawing import REFERENCE, draw, legend_beside, panels, styles
from slepc_mbl.analysis.findings import Findings
from slepc_mbl.analysis.quantities import PROFILES, SCALARS

_LABELS = {"r": r"$\overline{r}$", "S/L": r"$\overline{S}/L$", "z2": r"$\overline{|z|^2}$"}
_RANGE_FOR_A_LOG = 5


def write_scalar(stem: Path, family: Family, name: str) -> None:
    """Its typical mean, if it has one, goes beside it."""
    names = [each for each in (name, f"{name}_typical") if each in SCALARS]
    with panels(stem, len(names), columns=2) as both:
        for axes, each in zip(both, names, strict=True):
            curves = {L: curve for L, curve in family.against_h(each).items() if len(curve.x)}
            draw(axes, curves, "L")
            axes.set(xlabel="$h$", ylabel=f"${SCALARS[each].label}$")
            positive = [value for curve in curves.values() for value in curve.y if value > 0]
            if len(names) > 1 and positive and max(positive) > _RANGE_FOR_A_LOG * min(positive):
                axes.set_yscale("log")
        legend_beside(*both)


def _draw_surmises(axes: Axes) -> None:
    r = np.linspace(0, 1, 101)
    axes.plot(r, 27 / 4 * (r + r**2) / (1 + r + r**2) ** 2.5, "--", label="GOE", **REFERENCE)
    axes.plot(r, 2 / (1 + r) ** 2, ":", label="Poisson", **REFERENCE)


def write_profile(stem: Path, family: Family, name: str) -> None:
    """A panel for each length, with the errors as bands."""
    quantity, held = PROFILES[name], [each for each in family.ensembles if name in each.profiles]
    lengths = sorted({each.point.L for each in held})
    with panels(stem, len(lengths), columns=2) as every:
        by_h = styles(every, sorted({each.point.h or 0.0 for each in held}), "h")
        for each in held:
            axes, style = every[lengths.index(each.point.L)], by_h[each.point.h]
            x, value, error = each.profiles[name]
            axes.plot(x, value, color=style["color"], label=style.get("label"))
            axes.fill_between(
                x, value - error, value + error, color=style["color"], alpha=0.2, lw=0
            )
        for axes, L in zip(every, lengths, strict=True):
            axes.set(xlabel=f"${quantity.against}$", ylabel=f"${quantity.label}$", title=f"$L={L}$")
            if name == "r_distribution":
                _draw_surmises(axes)
        legend_beside(*every)


def write_collapse(stem: Path, findings: Findings) -> None:
    with panels(stem, len(findings.collapses), columns=3) as every:
        for axes, found in zip(every, findings.collapses, strict=True):
            axes.set(xlabel=r"$(h-h_c)\,L^{1/\nu}$", ylabel=_LABELS[found.quantity])
            if found.window is None:
                axes.text(0.5, 0.5, "The data show no collapse", ha="center")
                axes.set(xticks=[], yticks=[])
                continue
            curves = findings.family.against_h(found.quantity)
            for L in curves:
                near = usable(curves[L], found.window)
                curves[L] = near._replace(x=(near.x - found.h_c.value) * L ** (1 / found.nu.value))
            draw(axes, curves, "L", linestyle="")
            title = r"$h_c={:.2f}\pm{:.2f}$,  $\nu={:.2f}\pm{:.2f}$".format(*found.h_c, *found.nu)
            axes.set_title(title + " (poor fit)" * (found.status != "ok"))
        legend_beside(*every)


def write_maps(folder: Path, families: list[Family]) -> None:
    """r and S/L over h and ε, for each length that has several of both."""
    scans = sorted((f for f in families if f.epsilon is not None), key=lambda f: f.epsilon or 0.0)
    for L in sorted({each.point.L for family in scans for each in family.ensembles}):
        held = [family for family in scans if any(e.point.L == L for e in family.ensembles)]
        strengths = np.unique(
            [e.point.h or 0.0 for f in held for e in f.ensembles if e.point.L == L]
        )
        if min(len(held), len(strengths)) < 2:
            continue
        with panels(folder / f"map_L={L}", 2, columns=2) as both:
            for axes, quantity in zip(both, ("r", "S/L"), strict=True):
                values = np.full((len(held), len(strengths)), np.nan)
                for row, family in zip(values, held, strict=True):
                    curve = family.against_h(quantity)[L]
                    row[strengths.searchsorted(curve.x)] = curve.y
                epsilons = np.array([family.epsilon for family in held])
                mesh = axes.pcolormesh(strengths, epsilons, values, shading="nearest")
                axes.figure.colorbar(mesh, ax=axes, label=_LABELS[quantity])
                axes.set(xlabel="$h$", ylabel=r"$\varepsilon$", title=f"$L={L}$")
