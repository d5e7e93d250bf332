"""The paper's six physics figures, each one journal column wide."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from slepc_mbl.analysis.crossings import Crossing
from slepc_mbl.analysis.curves import Curve, Family
from slepc_mbl.analysis.files import replacing

R_GOE = 0.5307  # Atas et al., as quoted by Kutsuzawa and Todo
R_POISSON = 2 * math.log(2) - 1
_THERMAL_UP_TO, _LOCALIZED_FROM = 3.0, 4.0
_MOST_IN_LEGEND = 12
_MARKERS = "osD^v<>ph*"
_Z2 = r"\overline{|z|^2}"
_REFERENCE: dict[str, Any] = {"color": "0.25", "linewidth": 0.8, "zorder": 1}
_STYLE: Any = {
    "font.size": 9,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "legend.labelspacing": 0.25,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "lines.linewidth": 0.9,
    "lines.markersize": 3,
    "errorbar.capsize": 1.5,
    "pdf.fonttype": 42,
}


def random_matrix_entropy(L: np.ndarray) -> np.ndarray:
    return math.log(2) / 2 * (L - 1) - 0.25


def _draw(axes: Axes, curves: Mapping[Any, Curve], symbol: str) -> None:
    colours, many = matplotlib.colormaps["viridis"], len(curves) > _MOST_IN_LEGEND
    by_value = ScalarMappable(Normalize(min(curves), max(curves)), colours)
    for rank, (key, curve) in enumerate(curves.items()):
        axes.errorbar(
            curve.x,
            curve.y,
            np.nan_to_num(curve.error),
            marker=_MARKERS[0 if many else rank % len(_MARKERS)],
            color=by_value.to_rgba(key) if many else colours(0.88 * rank / max(1, len(curves) - 1)),
            label=None if many else f"${symbol}={key:g}$",
        )
    if many:
        axes.figure.colorbar(by_value, ax=axes, label=f"${symbol}$")


def _sizes(curves: Mapping[Any, Curve]) -> np.ndarray:
    return np.unique(np.concatenate([curve.x for curve in curves.values()]))


def _legend_beside(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.figure.legend(loc="outside right upper")


def _label_short_log_axis(axis: Axis) -> None:
    """Over about a decade, Matplotlib's own labels are too few, or run into each other."""
    low, high = axis.get_view_interval()
    if high < 30 * low:
        steps = (1, 2, 3, 5) if high < 10 * low else (1, 2, 5)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())


def _entropy(axes: Axes, family: Family) -> None:
    curves = family.against_size("S", "L")
    _draw(axes, curves, "h")
    L = _sizes(curves)
    ends = np.array([L[0] - 0.3, L[-1] + 0.3])
    axes.plot(ends, random_matrix_entropy(ends), "--", label="RMT", **_REFERENCE)
    axes.set(xlabel="$L$", ylabel=r"$\overline{S}$", xticks=L, ylim=(0, None))
    _legend_beside(axes)


def _gap_ratio(axes: Axes, family: Family) -> None:
    _draw(axes, family.against_h("r"), "L")
    axes.axhline(R_GOE, linestyle="--", label="GOE", **_REFERENCE)
    axes.axhline(R_POISSON, linestyle=":", label="Poisson", **_REFERENCE)
    axes.set(xlabel="$h$", ylabel=r"$\overline{r}$")
    _legend_beside(axes)


def _twist(axes: Axes, family: Family) -> None:
    _draw(axes, family.against_h("z2"), "L")
    axes.set(xlabel="$h$", ylabel=f"${_Z2}$", ylim=(0, 1))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower right")


def _twist_thermal(axes: Axes, family: Family) -> None:
    every = family.against_size("z2", "n")
    curves = {h: curve for h, curve in every.items() if h <= _THERMAL_UP_TO} or every
    _draw(axes, curves, "h")
    ends = _sizes(curves)[[0, -1]] * (0.8, 1.25)
    axes.plot(ends, 2 / ends, ":", label="$2/n$", **_REFERENCE)
    axes.set(xlabel="$n$", ylabel=f"${_Z2}$", xscale="log", yscale="log")
    _label_short_log_axis(axes.xaxis)
    _label_short_log_axis(axes.yaxis)
    _legend_beside(axes)


def _twist_localized(axes: Axes, family: Family) -> None:
    every = family.against_size("1-z2", "L")
    curves = {h: curve for h, curve in every.items() if h >= _LOCALIZED_FROM} or every
    _draw(axes, curves, "h")
    L, strongest = _sizes(curves), curves[max(curves)]
    ends, height = L[[0, -1]] * (0.98, 1.02), 0.8 * max(strongest.y[0], 1e-16) * strongest.x[0]
    axes.plot(ends, height / ends, ":", label=r"$\propto L^{-1}$", **_REFERENCE)
    axes.set(xlabel="$L$", ylabel=f"$1-{_Z2}$", xscale="log", yscale="log")
    axes.set_xticks(L, [f"{size:g}" for size in L])
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    _label_short_log_axis(axes.yaxis)
    _legend_beside(axes)


def _crossings(axes: Axes, crossings: list[Crossing]) -> None:
    axes.set(xlabel="$1/L$", ylabel=f"$h_c$ from ${_Z2}$")
    found = [c for c in crossings if c.quantity == "z2" and c.status == "ok"]
    if not found:
        axes.text(0.5, 0.5, "The data show no crossing", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    right = 1.1 / min(crossing.L for crossing in found)
    for order, colour in ((1, "#31688e"), (2, "#d1495b")):
        style: dict[str, Any] = {"fmt": _MARKERS[order - 1], "color": colour, "markersize": 4}
        finite = [c for c in found if c.order == order and math.inf > c.L]
        if finite:
            values, errors = np.array([c.estimate for c in finite]).T
            axes.errorbar(
                [1 / c.L for c in finite], values, errors, label=f"$h_c^{order}(L)$", **style
            )
        for limit in (c for c in found if c.order == order and math.inf == c.L):
            value, error = limit.estimate
            axes.plot([0, right], [value, value + limit.slope * right], "--", color=colour)
            nudge = 0.012 * right * (order - 1)  # keeps the two error bars apart
            axes.errorbar(nudge, value, error, markerfacecolor="white", **style)
    axes.set(xlim=(-0.03 * right, right), ylim=(max(axes.get_ylim()[0], 0), None))
    axes.legend()


def write_figures(folder: Path, suffix: str, family: Family, crossings: list[Crossing]) -> None:
    painters = {
        "entropy": lambda axes: _entropy(axes, family),
        "gap_ratio": lambda axes: _gap_ratio(axes, family),
        "twist": lambda axes: _twist(axes, family),
        "twist_thermal": lambda axes: _twist_thermal(axes, family),
        "twist_localized": lambda axes: _twist_localized(axes, family),
        "crossings": lambda axes: _crossings(axes, crossings),
    }
    with matplotlib.rc_context(_STYLE):
        for name, paint in painters.items():
            figure = Figure(figsize=(3.4, 2.6), layout="constrained")
            paint(figure.add_subplot())
            for extension in ("png", "pdf"):
                with replacing(folder / f"{name}{suffix}.{extension}") as draft:
                    figure.savefig(draft, dpi=300)
