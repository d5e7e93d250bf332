"""Counts products H·x, and lets the caller report progress or serve other ranks meanwhile."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass


@dataclass
class Meter:
    listener: Callable[[Meter], None] | None = None
    products: int = 0
    expected: int = 0  # the solver's current estimate of the final count; 0 if it has none
    earlier: int = 0  # of the products, those before the checkpoint that this run took up

    def count(self, products: int) -> None:
        self.products += products
        if self.listener is not None:
            self.listener(self)
