"""A file's cells as text, whatever its layout, and the forms that a number takes in them."""

from __future__ import annotations

import re
from typing import NamedTuple

from slepc_mbl.options.values import decimal

NOT_A_VALUE = re.compile(r"[+-]?(nan|inf|infinity|na|n/a|null|none|missing|indeterminate)", re.I)
LIKE_A_NUMBER = re.compile(r"[(\[]*[+-]?\.?\d")
_MISTYPED_NUMBER = re.compile(r"[+-]?\w?\d*[.,]\w?\d*(e[+-]?\d+)?|[Ol]\d*", re.I)
_INTEGER = re.compile(r"[+-]?\d+L?")
_PRECISION = re.compile(r"`+[\d.]*|(?<=\d)L$")  # Mathematica's mark, and R's for an integer
_EXPONENT = re.compile(r"\*\^|(?<=\d)f(?=-?\d)")  # Mathematica's, and Julia's in single precision
_FRACTION = re.compile(r"([+-]?\d{1,30})//?([1-9]\d{0,30})")


class Line(NamedTuple):
    number: int
    text: str


class Row(NamedTuple):
    line: int  # 0 where the file has no lines to point to
    cells: list[str]


class Grid(NamedTuple):
    rows: list[Row]
    header: Row | None = None
    is_list: bool = False  # a vector in brackets, which leaves no room for a label
    either_way: bool = False  # the layout doesn't tell rows from columns


class LineError(Exception):
    """Holds the line's number, and the problem with it."""


def number(cell: str) -> float:
    if fraction := _FRACTION.fullmatch(cell):
        return int(fraction[1]) / int(fraction[2])
    try:
        return float(decimal(_EXPONENT.sub("e", _PRECISION.sub("", cell)).replace(",", ".")))
    except ValueError:
        raise ValueError(f"{cell!r} is not a finite number") from None


def is_integer(cell: str) -> bool:
    """As it is written: 2 is one, and 2.0 is not."""
    return _INTEGER.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Text that can't be a missing or mistyped number."""
    doubtful = LIKE_A_NUMBER.match(cell) or NOT_A_VALUE.fullmatch(cell)
    mistyped = _MISTYPED_NUMBER.fullmatch(cell) and re.search(r"\d", cell)
    return not doubtful and not mistyped and any(char.isalpha() for char in cell)


def counts_up(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))
