"""The look that all figures share."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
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
from matplotlib.transforms import offset_copy

from slepc_mbl.analysis.curves import Curve
from slepc_mbl.analysis.files import replacing

_MOST_IN_LEGEND = 12
# In inches. Matplotlib's own layouts would take half of the analysis's time.
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _BELOW, _ABOVE, _KEY = 3.4, 2.6, 0.6, 0.1, 0.42, 0.24, 0.7
MAIN, ACCENT = "#31688e", "#d1495b"
MARKERS = "osD^v<>ph*"
REFERENCE: dict[str, Any] = {"color": "0.25", "linewidth": 0.8, "zorder": 1}
FORMATS: dict[str, Any] = {"png": {"pil_kwargs": {"compress_level": 2}}, "pdf": {}}
_STYLE: Any = {
    "font.size": 9,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.4,
    "legend.labelspacing": 0.25,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "lines.linewidth": 0.9,
    "lines.markersize": 3,
    "axes.titley": 1.0,
    "axes.titlesize": 9,
}


def _set_margins(figure: Any, right: float) -> None:
    width, height = figure.get_size_inches()
    figure.subplots_adjust(
        *(_LEFT / width, _BELOW / height, 1 - right / width, 1 - _ABOVE / height),
        wspace=(_LEFT + _RIGHT) / (_WIDTH - _LEFT - _RIGHT),
        hspace=(_BELOW + _ABOVE) / (_HEIGHT - _BELOW - _ABOVE),
    )


def colour_bar(axes: Axes, colours: ScalarMappable, label: str) -> None:
    """One for the whole figure, below any legend."""
    figure: Any = axes.figure
    _set_margins(figure, _RIGHT + _KEY)
    width, height = figure.get_size_inches()
    place = figure.add_axes((1 - _KEY / width, _BELOW / height, 0.1 / width, 1.4 / height))
    figure.colorbar(colours, place, label=label)


def label_short_log_axis(axis: Axis) -> None:
    """Over about a decade, Matplotlib's own labels are too few, or run into each other."""
    low, high = axis.get_view_interval()
    if high < 30 * low:
        steps = (1, 2, 3, 5) if high < 10 * low else (1, 2, 5)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())


def _save(figure: Figure, stem: Path) -> None:
    for extension, keywords in FORMATS.items():
        with replacing(stem.with_name(f"{stem.name}.{extension}")) as draft:
            figure.savefig(draft, dpi=200, **keywords)


@contextmanager
def plots(stem: Path, count: int = 1, columns: int = 1) -> Iterator[list[Axes]]:
    """Each is one journal column wide. The figure is saved at the end, as PNG and as PDF."""
    columns = min(count, columns)
    rows = -(-count // columns)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(columns * _WIDTH, rows * _HEIGHT))
        _set_margins(figure, _RIGHT)
        every = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
        for axes in every:
            axes.xaxis.set_label_coords(0.5, 0, offset_copy(axes.transAxes, figure, y=-0.21))
            axes.yaxis.set_label_coords(0, 0.5, offset_copy(axes.transAxes, figure, x=-0.39))
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        yield every
        for axes in (axes for axes in every if axes.get_yscale() == "log"):
            label_short_log_axis(axes.yaxis)
        _save(figure, stem)


def explain(axes: Axes, text: str) -> None:
    """In place of what could not be drawn."""
    lines = textwrap.fill(text[:1].upper() + text[1:], 40)
    axes.text(0.5, 0.5, lines, ha="center", va="center", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def styles(axes: Sequence[Axes], keys: Sequence[Any], symbol: str) -> dict[Any, dict[str, Any]]:
    """For a curve at each value of `symbol`. Too many for a legend get a colour bar."""
    colours = matplotlib.colormaps["viridis"]
    if len(keys) > _MOST_IN_LEGEND:
        by_value = ScalarMappable(Normalize(min(keys), max(keys)), colours)
        colour_bar(axes[0], by_value, symbol)
        return {key: {"marker": MARKERS[0], "color": by_value.to_rgba(key)} for key in keys}
    return {
        key: {
            "marker": MARKERS[rank % len(MARKERS)],
            "color": colours(0.88 * rank / max(1, len(keys) - 1)),
            "label": f"{symbol} = {key:g}",
        }
        for rank, key in enumerate(keys)
    }


def draw(axes: Axes, curves: Mapping[Any, Curve], symbol: str, **common: Any) -> None:
    for key, style in styles([axes], list(curves), symbol).items():
        curve = curves[key]
        axes.errorbar(curve.x, curve.y, np.nan_to_num(curve.error), **style | common)


def legend_beside(*axes: Axes) -> None:
    """One for the whole figure."""
    entries = {
        label: handle
        for each in axes
        for handle, label in zip(*each.get_legend_handles_labels(), strict=True)
    }
    if entries:
        _set_margins(figure := axes[0].figure, _RIGHT + _KEY)
        figure.legend(entries.values(), entries.keys(), loc="upper right", borderaxespad=0.1)


def cell_edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
