"""The figures of the fits: each crossing, their drift with L, and the collapse."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from slepc_mbl.analysis.crossings import MARGINAL, NONE_SEEN, Crossing, usable
from slepc_mbl.analysis.figures.drawing import (
    ACCENT,
    MAIN,
    MARKERS,
    REFERENCE,
    draw,
    explain,
    legend_beside,
    plots,
)
from slepc_mbl.analysis.findings import Findings
from slepc_mbl.analysis.fitting import OK
from slepc_mbl.analysis.quantities import label_of


def _plus_minus(value: float, error: float) -> str:
    digits = max(0, 1 - math.floor(math.log10(error))) if error > 0 else 3
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def _draw_difference(axes: Axes, crossing: Crossing) -> None:
    difference, L, order = crossing.difference, int(crossing.L), crossing.order
    assert difference is not None
    axes.axhline(0, **REFERENCE)
    axes.errorbar(difference.h, difference.trials[:, 0], difference.error, fmt="o", color=MAIN)
    verdict = crossing.status.partition(":")[0]
    if crossing.fit is not None and crossing.window is not None:
        axes.axvspan(*crossing.window, color="0.92", zorder=0)
        axes.plot(*crossing.fit, color=MAIN)
        if crossing.status == OK:
            value, error = crossing.estimate
            axes.errorbar(value, 0, xerr=error, fmt="D", color=ACCENT, zorder=3)
            verdict = f"root at {_plus_minus(value, error)}"
    axes.set(
        xlabel="$h$",
        ylabel=f"Difference in ${label_of(crossing.quantity)}$",
        title=f"L = {L + order} minus {L - order}: {verdict}",
    )


def write_differences(crossings: list[Crossing], stem: Path) -> None:
    """A column for each quantity, and a row for each pair of lengths."""
    in_order = sorted(crossings, key=lambda each: (each.order, each.L))
    with plots(stem, len(crossings), len({each.quantity for each in crossings})) as every:
        for axes, crossing in zip(every, in_order, strict=True):
            _draw_difference(axes, crossing)


def _why_none(crossings: list[Crossing]) -> str:
    statuses = {each.status for each in crossings if math.inf > each.L}
    if MARGINAL in statuses:
        return "only marginal crossings"
    if statuses == {NONE_SEEN}:
        return "the data show no crossing"
    return min(statuses - {NONE_SEEN}, default="needs two lengths that differ by 2 or 4")


def _draw_drift(axes: Axes, found: list[Crossing]) -> None:
    right = 1.1 / min(crossing.L for crossing in found)
    for order, colour in ((1, MAIN), (2, ACCENT)):
        style: dict[str, Any] = {"fmt": MARKERS[order - 1], "color": colour, "markersize": 4}
        finite = [c for c in found if c.order == order and math.inf > c.L]
        if finite:
            values, errors = np.array([c.estimate for c in finite]).T
            axes.errorbar(
                [1 / c.L for c in finite], values, errors, label=f"$h_c^{order}(L)$", **style
            )
        for limit in (c for c in found if c.order == order and math.inf == c.L):
            value, error = limit.estimate
            axes.plot([0, right], [value, value + limit.slope.value * right], "--", color=colour)
            nudge = 0.012 * right * (order - 1)  # keeps the two error bars apart
            axes.errorbar(nudge, value, error, markerfacecolor="white", **style)
    axes.set(xlim=(-0.03 * right, right), ylim=(max(axes.get_ylim()[0], 0), None))


def write_drift(crossings: list[Crossing], stem: Path) -> None:
    quantities = list(dict.fromkeys(each.quantity for each in crossings)) or ["z2"]
    with plots(stem, len(quantities), columns=4) as every:
        for axes, quantity in zip(every, quantities, strict=True):
            axes.set(xlabel="$1/L$", ylabel=f"$h_c$ from ${label_of(quantity)}$")
            own = [each for each in crossings if each.quantity == quantity]
            if found := [each for each in own if each.status == OK]:
                _draw_drift(axes, found)
            else:
                explain(axes, _why_none(own))
        legend_beside(*every)


def write_collapse(findings: Findings, stem: Path) -> None:
    with plots(stem, len(findings.collapses), columns=3) as every:
        for axes, found in zip(every, findings.collapses, strict=True):
            axes.set(xlabel=r"$(h-h_c)\,L^{1/\nu}$", ylabel=f"${label_of(found.quantity)}$")
            if found.window is None:
                explain(axes, found.status)
                continue
            curves = findings.family.against_h(found.quantity)
            for L in curves:
                near = usable(curves[L], found.window)
                curves[L] = near._replace(x=(near.x - found.h_c.value) * L ** (1 / found.nu.value))
            draw(axes, curves, "L", linestyle="")
            axes.plot(*found.curve or (), label="Fit", **REFERENCE)
            axes.set_title(f"$h_c$ = {_plus_minus(*found.h_c)},  $\\nu$ = {_plus_minus(*found.nu)}")
            if found.status != OK:
                doubts = found.status.replace("; ", "\n")
                axes.text(
                    0.03, 0.97, doubts, color=ACCENT, size=8, va="top", transform=axes.transAxes
                )
                low, high = axes.get_ylim()
                axes.set_ylim(top=high + 0.11 * (high - low) * len(doubts.splitlines()))
        legend_beside(*every)
