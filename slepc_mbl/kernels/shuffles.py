"""Add chosen entries of an array to the slots of a register, in few instructions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from slepc_mbl.kernels.simd import INT, Register, Registers

_WORTH_A_SHIFT = 0.8  # of the slots in need: a plain load serves fewer, but costs half as much
_POOL_BYTES = 1 << 16


class Shuffle(NamedTuple):
    starts: tuple[int, ...]  # the first entries of the registers that it loads
    picks: list[int | None]  # for each slot, a slot of those registers laid end to end


class Shuffler:
    """For any CPU: each shuffle picks from one register's worth of adjacent entries."""

    def __init__(self, registers: Registers) -> None:
        self._registers, self._builder, self._width = registers, registers.builder, registers.width

    def plan(self, needs: list[set[int]], size: int) -> Iterator[Shuffle]:
        """Shuffles that together bring each slot the entries that it needs, found greedily."""
        width = self._width
        needs = needs + [set() for _ in range(width - len(needs))]
        while any(needs):
            shifts = Counter(
                entry - slot
                for slot, need in enumerate(needs)
                for entry in need
                if 0 <= entry - slot <= size - width
            )
            shift, served = max(shifts.items(), key=lambda item: item[1], default=(0, 0))
            if served >= _WORTH_A_SHIFT * sum(map(bool, needs)):
                starts: tuple[int, ...] = (shift,)
                taken = [need & {shift + slot} for slot, need in enumerate(needs)]
            else:
                starts = self._best_loads(needs, size)
                taken = [set(sorted(need.intersection(self._offer(starts)))[:1]) for need in needs]
            offer = self._offer(starts)
            yield Shuffle(starts, [offer.index(min(entry)) if entry else None for entry in taken])
            needs = [need - entry for need, entry in zip(needs, taken, strict=True)]

    def _offer(self, starts: Sequence[int]) -> list[int]:
        return [start + slot for start in starts for slot in range(self._width)]

    def _best_loads(self, needs: list[set[int]], size: int) -> tuple[int, ...]:
        """They hold the lowest needed entry, and serve the neediest slots."""

        def served(starts: tuple[int, ...]) -> int:
            return sum(len(need) for need in needs if not need.isdisjoint(self._offer(starts)))

        return max(self._loads_with(min(map(min, filter(None, needs))), size), key=served)

    def _loads_with(self, entry: int, size: int) -> list[tuple[int, ...]]:
        starts = range(max(0, entry - self._width + 1), min(entry, size - self._width) + 1)
        return [(start,) for start in sorted(starts, key=lambda start: start % self._width)]

    def add(self, total: Register, source: Any, first: int, shuffle: Shuffle) -> Register:
        """`first` is the entry at the `source` address from which the shuffle counts."""
        term = self._registers.load(source, first + shuffle.starts[0])
        picks = [slot if pick is None else pick for slot, pick in enumerate(shuffle.picks)]
        mask = self._registers.constant([float(pick is not None) for pick in shuffle.picks])
        return total + term.shuffled(picks) * mask

    def finish(self) -> None:
        """After the last shuffle."""


class _Avx512Shuffler(Shuffler):
    """AVX-512 picks from two aligned registers at the cost of one.

    LLVM would spend more instructions on a shuffle's constants than on the shuffle. So one
    constant holds both the picks and the mask, in a pool of our own.
    """

    def __init__(self, registers: Registers) -> None:
        super().__init__(registers)
        builder, blank = self._builder, cgutils.make_bytearray(bytes(_POOL_BYTES))
        self._places: dict[bytes, int] = {}
        name = builder.module.get_unique_name("shuffles")
        self._pool = cgutils.global_constant(builder.module, name, blank)
        self._pool.align = 64
        # Empty assembly hides the address, or LLVM would fold the constants back in.
        address = builder.ptrtoint(self._pool, INT)
        self._address = builder.asm(ir.FunctionType(INT, [INT]), "", "=r,0", [address], False)

    def _loads_with(self, entry: int, size: int) -> list[tuple[int, ...]]:
        first = entry - entry % self._width
        seconds = range(first + self._width, size, self._width)
        return [(first,), *((first, second) for second in seconds)]

    def add(self, total: Register, source: Any, first: int, shuffle: Shuffle) -> Register:
        registers, builder, picks = self._registers, self._builder, shuffle.picks
        loaded = [registers.load(source, first + start) for start in shuffle.starts]
        mask = np.array([pick is not None for pick in picks], f"f{registers.itemsize}")
        indices = np.array([pick or 0 for pick in picks], f"i{registers.itemsize}")
        if all(pick in (slot, None) for slot, pick in enumerate(picks)):
            return total + (loaded[0] if mask.all() else loaded[0] * self._constant(mask))
        if mask.all():
            return total + self._permuted(loaded, self._constant(indices))
        if registers.itemsize == 8:
            # The picks take the last four bits of the mask's ones, which is a rounding error.
            both = self._constant(mask.view(indices.dtype) | indices)
            return total + self._permuted(loaded, both) * both
        both = self._constant(-mask.astype(indices.dtype) << 31 | indices)  # the mask is the sign
        signs = self._as_integers(both)
        chosen = builder.icmp_signed("<", signs, ir.Constant(signs.type, None))
        added = total + self._permuted(loaded, both)
        return Register(registers, builder.select(chosen, added.value, total.value))

    def _constant(self, values: np.ndarray) -> Register:
        place = self._places.setdefault(values.tobytes(), len(self._places))
        return self._registers.load(self._address, place * self._width)

    def _as_integers(self, register: Register) -> Any:
        entry = ir.IntType(8 * self._registers.itemsize)
        return self._builder.bitcast(register.value, ir.VectorType(entry, self._width))

    def _permuted(self, loaded: list[Register], picks: Register) -> Register:
        letter = "d" if self._registers.itemsize == 8 else "s"
        name = f"permvar.{letter}f" if len(loaded) == 1 else f"vpermi2var.p{letter}"
        operands = [loaded[0].value, self._as_integers(picks), *(each.value for each in loaded[1:])]
        kind = ir.FunctionType(self._registers.kind, [operand.type for operand in operands])
        function = cgutils.get_or_insert_function(
            self._builder.module, kind, f"llvm.x86.avx512.{name}.512"
        )
        return Register(self._registers, self._builder.call(function, operands))

    def finish(self) -> None:
        contents = b"".join(self._places).ljust(_POOL_BYTES, b"\0")
        assert len(contents) == _POOL_BYTES
        self._pool.initializer = cgutils.make_bytearray(contents)


def shuffler_for(registers: Registers) -> Shuffler:
    wide = registers.width * registers.itemsize == 64
    return _Avx512Shuffler(registers) if wide else Shuffler(registers)
