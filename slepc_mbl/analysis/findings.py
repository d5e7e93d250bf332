"""All that is fitted to the curves at one energy."""

from __future__ import annotations

from typing import NamedTuple

from slepc_mbl.analysis.collapse import Collapse, find_collapses
from slepc_mbl.analysis.crossings import Crossing, find_crossings
from slepc_mbl.analysis.curves import Family
from slepc_mbl.analysis.fitting import Window


class Findings(NamedTuple):
    family: Family
    crossings: list[Crossing]
    collapses: list[Collapse]

    @classmethod
    def of(cls, family: Family, window: Window) -> Findings:
        crossings = find_crossings(family, window)
        return cls(family, crossings, find_collapses(family, window, crossings))

    @property
    def label(self) -> str:
        epsilon, target = self.family.epsilon, self.family.target
        return f"epsilon={epsilon}" if target is None else f"target={target}"
