"""The paper's figures of the means."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy import special

from slepc_mbl.analysis.curves import Curve, Family
from slepc_mbl.analysis.figures.drawing import (
    REFERENCE,
    draw,
    label_short_log_axis,
    legend_beside,
    plots,
)
from slepc_mbl.analysis.spectra import random_matrices
from slepc_mbl.model.basis import Basis, first_sites
from slepc_mbl.model.connected import ListedBasis

R_POISSON = 2 * math.log(2) - 1
_THERMAL_UP_TO, _LOCALIZED_FROM = 3.0, 4.0
_Z2 = r"\overline{|z|^2}"


def random_state_entropy(basis: Basis) -> float:
    """The half chain's mean in that sector (Bianchi and Donà, arXiv:1904.08370)."""
    sizes = basis.schmidt_blocks(first_sites(basis.L // 2))
    short, long = np.sort(list(sizes.values())).T.astype(float)
    blocks = special.psi(basis.dimension + 1.0) - special.psi(long + 1) - (short - 1) / (2 * long)
    return float(short * long @ blocks / basis.dimension)


def _sizes(curves: Mapping[Any, Curve]) -> np.ndarray:
    return np.unique(np.concatenate([curve.x for curve in curves.values()]))


def _entropy(axes: Axes, family: Family) -> None:
    curves = family.against_size("S", "L")
    draw(axes, curves, "h")
    bases = (each.basis for each in family.ensembles if not isinstance(each.basis, ListedBasis))
    thermal = {basis.L: random_state_entropy(basis) for basis in bases if basis}
    axes.plot(list(thermal), list(thermal.values()), "--_", label="RMT", **REFERENCE)
    axes.set(xlabel="$L$", ylabel=r"$\overline{S}$", xticks=_sizes(curves), ylim=(0, None))
    legend_beside(axes)


def _gap_ratio(axes: Axes, family: Family) -> None:
    draw(axes, family.against_h("r"), "L")
    for each in random_matrices(family.ensembles):
        axes.axhline(each.mean_ratio, linestyle=each.dashes, label=each.name, **REFERENCE)
    axes.axhline(R_POISSON, linestyle=":", label="Poisson", **REFERENCE)
    axes.set(xlabel="$h$", ylabel=r"$\overline{r}$")
    legend_beside(axes)


def _twist(axes: Axes, family: Family) -> None:
    draw(axes, family.against_h("z2"), "L")
    axes.set(xlabel="$h$", ylabel=f"${_Z2}$", ylim=(0, 1))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower right")


def _twist_thermal(axes: Axes, family: Family) -> None:
    every = family.against_size("z2", "n")
    curves = {h: curve for h, curve in every.items() if h <= _THERMAL_UP_TO} or every
    draw(axes, curves, "h")
    ends = _sizes(curves)[[0, -1]] * (0.8, 1.25)
    axes.plot(ends, 2 / ends, ":", label="$2/n$", **REFERENCE)
    axes.set(xlabel="$n$", ylabel=f"${_Z2}$", xscale="log", yscale="log")
    label_short_log_axis(axes.xaxis)
    legend_beside(axes)


def _twist_localized(axes: Axes, family: Family) -> None:
    every = family.against_size("1-z2", "L")
    curves = {h: curve for h, curve in every.items() if h >= _LOCALIZED_FROM} or every
    draw(axes, curves, "h")
    L, strongest = _sizes(curves), curves[max(curves)]
    ends, height = L[[0, -1]] * (0.98, 1.02), 0.8 * max(strongest.y[0], 1e-16) * strongest.x[0]
    axes.plot(ends, height / ends, ":", label=r"$\propto L^{-1}$", **REFERENCE)
    axes.set(xlabel="$L$", ylabel=f"$1-{_Z2}$", xscale="log", yscale="log")
    axes.set_xticks(L, [f"{size:g}" for size in L])
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    legend_beside(axes)


OF_CURVES = {
    "entropy": _entropy,
    "gap_ratio": _gap_ratio,
    "twist": _twist,
    "twist_thermal": _twist_thermal,
    "twist_localized": _twist_localized,
}


def write(family: Family, name: str, stem: Path) -> None:
    with plots(stem) as (axes,):
        OF_CURVES[name](axes, family)
