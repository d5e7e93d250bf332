"""The figures of quenches. Their axis of time is logarithmic, so it leaves out t = 0."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from slepc_mbl.analysis.decay import Decay
from slepc_mbl.analysis.figures.drawing import (
    ACCENT,
    REFERENCE,
    cell_edges,
    colour_bar,
    explain,
    legend_beside,
    plots,
    styles,
)
from slepc_mbl.analysis.fitting import OK
from slepc_mbl.analysis.quantities import label_of

_LEAST_IMBALANCE = 0.01  # below it, noise about 0 would take most of a logarithmic axis
_FILES = {"S": "entropy", "z2": "twist"}


def _write_curves(decays: list[Decay], name: str, stem: Path) -> None:
    """A plot for each h, with the errors as bands."""
    strengths = list(dict.fromkeys(each.ensemble.point.h for each in decays))
    with plots(stem, len(strengths), columns=3) as every:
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
            axes.set(xlabel="$t$", ylabel=f"${label_of(name)}$", xscale="log")
            axes.set(
                title="" if h is None else f"h = {h:g}",
                yscale="log" if name in ("survival", "imbalance") and value.max() > 0 else "linear",
            )
        for axes in every if name == "imbalance" else ():
            lowest = min(each.ensemble.profiles[name].value.min() for each in decays)
            axes.set_ylim(0.7 * max(_LEAST_IMBALANCE, lowest), 1.1)
        legend_beside(*every)


def _write_map(decays: list[Decay], name: str, stem: Path) -> None:
    """Of a quantity with a value for each site, or with any other axes."""
    largest = max(np.abs(each.ensemble.profiles[name].value).max() for each in decays)
    limit, along = (0.5, "Site $j$") if name == "magnetization" else (largest or 1, "Entry")
    with plots(stem, len(decays), columns=3) as every:
        for axes, each in zip(every, decays, strict=True):
            (L, h, *_), (times, values, _) = each.ensemble.point, each.ensemble.profiles[name]
            by_entry = values.reshape(len(times), -1)[times > 0].T
            moments, count = np.exp(cell_edges(np.log(times[times > 0]))), len(by_entry)
            mesh = axes.pcolormesh(moments, np.arange(count + 1) + 0.5, by_entry, cmap="RdBu_r")
            mesh.set(clim=(-limit, limit), rasterized=count > L)
            axes.set(xlabel="$t$", ylabel=along, xscale="log")
            axes.set_yticks(range(1, count + 1, 1 + count // 8))
            axes.set_title(f"L = {L}" + ("" if h is None else f", h = {h:g}"))
        colour_bar(axes, mesh, f"${label_of(name)}$")


def _write_exponents(decays: list[Decay], stem: Path) -> None:
    fitted = [each for each in decays if each.status == OK and each.ensemble.point.h is not None]
    with plots(stem) as (axes,):
        axes.set(xlabel="$h$", ylabel=r"$\beta$")
        if not fitted:
            explain(axes, "no exponent could be fitted against h")
            return
        axes.axhline(0, **REFERENCE)
        for L, style in styles([axes], sorted({f.ensemble.point.L for f in fitted}), "L").items():
            own = [
                (each.ensemble.point.h, *each.beta) for each in fitted if each.ensemble.point.L == L
            ]
            axes.errorbar(*np.nan_to_num(np.array(own)).T, **style)
        legend_beside(axes)


def figures_of(decays: list[Decay]) -> Iterator[tuple[str, Callable[[Path], None]]]:
    if np.count_nonzero(decays[0].ensemble.profiles["imbalance"].x > 0) < 2:
        return
    yield "decay", partial(_write_exponents, decays)
    for name in sorted({name for each in decays for name in each.ensemble.profiles}):
        held = [each for each in decays if name in each.ensemble.profiles]
        if held[0].ensemble.profiles[name].value.ndim == 1:
            yield f"{_FILES.get(name, name)}_in_time", partial(_write_curves, held, name)
            continue
        for L in sorted({each.ensemble.point.L for each in held}):
            own = [each for each in held if each.ensemble.point.L == L]
            yield f"{name}_L={L}", partial(_write_map, own, name)
