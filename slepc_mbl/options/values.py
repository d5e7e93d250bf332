"""Parsers for the values of options. Each raises ValueError with what it expected."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection
from decimal import Decimal
from typing import TypeVar

from slepc_mbl.options.text import plain_dashes

Value = TypeVar("Value")
MAX_POINTS = 10_000
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d{1,4})?", re.ASCII)


def decimal(text: str) -> Decimal:
    """Exact, so that 0.2:1:0.2 holds the same 0.6 as a typed 0.6."""
    plain = plain_dashes(text.strip())
    if _NUMBER.fullmatch(plain):
        value = Decimal(plain.lower().replace("d", "e"))
        if math.isfinite(value):
            return value
    raise ValueError(f"{text!r} is not a finite number")


def real(low: float = -math.inf, high: float = math.inf) -> Callable[[str], float]:
    def parse(text: str) -> float:
        value = float(decimal(text)) + 0.0
        if not low <= value <= high:
            raise ValueError(f"{text} is out of range; use a value from {low:g} to {high:g}")
        return value

    return parse


def integer(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        value = decimal(text)
        if value != value.to_integral_value() or not low <= value <= high:
            raise ValueError(f"use a whole number from {low:,} to {high:,}")
        return int(value)

    return parse


def choice(names: Collection[str]) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in names:
            raise ValueError(f"use one of {', '.join(names)}")
        return text.lower()

    return parse


def switch(text: str) -> bool:
    if text.lower() in ("", "1", "true", "yes", "on"):
        return True
    if text.lower() in ("0", "false", "no", "off"):
        return False
    raise ValueError("use true or false")


def file_name(text: str) -> str:
    if text.rpartition("/")[2] in ("", ".", ".."):
        raise ValueError("that is a folder. Name a file in it")
    return text


def _expand(item: str) -> list[str]:
    if ":" not in item:
        return [item]
    if item.count(":") != 2:
        raise ValueError("write a range as start:stop:step")
    start, stop, step = map(decimal, item.split(":"))
    if step == 0 or (stop - start) / step < 0:
        raise ValueError("the range is empty; write start:stop:step, with a step towards stop")
    if (stop - start) / step >= MAX_POINTS:
        raise ValueError(f"the range has more than {MAX_POINTS:,} values; use a larger step")
    return [str(start + index * step) for index in range(int((stop - start) / step) + 1)]


def sequence(parse: Callable[[str], Value]) -> Callable[[str], tuple[Value, ...]]:
    return lambda text: tuple(parse(item) for item in text.removesuffix(",").split(","))


def sweep(parse: Callable[[str], Value]) -> Callable[[str], tuple[Value, ...]]:
    """A list of values and ranges, without repeats."""
    return lambda text: tuple(
        dict.fromkeys(parse(value) for values in sequence(_expand)(text) for value in values)
    )


def _logarithmic(item: str, whole: bool) -> list[str]:
    if item.count(":") != 3:
        raise ValueError("write log:first:last:count")
    *ends, steps = item.split(":")[1:]
    (first, last), count = map(real(), ends), integer(2, MAX_POINTS)(steps)
    if not 0 < first < last:
        raise ValueError("in log:first:last:count, first must lie above 0 and below last")
    values = (first * (last / first) ** (step / (count - 1)) for step in range(count))
    texts = [f"{value:.12g}" for value in values]  # twelve digits are the same on every CPU
    return [str(round(float(text))) for text in texts] if whole else texts


def times(text: str, whole: bool = False) -> tuple[float, ...]:
    """If they must be `whole`, logarithmic ones are rounded."""

    def expanded(item: str) -> list[str]:
        return _logarithmic(item, whole) if item.lower().startswith("log") else [item]

    return sweep(real())(",".join(value for item in sequence(expanded)(text) for value in item))
