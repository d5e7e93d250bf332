"""SIMD registers as Python values, whose arithmetic emits LLVM code for the host."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core.registry import cpu_target

INT, INDEX = ir.IntType(64), ir.IntType(32)
_FAST = ("contract", "nsz")


@cache
def register_bytes() -> int:
    """64 with AVX-512. Otherwise 32: one register of AVX2, or two of ARM's NEON."""
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    return 64 if "+avx512f" in features.split(",") else 32


class Registers:
    """Makes and loads the registers of one precision. Addresses are integers."""

    def __init__(self, builder: Any, dtype: np.dtype, width: int) -> None:
        self.builder, self.width, self.itemsize = builder, width, dtype.itemsize
        self.scalar = ir.DoubleType() if dtype.itemsize == 8 else ir.FloatType()
        self.kind = ir.VectorType(self.scalar, width)

    def pointer(self, address: Any, entry: int, kind: Any = None) -> Any:
        moved = self.builder.add(address, INT(self.itemsize * entry))
        return self.builder.inttoptr(moved, (kind or self.kind).as_pointer())

    def load(self, address: Any, entry: int = 0) -> Register:
        return Register(self, self.builder.load(self.pointer(address, entry), align=self.itemsize))

    def constant(self, values: Sequence[float]) -> Register:
        return Register(self, ir.Constant(self.kind, [self.scalar(value) for value in values]))

    def broadcast(self, address: Any, entry: int = 0) -> Register:
        return self.splat(self.builder.load(self.pointer(address, entry, self.scalar)))

    def splat(self, scalar: Any) -> Register:
        first = self.builder.insert_element(ir.Constant(self.kind, None), scalar, INDEX(0))
        return Register(self, first).shuffled([0] * self.width)


class Register:
    def __init__(self, registers: Registers, value: Any) -> None:
        self._registers, self._builder, self.value = registers, registers.builder, value

    def _apply(self, operation: str, left: Register | float, right: Register | float) -> Register:
        registers = self._registers
        operands = (
            each if isinstance(each, Register) else registers.constant([each] * registers.width)
            for each in (left, right)
        )
        emit = getattr(self._builder, operation)
        return Register(registers, emit(*(each.value for each in operands), flags=_FAST))

    def __add__(self, other: Register | float) -> Register:
        return self._apply("fadd", self, other)

    def __sub__(self, other: Register | float) -> Register:
        return self._apply("fsub", self, other)

    def __mul__(self, other: Register | float) -> Register:
        return self._apply("fmul", self, other)

    def __rtruediv__(self, other: float) -> Register:
        return self._apply("fdiv", other, self)

    def shuffled(self, picks: Sequence[int]) -> Register:
        mask = ir.Constant(ir.VectorType(INDEX, len(picks)), list(picks))
        return Register(self._registers, self._builder.shuffle_vector(self.value, self.value, mask))

    def store(self, address: Any, entry: int = 0) -> None:
        registers = self._registers
        self._builder.store(self.value, registers.pointer(address, entry), align=registers.itemsize)
