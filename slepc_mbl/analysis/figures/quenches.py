"""The figures of quenches. Their axis of time is logarithmic, so it leaves out t = 0."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from slepc_mbl.analysis.decay import Decay
from slepc_mbl.analysis.figures.drawing import (
    ACCENT,
    cell_edges,
    colour_bar,
    legend_beside,
    panels,
    styles,
)
from slepc_mbl.analysis.fitting import OK
from slepc_mbl.analysis.quantities import AGAINST_TIME

_FILES = {"S": "entropy", "z2": "twist"}


def _write_curves(decays: list[Decay], name: str, stem: Path) -> None:
    """A panel for each h, with the errors as bands."""
    strengths = list(dict.fromkeys(each.ensemble.point.h for each in decays))
    with panels(stem, len(strengths), columns=3) as every:
        by_length = styles(every, sorted({each.ensemble.point.L for each in decays}), "L")
        for each in decays:
            (L, h, *_), profile = each.ensemble.point, each.ensemble.profiles[name]
            axes, style = every[strengths.index(h)], by_length[L]
            times, value, error = (part[profile.x > 0] for part in profile)
            axes.plot(times, value, color=style["color"], label=style.get("label"))
            axes.fill_between(
                times, value - error, value + error, color=style["color"], alpha=0.2, lw=0
            )
            if name == "imbalance" and each.status == OK:
                inside = np.geomspace(*each.window)
                fit = each.amplitude * inside**-each.beta.value
                axes.plot(inside, fit, "--", label=r"$t^{-\beta}$", color=ACCENT)
            axes.set(xlabel="$t$", ylabel=f"${AGAINST_TIME[name].label}$", xscale="log")
            axes.set(
                title="" if h is None else f"h = {h:g}",
                yscale="log" if name == "survival" else "linear",
            )
        legend_beside(*every)


def _write_sites(decays: list[Decay], stem: Path) -> None:
    with panels(stem, len(decays), columns=3) as every:
        for axes, each in zip(every, decays, strict=True):
            (L, h, *_), (times, values, _) = (
                each.ensemble.point,
                each.ensemble.profiles["magnetization"],
            )
            moments, sites = np.exp(cell_edges(np.log(times[times > 0]))), np.arange(L + 1) + 0.5
            mesh = axes.pcolormesh(
                moments, sites, values[times > 0].T, cmap="RdBu_r", vmin=-0.5, vmax=0.5
            )
            axes.set(
                xlabel="$t$", ylabel="Site $j$", xscale="log", yticks=range(1, L + 1, 1 + L // 8)
            )
            axes.set_title(f"L = {L}" + ("" if h is None else f", h = {h:g}"))
        colour_bar(axes, mesh, f"${AGAINST_TIME['magnetization'].label}$")


def figures_of(decays: list[Decay]) -> Iterator[tuple[str, Callable[[Path], None]]]:
    if np.count_nonzero(decays[0].ensemble.profiles["imbalance"].x) < 2:
        return
    for name in AGAINST_TIME.keys() - {"magnetization"}:
        yield f"{_FILES.get(name, name)}_in_time", partial(_write_curves, decays, name)
    for L in sorted({each.ensemble.point.L for each in decays}):
        own = [each for each in decays if each.ensemble.point.L == L]
        yield f"magnetization_L={L}", partial(_write_sites, own)
