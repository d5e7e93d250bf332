"""Tables in lines, split by spaces, tabs, commas or semicolons, below any titles and header."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable

from slepc_mbl.options.grids.grid import (
    LIKE_A_NUMBER,
    NOT_A_VALUE,
    Grid,
    Line,
    LineError,
    Row,
    is_integer,
    is_word,
)

_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eEdD][+-]?\d+)?")
_NO_INTEGER = re.compile(r"-0|0\d+")  # what is left of 0,05 or −0,5 when split at the comma
Splitter = Callable[[str], list[str]]
IsHeader = Callable[[list[str]], bool]


def is_heading(text: str) -> bool:
    """Mostly words. A row of numbers with a typing error must not pass for a title."""
    words = [word for word in re.split(r"""[\s,;"']+""", text) if word]
    numeric = [word for word in words if LIKE_A_NUMBER.match(word) or NOT_A_VALUE.fullmatch(word)]
    if not words or words[0] in numeric or 2 * len(numeric) > len(words):
        return False
    return not all(re.search(r"\d[.,]|[.,]\d", word) for word in words) and (
        2 * len(numeric) < len(words) or all(word.isdigit() for word in numeric)
    )


def _split_at(delimiter: str) -> Splitter:
    return lambda text: next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])


def _is_decimal_comma_column(lines: list[Line], L: int | None) -> bool:
    """Tells one column of 1,5 from two columns of whole numbers."""
    texts = [line.text.strip() for line in lines]
    pairs = [text.split(",") for text in texts if "," in text]
    if len(texts) < 2 or not all(_DECIMAL_COMMA.fullmatch(text) for text in texts if "," in text):
        return False
    if len(pairs) < len(texts) or any(_NO_INTEGER.fullmatch(part) for p in pairs for part in p):
        return True
    if L in (2, len(texts)) and len(texts) != 2:
        return L != 2
    raise LineError(
        lines[0].number,
        f"{texts[0]} could be one number or two. Write decimal points, or give -mbl_L",
    )


def _splitter(lines: list[Line], L: int | None) -> Splitter:
    whole = "\n".join(line.text.strip() for line in lines)
    unquoted = re.sub(r'"[^"]*"', "", whole)
    if ";" in unquoted:
        return _split_at(";")
    if '"' in whole:
        return _split_at(next((mark for mark in ",\t" if mark in unquoted), " "))
    if re.search(r",[ \t]|[ \t],", whole) or ("," in whole and re.search(r"\.\d*,\S*\.", whole)):
        return _split_at(",") if "." in whole else lambda text: re.split(r",\s+|\s+,|,$", text)
    # A label may hold spaces, where something else splits the cells.
    for mark in "\t,":
        if all(mark in line.text and is_word(line.text.split(mark)[0]) for line in lines[-2:]) and (
            mark == "\t" or not re.search(r"\d,\d+ +[+-]?\d|[a-z]\S* +[+-]?\d+,\d+$", whole, re.M)
        ):
            return _split_at(mark)
    # Doubled tabs only align the columns if all lines have them alike; else a cell is empty.
    tab_patterns = {tuple(re.findall(r"\t+", line.text.rstrip())) for line in lines}
    if len(tab_patterns) > 1 and "\t" in whole and not re.search(r"\S +\S", whole):
        return _split_at("\t")
    if re.search(r"[ \t]", whole) or "," not in whole or _is_decimal_comma_column(lines, L):
        return str.split
    return _split_at(",")


def _refuse_mixed_commas(line: Line, cells: list[str], decimal_points: bool) -> None:
    for cell in cells:
        if "," in cell and decimal_points and not is_word(cell):
            raise LineError(line.number, f"{cell} has a comma, but points occur too. Use one kind")
    split_at_commas = ",".join(cells) in line.text and "," not in "".join(cells) and len(cells) > 1
    if split_at_commas and not decimal_points and any(map(_NO_INTEGER.fullmatch, cells)):
        raise LineError(
            line.number, "commas seem to both split and lie within numbers. Split with ;"
        )


def _pattern(cells: list[str]) -> list[bool]:
    return [is_word(cell) for cell in cells if cell]


def _is_numbered_header(cells: list[str], below: list[str]) -> bool:
    """As pandas writes above an index: 0, 1, 2, after one gap or name for each index column."""
    numbers = [cell for cell in cells if is_integer(cell)]
    corner = cells[: len(cells) - len(numbers)]
    ascending = [int(cell.rstrip("L")) for cell in numbers]
    if not numbers or any(cell and not is_word(cell) for cell in corner):
        return False
    if ascending != sorted(set(ascending)) or ascending[0] not in (0, 1):
        return False
    if not corner:
        return len(below) == len(cells) + 1 and (is_integer(below[0]) or is_word(below[0]))
    return len(cells) == len(below) and any(
        under and not (cell and is_word(under)) for cell, under in zip(corner, below, strict=False)
    )


def _gives_shape(cells: list[str], rows: list[Row]) -> bool:
    """As a program does ahead of its table: the number of rows, of columns, or both."""
    shape = {str(len(rows)), str(len(rows[0].cells))}
    return len(cells) != len(rows[0].cells) and len(cells) <= 2 and set(cells) <= shape


def _without_stray_separators(rows: list[Row], names: list[str]) -> list[str]:
    """Returns the names that remain. An empty cell under a column's name stays."""
    for _, cells in rows:
        named = len(names) == len(cells) and names[-1]
        while cells and not cells[-1] and not named:
            cells.pop()
    while all(cells and not cells[0] for _, cells in rows):
        for _, cells in rows:
            del cells[0]
        names = names[1:] if names[:1] == [""] else names
    while names and not names[-1]:
        names = names[:-1]
    return names


def parse_delimited(
    lines: list[Line], comments: list[Line], L: int | None, is_header: IsHeader
) -> Grid:
    """The comment just above the table may be its header, as NumPy writes one."""
    first = next((i for i, line in enumerate(lines) if not is_heading(line.text)), len(lines) - 1)
    if not lines or (is_heading(lines[first].text) and not re.search(r"\d\W*$", lines[first].text)):
        return Grid([])
    split = _splitter(lines[first:], L)

    def row_of(line: Line) -> Row:
        return Row(line.number, [cell.strip() for cell in split(line.text)])

    # A row that starts with a label can look like a title.
    while first and _pattern(row_of(lines[first - 1]).cells) == _pattern(
        row_of(lines[first]).cells
    ):
        if not any(_pattern(row_of(lines[first]).cells)):
            break
        first -= 1
    rows = [row_of(line) for line in lines[first:]]
    above = lines[:first] or [line for line in comments if line.number < rows[0].line]
    header = row_of(above[-1]) if above else Row(0, [])
    if len(header.cells) == 1 and len(header.cells[0].split()) == len(rows[0].cells):
        header = Row(header.line, header.cells[0].split())
    if not first and not is_header(header.cells):
        header = Row(0, [])
    if len(rows) > 1 and _is_numbered_header(rows[0].cells, rows[1].cells):
        header = rows.pop(0)
    names = _without_stray_separators(rows, header.cells)
    if len(rows) > 1 and _gives_shape(rows[0].cells, rows[1:]):
        del rows[0]
    points = any("." in cell and not is_word(cell) for row in rows for cell in row.cells)
    for line, row in zip(lines[-len(rows) :], rows, strict=True):
        _refuse_mixed_commas(line, row.cells, points)
    return Grid(rows, Row(header.line, names) if names else None)
