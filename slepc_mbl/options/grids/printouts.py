"""What R, Julia and pandas add to numbers when they print them on a screen."""

from __future__ import annotations

import re

from slepc_mbl.options.grids.grid import Grid, Line, LineError, Row

_DESCRIPTION = re.compile(
    r"\d+(-element|[×x]\d+) +\w+[{(].*:"  # Julia
    r"|(Name: .*, )?(Length: \d+, )?dtype: \w+|\[\d+ rows x \d+ columns\]"  # pandas
)
_R_VECTOR = re.compile(r"\[(\d+)\]\s+([^\[\]]+)")
_R_MATRIX_ROW = re.compile(r"\[(\d+),\]\s+([^\[\]]+)")
_R_MATRIX_HEADER = re.compile(r"(\[,\d+\]\s*)+")


def without_descriptions(lines: list[Line]) -> list[Line]:
    return [line for line in lines if not _DESCRIPTION.fullmatch(line.text.strip())]


def is_printed_series(lines: list[str]) -> bool:
    """Its last line tells that its first column is pandas' index."""
    return any(re.fullmatch(r"(.*, )?dtype: \w+", line.strip()) for line in lines[-3:])


def parse_r_printout(lines: list[Line]) -> Grid | None:
    """R wraps long rows, and starts each line with its place."""
    rows: list[Row] = []
    by_number: dict[str, Row] = {}
    for line in lines:
        if part := _R_VECTOR.fullmatch(line.text.strip()):
            if part[1] == "1":
                rows.append(Row(line.number, []))
            if not rows or int(part[1]) != len(rows[-1].cells) + 1:
                raise LineError(line.number, "part of this vector is missing. Save it whole")
            rows[-1].cells.extend(part[2].split())
        elif part := _R_MATRIX_ROW.fullmatch(line.text.strip()):
            by_number.setdefault(part[1], Row(line.number, [])).cells.extend(part[2].split())
        elif not _R_MATRIX_HEADER.fullmatch(line.text.strip()):
            return None
    return Grid(rows + list(by_number.values()), is_list=len(rows) == 1)
