"""What the analysis averages. A new quantity is one function here.

A function names the datasets that it needs as its parameters, and gets a row of each for every
sample. It may also ask for `L`; for `farthest`, the pairs of sites at the longest distance; and,
in whole spectra, for the `unfolded` levels. An extra that no function reads is averaged as it is.
"""

from __future__ import annotations

import inspect
import math
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csgraph

from slepc_mbl.campaign import Physics
from slepc_mbl.request import DEFAULT_TOL

ROUNDING = 1e-16  # smaller values count as this in a typical mean
_BINS, _TIMES_IN_A_DECADE = 25, 40
_SCHMIDT_VALUES = 32
Function = TypeVar("Function", bound=Callable[..., Any])


def graph_distances(joined: Iterable[Sequence[int]], L: int) -> np.ndarray:
    """Of the shortest paths whose steps stay within a set of sites; 0 where there is none."""
    graph = np.zeros((L, L))
    for sites in joined:
        graph[np.ix_(sites, sites)] = 1
    return np.nan_to_num(csgraph.shortest_path(graph, directed=False), posinf=0).astype(int)


def site_distances(physics: Physics, L: int) -> np.ndarray:
    """Along the chain or ring, or else in given bonds."""
    if physics.bonds:
        return graph_distances((bond[:2] for bond in physics.couplings(L)), L)
    along = np.abs(np.subtract.outer(range(L), range(L)))
    return np.minimum(along, L - along) if physics.boundary == "periodic" else along


def pairs_at(distances: np.ndarray, distance: int) -> np.ndarray:
    """Each pair of sites once, with the shape (2, pairs)."""
    return np.argwhere(np.triu(distances == distance, 1)).T


class Quantity(NamedTuple):
    function: Callable[..., Any]
    label: str  # in TeX
    # For a typical (geometric) mean: the power of an eigenvector's small entries that it goes as.
    typical_order: int = 0
    against: str = ""  # for a profile: the label of its own axis
    variance_of: str = ""  # the spread of that quantity between samples is added to it
    remark: str = ""  # for its figure

    @property
    def needs(self) -> list[str]:
        return list(inspect.signature(self.function).parameters)

    def of(self, known: Mapping[str, Any]) -> Any:
        return self.function(*(known[name] for name in self.needs))


SCALARS: dict[str, Quantity] = {}
PROFILES: dict[str, Quantity] = {}


def scalar(
    name: str, label: str, typical_order: int = 0, remark: str = ""
) -> Callable[[Function], Function]:
    """The function returns any number of values for each sample. The finite ones are averaged."""

    def register(function: Function) -> Function:
        SCALARS[name] = Quantity(function, rf"\overline{{{label}}}", remark=remark)
        if typical_order:
            typical = rf"\exp\,\overline{{\ln\,{label}}}"
            SCALARS[f"{name}_typical"] = Quantity(function, typical, typical_order)
        return function

    return register


def profile(name: str, label: str, against: str) -> Callable[[Function], Function]:
    """The function returns an axis, and a curve over it for each sample."""

    def register(function: Function) -> Function:
        PROFILES[name] = Quantity(function, label, against=against)
        return function

    return register


@scalar("r", "r")
def _gap_ratio(gap_ratios: np.ndarray) -> np.ndarray:
    return gap_ratios


@scalar("S", "S")
def _entropy(entropy: np.ndarray) -> np.ndarray:
    return entropy


@scalar("z2", "|z|^2")
def _twist(twist: np.ndarray) -> np.ndarray:
    return np.abs(twist) ** 2


def _entropy_variance(entropy: np.ndarray) -> np.ndarray:
    return entropy.var(axis=1)


SCALARS["S_variance"] = Quantity(_entropy_variance, r"\mathrm{Var}\,S", variance_of="S")


@scalar("delta_min", r"\delta_\mathrm{min}", typical_order=2)
def _most_frozen_spin(magnetization: np.ndarray) -> np.ndarray:
    return np.maximum(0.5 - np.abs(magnetization).max(axis=2), 0.0)


@scalar("participation_1", r"S^\mathrm{P}_1")
def _first_participation(participation: np.ndarray) -> np.ndarray:
    return participation[:, :, 0]


@scalar("participation_2", r"S^\mathrm{P}_2")
def _second_participation(participation: np.ndarray) -> np.ndarray:
    return participation[:, :, 1]


@scalar("participation_3", r"S^\mathrm{P}_3")
def _third_participation(participation: np.ndarray) -> np.ndarray:
    return participation[:, :, 2]


@scalar("kl_divergence", r"\mathrm{KL}")
def _kl_divergence(kl_divergence: np.ndarray) -> np.ndarray:
    return kl_divergence


@scalar("number_entropy", "S_N")
def _number_entropy(number_entropy: np.ndarray) -> np.ndarray:
    return number_entropy


@scalar("zz_correlation", r"|C^{zz}_\mathrm{far}|", typical_order=1)
def _zz_correlation(correlations: np.ndarray, farthest: np.ndarray) -> np.ndarray:
    return np.abs(correlations[:, :, farthest[0], farthest[1]])


@scalar("xx_correlation", r"|C^{xx}_\mathrm{far}|", typical_order=1)
def _xx_correlation(transverse_correlations: np.ndarray, farthest: np.ndarray) -> np.ndarray:
    return np.abs(transverse_correlations[:, :, farthest[0], farthest[1]])


@scalar("mutual_information", r"I_\mathrm{far}", typical_order=2)
def _mutual_information(mutual_information: np.ndarray, farthest: np.ndarray) -> np.ndarray:
    return mutual_information[:, :, farthest[0], farthest[1]]


@scalar("G", r"G_\mathrm{unshifted}", remark="Levels not shifted, unlike Serbyn et al.")
def _hybridization(sz_matrix_elements: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """ln |⟨n|Sz_j|n + 1⟩| / (E_n+1 − E_n), without the shift of Serbyn, Papić and Abanin."""
    elements, gaps = np.abs(np.diagonal(sz_matrix_elements, 1, 2, 3)), np.diff(energies)[:, None]
    return np.log(np.maximum(elements, ROUNDING) / np.where(gaps > 2 * DEFAULT_TOL, gaps, np.nan))


def _densities(values: np.ndarray, largest: float) -> tuple[np.ndarray, np.ndarray]:
    width = largest / _BINS
    bins = np.clip(np.floor(values / width), 0, _BINS - 1)  # NaN falls into none
    counts = np.column_stack([(bins == number).sum(axis=1) for number in range(_BINS)])
    with np.errstate(invalid="ignore"):
        return (np.arange(_BINS) + 0.5) * width, counts / counts.sum(axis=1)[:, None] / width


@profile("r_distribution", "P(r)", against="r")
def _gap_ratio_distribution(gap_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _densities(gap_ratios, 1.0)


@profile("S_distribution", "P(S)", against="S")
def _entropy_distribution(entropy: np.ndarray, L: int) -> tuple[np.ndarray, np.ndarray]:
    return _densities(entropy, L // 2 * math.log(2))


@profile("form_factor", r"K(\tau)", against=r"\tau")
def _form_factor(unfolded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times are in units of the Heisenberg time, from the first fall to the plateau."""
    first = math.floor(-_TIMES_IN_A_DECADE * math.log10(2 * math.pi * unfolded.shape[1]))
    times = 10 ** (np.arange(first, _TIMES_IN_A_DECADE * 0.7) / _TIMES_IN_A_DECADE)
    curves = []
    for levels in unfolded - unfolded.mean(axis=1, keepdims=True):
        weights = np.exp(-2 * levels**2 / (levels.var() or 1))
        sums = np.exp(-2j * np.pi * np.outer(times, levels)) @ weights
        curves.append(np.abs(sums) ** 2 / (weights @ weights))
    return times, np.array(curves)


@scalar("heisenberg_time", "t_H")
def _heisenberg_time(energies: np.ndarray, unfolded: np.ndarray) -> np.ndarray:
    """2π over the mean spacing, in the middle fifth of the levels."""
    ends = [int(share * (energies.shape[1] - 1)) + side for side, share in enumerate((0.4, 0.6))]
    with np.errstate(all="ignore"):
        return 2 * np.pi * np.diff(unfolded[:, ends]) / np.diff(energies[:, ends])


@profile("entropy_profile", r"\overline{S}", against=r"\mathrm{cut}")
def _entropy_profile(entropy_profile: np.ndarray, L: int) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(1.0, L), entropy_profile.mean(axis=1)


@profile("entanglement_spectrum", r"\overline{\log_{10}\lambda_k}", against="k")
def _entanglement_spectrum(entanglement_spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    largest = np.maximum(entanglement_spectrum[:, :, :_SCHMIDT_VALUES], ROUNDING)
    return np.arange(largest.shape[2]) + 1.0, np.log10(largest).mean(axis=1)


AGAINST_TIME = {  # for quenches, whose functions return a curve over the times for each sample
    name: Quantity(function, rf"\overline{{{label}}}", against="t")
    for name, label, function in (
        ("imbalance", "I", lambda imbalance: imbalance),
        ("S", "S", _entropy),
        ("number_entropy", "S_N", _number_entropy),
        ("survival", r"|\langle\psi(0)|\psi(t)\rangle|^2", lambda survival: survival),
        ("z2", "|z|^2", _twist),
        ("magnetization", r"\langle S^z_j\rangle", lambda magnetization: magnetization),
    )
}
# By the axis that a sample's states lie along.
BY_AXIS: dict[str, Mapping[str, Quantity]] = {
    "state": ChainMap(PROFILES, SCALARS),
    "time": AGAINST_TIME,
}


def label_of(name: str) -> str:
    """In TeX. An extra that is averaged as it is goes by its own name."""
    if known := SCALARS.get(name) or PROFILES.get(name) or AGAINST_TIME.get(name):
        return known.label
    own = name.replace("_", r"\_")
    return r"\overline{S}/L" if name == "S/L" else rf"\overline{{\mathrm{{{own}}}}}"
