"""Read fields from a table of numbers: a sample a row, or a single column for one sample."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slepc_mbl.errors import InputError
from slepc_mbl.options.text import plain_dashes, read_lines
from slepc_mbl.options.values import decimal

_NOT_A_VALUE = re.compile(r"[+-]?(nan|inf|infinity|na|n/a|null|none)", re.I)
_LIKE_A_NUMBER = re.compile(r"[(\[]*[+-]?\.?\d")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z]+(/0)?[!?])")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eEdD][+-]?\d+)?")
_NO_INTEGER = re.compile(r"-0|0\d+")  # what is left of 0,05 or −0,5 when split at the comma


class _Line(NamedTuple):
    number: int
    text: str


class _LineError(Exception):
    """Holds the line's number, and the problem with it."""


def _content(lines: list[str]) -> list[_Line]:
    kept = []
    for number, line in enumerate(lines, 1):
        if error := _SPREADSHEET_ERROR.search(line):
            raise _LineError(number, f"{error[0]} is a spreadsheet's error. Mend that cell")
        text = plain_dashes(line).partition("#")[0]
        if text.strip(' \t,;"') and not text.lstrip().startswith(("%", "!", "//")):
            kept.append(_Line(number, text))
    return kept


def _is_heading(text: str) -> bool:
    """Mostly words. A row of numbers with a typing error must not pass for a title."""
    words = [word for word in re.split(r"""[\s,;"']+""", text) if word]
    numeric = [word for word in words if _LIKE_A_NUMBER.match(word) or _NOT_A_VALUE.fullmatch(word)]
    if not words or words[0] in numeric or 2 * len(numeric) > len(words):
        return False
    return not all(re.search(r"\d[.,]|[.,]\d", word) for word in words) and (
        2 * len(numeric) < len(words) or all(word.isdigit() for word in numeric)
    )


def _split_at(delimiter: str) -> Callable[[str], list[str]]:
    return lambda text: next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))


def _is_decimal_comma_column(lines: list[_Line], L: int | None) -> bool:
    """Tells one column of 1,5 from two columns of whole numbers."""
    texts = [line.text.strip() for line in lines]
    pairs = [text.split(",") for text in texts if "," in text]
    if len(texts) < 2 or not all(_DECIMAL_COMMA.fullmatch(text) for text in texts if "," in text):
        return False
    if len(pairs) < len(texts) or any(_NO_INTEGER.fullmatch(part) for p in pairs for part in p):
        return True
    if L in (2, len(texts)) and len(texts) != 2:
        return L != 2
    raise _LineError(
        lines[0].number,
        f"{texts[0]} could be one number or two. Write decimal points, or give -mbl_L",
    )


def _splitter(lines: list[_Line], L: int | None) -> Callable[[str], list[str]]:
    whole = "\n".join(line.text.strip() for line in lines)
    if ";" in whole:
        return _split_at(";")
    if '"' in whole:
        unquoted = re.sub(r'"[^"]*"', "", whole)
        return _split_at(next((mark for mark in ",\t" if mark in unquoted), " "))
    if re.search(r",[ \t]|[ \t],", whole) or ("," in whole and re.search(r"\.\d*,\S*\.", whole)):
        return _split_at(",") if "." in whole else lambda text: re.split(r",\s+|\s+,|,$", text)
    # Doubled tabs only align the columns if all lines have them alike; else a cell is empty.
    tab_patterns = {tuple(re.findall(r"\t+", line.text.rstrip())) for line in lines}
    if len(tab_patterns) > 1 and "\t" in whole and not re.search(r"\S +\S", whole):
        return _split_at("\t")
    if re.search(r"[ \t]", whole) or "," not in whole or _is_decimal_comma_column(lines, L):
        return str.split
    return _split_at(",")


def _cells(lines: list[_Line], heading: str, L: int | None) -> list[list[str]]:
    split = _splitter(lines, L)
    rows = [[cell.strip() for cell in split(line.text)] for line in lines]
    names = split(heading) if heading else []
    for row in rows:
        # Stray separators are dropped, but not an empty cell under a column's name.
        named = len(names) == len(row) and names[-1].strip()
        while row and not row[-1] and not named:
            row.pop()
    while all(row and not row[0] for row in rows):
        rows = [row[1:] for row in rows]
    return rows


def _refuse_counters(lines: list[_Line], rows: list[list[str]]) -> None:
    def counts_up(cells: list[str]) -> bool:
        return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))

    if len(rows) > 1 and len(rows[0]) > 1:
        for cells, what in ((rows[0], "this row"), ([row[0] for row in rows], "the first column")):
            if counts_up(cells):
                raise _LineError(
                    lines[0].number,
                    f"{what} counts up like labels. Remove it, or write its fields as 1.0, 2.0",
                )


def _numbers(line: _Line, cells: list[str], decimal_points: bool) -> list[float]:
    for cell in cells:
        if "," in cell and decimal_points:
            raise _LineError(line.number, f"{cell} has a comma, but points occur too. Use one kind")
    split_at_commas = ",".join(cells) in line.text and "," not in "".join(cells) and len(cells) > 1
    if split_at_commas and not decimal_points and any(map(_NO_INTEGER.fullmatch, cells)):
        raise _LineError(
            line.number, "commas seem to both split and lie within numbers. Split with ;"
        )
    try:
        return [float(decimal(cell.replace(",", "."))) for cell in cells]
    except ValueError as error:
        raise _LineError(line.number, f"{error}. Mend it, or start the line with #") from None


def _table(lines: list[_Line], heading: str, L: int | None) -> np.ndarray:
    rows = _cells(lines, heading, L)
    decimal_points = any("." in line.text for line in lines)
    table = []
    for line, cells in zip(lines, rows, strict=True):
        table.append(_numbers(line, cells, decimal_points))
        if len(cells) != len(rows[0]):
            raise _LineError(
                line.number,
                f"it has {len(cells)} values, but line {lines[0].number} has {len(rows[0])}. "
                "Give every sample one value for each site",
            )
    _refuse_counters(lines, rows)
    return np.array(table).T if len(rows[0]) == 1 else np.array(table)


def _names_sites_out_of_order(heading: str, sites: int) -> bool:
    """As h1, h10, h11, h2 do, once a tool has sorted the columns by name."""
    numbers = [int(digits) for digits in re.findall(r"\d{1,9}", heading)]
    ascending = sorted(numbers)
    return numbers != ascending and ascending in (list(range(sites)), list(range(1, sites + 1)))


def read_fields(
    path: str, L: int | None = None, notify: Callable[[str], None] = lambda _text: None
) -> np.ndarray:
    """The shape is (samples, sites). A known `L` settles what would be ambiguous."""
    try:
        lines = _content(read_lines(path, "fields file"))
        first = next((i for i, line in enumerate(lines) if not _is_heading(line.text)), None)
        if first is None:
            raise InputError(f"The fields file {path} holds no numbers. Give it a sample a row.")
        heading = lines[first - 1] if first else _Line(0, "")
        fields = _table(lines[first:], heading.text, L)
    except _LineError as error:
        raise InputError("{}, line {}: {}.".format(path, *error.args)) from None
    except csv.Error as error:
        raise InputError(f"The fields file {path} is not a table ({error}).") from None
    if _names_sites_out_of_order(heading.text, fields.shape[1]):
        notify(
            f"{path}, line {heading.number}: the header's sites are out of order, but columns are "
            "read by position. If the header is right, reorder the columns."
        )
    return fields
