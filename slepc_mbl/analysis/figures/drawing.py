"""The look that all figures share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from slepc_mbl.analysis.curves import Curve
from slepc_mbl.analysis.files import replacing

_MOST_IN_LEGEND = 12
_COLUMN_INCHES, _HEIGHT_INCHES = 3.4, 2.6
MARKERS = "osD^v<>ph*"
REFERENCE: dict[str, Any] = {"color": "0.25", "linewidth": 0.8, "zorder": 1}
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


@contextmanager
def panels(stem: Path, count: int = 1, columns: int = 1) -> Iterator[list[Axes]]:
    """Each is one journal column wide. The figure is saved at the end, as PNG and as PDF."""
    columns = min(count, columns)
    rows = -(-count // columns)
    with matplotlib.rc_context(_STYLE):
        size = (columns * _COLUMN_INCHES, rows * _HEIGHT_INCHES)
        figure = Figure(figsize=size, layout="constrained")
        yield [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
        for extension in ("png", "pdf"):
            with replacing(stem.with_name(f"{stem.name}.{extension}")) as draft:
                figure.savefig(draft, dpi=300)


def styles(axes: Sequence[Axes], keys: Sequence[Any], symbol: str) -> dict[Any, dict[str, Any]]:
    """For a curve at each value of `symbol`. Too many for a legend get a colour bar."""
    colours = matplotlib.colormaps["viridis"]
    if len(keys) > _MOST_IN_LEGEND:
        by_value = ScalarMappable(Normalize(min(keys), max(keys)), colours)
        axes[0].figure.colorbar(by_value, ax=axes, label=f"${symbol}$")
        return {key: {"marker": MARKERS[0], "color": by_value.to_rgba(key)} for key in keys}
    return {
        key: {
            "marker": MARKERS[rank % len(MARKERS)],
            "color": colours(0.88 * rank / max(1, len(keys) - 1)),
            "label": f"${symbol}={key:g}$",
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
        axes[0].figure.legend(entries.values(), entries.keys(), loc="outside right upper")
