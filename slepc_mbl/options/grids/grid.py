"""A file's cells as text, whatever its layout; and as numbers, apart from the plain labels."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from slepc_mbl.options.values import decimal

NOT_A_VALUE = re.compile(r"[+-]?(nan|inf|infinity|na|n/a|null|none|missing|indeterminate)", re.I)
LIKE_A_NUMBER = re.compile(r"[(\[]*[+-]?\.?\d")
_MISTYPED_NUMBER = re.compile(r"[+-]?\w?\d*[.,]\w?\d*(e[+-]?\d+)?|[Ol]\d*", re.I)
_INTEGER = re.compile(r"[+-]?\d+L?")
_PRECISION = re.compile(r"`+[\d.]*|(?<=\d)L$")  # Mathematica's mark, and R's for an integer
_EXPONENT = re.compile(r"\*\^|(?<=\d)f(?=-?\d)")  # Mathematica's, and Julia's in single precision
_FRACTION = re.compile(r"([+-]?\d{1,30})//?([1-9]\d{0,30})")
INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|index|level_\d")
SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum(me|a)?|mean|average|avg|median|std(ev)?|min|max|gesamt)\W*", re.I
)
_ELLIPSIS = re.compile(r"\.{2,}|[…⋮⋯⋱]|<<\d+>>")
_NUMBERED = re.compile(r"(\D*?)(\d{1,9})\D*")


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


class Labels(NamedTuple):
    name: str
    cells: list[str]


class Numbers(NamedTuple):
    values: np.ndarray  # (rows, columns)
    as_integers: np.ndarray  # which of them are written without a point
    lines: list[int]
    names: list[str] | None = None  # one for each column
    header_line: int = 0
    labels: tuple[Labels, ...] = ()
    is_list: bool = False
    either_way: bool = False
    above: tuple[str, ...] = ()  # the lines before the table

    def without_columns(self, columns: list[int]) -> Numbers:
        """They become labels."""
        names = self.names or [f"number {column + 1}" for column in range(self.values.shape[1])]
        labels = [Labels(names[c], [f"{v:.17g}" for v in self.values[:, c]]) for c in columns]
        return self._replace(
            values=np.delete(self.values, columns, 1),
            as_integers=np.delete(self.as_integers, columns, 1),
            names=self.names and [name for c, name in enumerate(names) if c not in columns],
            labels=(*self.labels, *labels),
        )

    def without_rows(self, rows: list[int]) -> Numbers:
        kept = np.delete(np.arange(len(self.lines)), rows)
        return self._replace(
            values=self.values[kept],
            as_integers=self.as_integers[kept],
            lines=[self.lines[row] for row in kept],
            labels=tuple(Labels(name, [cells[row] for row in kept]) for name, cells in self.labels),
        )


def stem_and_number(name: str) -> tuple[str, int] | None:
    """As in h_3, V3 or 3."""
    match = _NUMBERED.fullmatch(name)
    return (match[1], int(match[2])) if match else None


def numbered_alike(names: list[str]) -> bool:
    parts = [stem_and_number(name) for name in names]
    return all(parts) and len({part[0] for part in parts if part}) == 1


def _refuse_uneven(rows: list[Row]) -> None:
    for line, cells in rows:
        if any(map(_ELLIPSIS.fullmatch, cells)):
            raise LineError(line, "the printout leaves values out here. Save the array to a file")
    for position, (line, cells) in enumerate(rows, 1):
        if len(cells) != len(rows[0].cells):
            for suspect in (1, position):  # a bad cell tells more than a count
                for cell in rows[suspect - 1].cells[any(map(is_word, rows[0].cells[:1])) :]:
                    _number(rows[suspect - 1].line, cell, suspect)
            where, first = ("it", f"line {rows[0].line}") if line else (f"row {position}", "row 1")
            raise LineError(
                line,
                f"{where} has {len(cells)} values, but {first} has {len(rows[0].cells)}. Put each "
                "row on one line, with the same columns as the others",
            )


def _number(line: int, cell: str, position: int) -> float:
    try:
        return number(cell)
    except ValueError as error:
        where = "" if line else f" in row {position}"
        raise LineError(line, f"{error}{where}. Write the right value there") from None


def _names(header: Row | None, columns: list[list[str]]) -> list[str] | None:
    if header is None:
        return None
    if len(header.cells) == len(columns):
        return header.cells
    # R and pandas give the index no cell in the header. A title must not pass for such a header.
    indexed = all(is_integer(cell) or is_word(cell) for cell in columns[0])
    named = numbered_alike(header.cells) or len(header.cells) == 1
    return (
        ["", *header.cells] if len(header.cells) == len(columns) - 1 and indexed and named else None
    )


def numbers_of(grid: Grid) -> Numbers:
    rows = grid.rows
    _refuse_uneven(rows)
    columns = [list(column) for column in zip(*(row.cells for row in rows), strict=True)]
    names = _names(grid.header, columns)

    def holds_labels(column: int) -> bool:
        if column == 0 and len(rows) > 1 and SUMMARY.fullmatch(columns[0][-1]):
            return True  # whatever numbers the samples above it have
        if names and len(columns) > 1 and INDEX_NAME.fullmatch(names[column]):
            # A title may begin with the word, but only an index is never negative or fractional.
            counts = names[column] != "index" or all(
                c.isdigit() or is_word(c) for c in columns[column]
            )
            leads = column < len(columns) - 1 and all(map(INDEX_NAME.fullmatch, names[:column]))
            return counts and leads
        return all(map(is_word, columns[column])) and not grid.is_list

    kept = list(range(len(columns)))
    while len(kept) > 1 and holds_labels(kept[0]):
        del kept[0]
    # Between numbers, or at the end of a lone row, a word is more likely a slip than a label.
    if names or len(rows) > 1:
        kept = [column for column in kept if not holds_labels(column)] or kept
    values = [
        [_number(line, cells[column], position) for column in kept]
        for position, (line, cells) in enumerate(rows, 1)
    ]
    return Numbers(
        np.array(values),
        np.array([[is_integer(cells[column]) for column in kept] for _, cells in rows]),
        [row.line for row in rows],
        names and [names[column] for column in kept],
        grid.header.line if grid.header else 0,
        tuple(
            Labels(names[column] if names else f"number {column + 1}", cells)
            for column, cells in enumerate(columns)
            if column not in kept
        ),
        grid.is_list,
        grid.either_way,
    )
