"""SIMD registers as Python values, whose arithmetic emits LLVM code for the host."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

INT, INDEX = ir.IntType(64), ir.IntType(32)
FACTOR_BYTES = 64  # of each number in `complex_factors`
_FAST = ("contract", "nsz")


@cache
def register_bytes() -> int:
    """64 with AVX-512. Otherwise 32: one register of AVX2, or two of ARM's NEON."""
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    return 64 if "+avx512f" in features.split(",") else 32


def complex_factors(values: np.ndarray) -> np.ndarray:
    """A flat table of complex numbers, as `Register.times_complex` reads them."""
    return np.stack([values.real] * 4 + [-values.imag, values.imag] * 2, axis=-1).ravel()


def moved(builder: Any, address: Any, index: Any, size: int) -> Any:
    """By `index` items of `size` bytes. Addresses are integers."""
    return builder.add(
        address, builder.mul(INT(index) if isinstance(index, int) else index, INT(size))
    )


def integer_at(builder: Any, table: Any, index: Any, size: int = 8, signed: bool = False) -> Any:
    kind = ir.IntType(8 * size)
    value = builder.load(builder.inttoptr(moved(builder, table, index, size), kind.as_pointer()))
    return value if size == 8 else (builder.sext if signed else builder.zext)(value, INT)


def opaque(builder: Any, address: Any) -> Any:
    """LLVM would redo the sum in each load, which takes Intel's cores an extra operation."""
    return builder.asm(ir.FunctionType(INT, [INT]), "", "=r,0", [address], False)


def prefetch(builder: Any, address: Any, offset: int) -> None:
    """Into the L1 cache. The address need not be valid."""
    pointer = builder.gep(builder.inttoptr(address, cgutils.voidptr_t), [INT(offset)])
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, INDEX, INDEX, INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, INDEX(0), INDEX(3), INDEX(1)])


def both_cases(builder: Any, condition: Any) -> Iterator[bool]:
    """What is emitted for each goes into its branch."""
    with builder.if_else(condition) as branches:
        for branch, case in zip(branches, (True, False), strict=True):
            with branch:
                yield case


def each_case(builder: Any, value: Any, cases: range) -> Iterator[int]:
    """What is emitted for each goes into its branch. The last also takes all larger values.

    It bisects, since CPUs predict such branches better than the jump of a switch.
    """
    if len(cases) == 1:
        yield cases[0]
        return
    low, high = cases[: len(cases) // 2], cases[len(cases) // 2 :]
    for is_low in both_cases(builder, builder.icmp_signed("<", value, INT(high[0]))):
        yield from each_case(builder, value, low if is_low else high)


def twin_offsets(builder: Any, size: Any, step: int) -> Iterator[list[Any]]:
    """Emits a loop over two adjacent ranges of `size` bytes, and yields an offset into each.

    Their increments are hidden, or LLVM would trade them for two pointers into each array.
    """
    hidden = ir.InlineAsm(ir.FunctionType(INT, [INT]), "", "=r,0,~{memory}", side_effect=True)
    before, body, done = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.cbranch(cgutils.is_true(builder, size), body, done)
    builder.position_at_end(body)
    offsets = [builder.phi(INT), builder.phi(INT)]
    yield offsets
    later = [builder.call(hidden, [builder.add(offset, INT(step))]) for offset in offsets]
    for offset, first, then in zip(offsets, (INT(0), size), later, strict=True):
        offset.add_incoming(first, before)
        offset.add_incoming(then, builder.block)
    builder.cbranch(builder.icmp_unsigned("!=", later[0], size), body, done)
    builder.position_at_end(done)


class Registers:
    """Makes and loads the registers of one precision and width."""

    def __init__(self, builder: Any, dtype: np.dtype, width: int) -> None:
        self.builder, self.dtype, self.width, self.itemsize = builder, dtype, width, dtype.itemsize
        self.scalar = ir.DoubleType() if dtype.itemsize == 8 else ir.FloatType()
        self.kind = ir.VectorType(self.scalar, width)

    def pointer(self, address: Any, entry: int, kind: Any = None) -> Any:
        place = moved(self.builder, address, entry, self.itemsize)
        return self.builder.inttoptr(place, (kind or self.kind).as_pointer())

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
        self.registers, self._builder, self.value = registers, registers.builder, value

    def _apply(self, operation: str, left: Register | float, right: Register | float) -> Register:
        registers = self.registers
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

    def __truediv__(self, other: Register) -> Register:
        return self._apply("fdiv", self, other)

    def __rtruediv__(self, other: float) -> Register:
        return self._apply("fdiv", other, self)

    def shuffled(self, picks: Sequence[int], other: Register | None = None) -> Register:
        """As wide as the picks. Those past our end go on into the other register, or give zero."""
        mask = ir.Constant(ir.VectorType(INDEX, len(picks)), list(picks))
        second = ir.Constant(self.value.type, None) if other is None else other.value
        registers = Registers(self._builder, self.registers.dtype, len(picks))
        return Register(registers, self._builder.shuffle_vector(self.value, second, mask))

    def times_complex(self, factor: Any, addend: Register | None = None) -> Register:
        """Its lanes are real and imaginary parts in turn. `factor` is an address in a table."""
        lanes, fours = (
            range(self.registers.width),
            Registers(self._builder, self.registers.dtype, 4),
        )
        real, imaginary = (fours.load(factor, at).shuffled([k % 4 for k in lanes]) for at in (0, 4))
        straight = self * real if addend is None else addend + self * real
        return straight + self.shuffled([lane ^ 1 for lane in lanes]) * imaginary

    def store(self, address: Any, entry: int = 0) -> None:
        registers = self.registers
        self._builder.store(self.value, registers.pointer(address, entry), align=registers.itemsize)


class PairAt(NamedTuple):
    """The addresses of a register of real parts, and of one of imaginary parts."""

    registers: Registers
    real: Any
    imaginary: Any

    def load(self) -> tuple[Register, Register]:
        return self.registers.load(self.real), self.registers.load(self.imaginary)

    def store(self, parts: tuple[Register, Register]) -> None:
        parts[0].store(self.real)
        parts[1].store(self.imaginary)


class Total:
    """A register that keeps its value through loops and branches. It starts at zero."""

    def __init__(self, registers: Registers) -> None:
        self.registers = registers
        self._place = cgutils.alloca_once(registers.builder, registers.kind)
        self.set(registers.constant([0.0] * registers.width))

    def get(self) -> Register:
        return Register(self.registers, self.registers.builder.load(self._place))

    def set(self, register: Register) -> None:
        self.registers.builder.store(register.value, self._place)

    def add(self, register: Register) -> None:
        self.set(self.get() + register)


def gathered(
    registers: Registers, source: Any, size: int, entries: dict[int, int]
) -> Iterator[Register]:
    """Terms whose sum has, in each of those lanes, its entry of the source.

    Lanes that are equally far from their entries share a load, which stays within the `size`.
    """
    width = registers.width
    for distance in sorted({entry - lane for lane, entry in entries.items()}):
        first = min(max(distance, 0), size - width)
        picks = [
            lane + distance - first if entries.get(lane) == lane + distance else width
            for lane in range(width)
        ]
        yield registers.load(source, first).shuffled(picks)


def transposed(rows: list[Register]) -> list[Register]:
    """Of a square. It shuffles within blocks of 128 bits, and then whole blocks, as CPUs like."""
    width, block = len(rows), 16 // rows[0].registers.itemsize
    starts = range(0, width, block)
    low = [at + k + other for at in starts for k in range(block // 2) for other in (0, width)]
    even = [at + k for at in range(0, 2 * width, 2 * block) for k in range(block)]
    zips, unzips = (low, [k + block // 2 for k in low]), (even, [k + block for k in even])
    squares = [rows[at : at + block] for at in starts]
    for _ in range(block.bit_length() - 1):
        couples = (
            zip(square[: block // 2], square[block // 2 :], strict=True) for square in squares
        )
        squares = [[a.shuffled(picks, b) for a, b in each for picks in zips] for each in couples]
    for _ in range(len(squares).bit_length() - 1):
        squares = [
            [a.shuffled(picks, b) for a, b in zip(*squares[at : at + 2], strict=True)]
            for picks in unzips
            for at in range(0, len(squares), 2)
        ]
    return [column for square in squares for column in square]
