"""Tell a file's layout from its content, and read its numbers."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from slepc_mbl.errors import InputError
from slepc_mbl.options.grids.bracketed import opens_a_list, parse_bracketed
from slepc_mbl.options.grids.delimited import IsHeader, is_heading, parse_delimited
from slepc_mbl.options.grids.grid import Grid, Line, LineError, Numbers, Row, numbers_of
from slepc_mbl.options.grids.keyed import opens_an_object, parse_keyed
from slepc_mbl.options.text import decode_lines, plain_dashes, read_bytes

_DESCRIPTION = re.compile(
    r"\d+(-element|[×x]\d+) +\w+[{(].*:"  # Julia
    r"|(Name: .*, )?(Length: \d+, )?dtype: \w+|\[\d+ rows x \d+ columns\]"  # pandas
)
_R_VECTOR = re.compile(r"\[(\d+)\]\s+([^\[\]]+)")
_R_MATRIX_ROW = re.compile(r"\[(\d+),\]\s+([^\[\]]+)")
_R_MATRIX_HEADER = re.compile(r"(\[,\d+\]\s*)+")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z]+(/0)?[!?])")
_MATHEMATICA_COMMENT = re.compile(r"\(\*.*?\*\)")
_BEFORE_COMMENT = re.compile(r'(?:"[^"]*"|[^#])*')
_NUMPY_SIGNATURES = (b"\x93NUMPY", b"PK\x03\x04")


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


@contextmanager
def naming_the_line(path: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except LineError as error:
        line, problem = error.args
        raise InputError(f"{path}{f', line {line}' if line else ''}: {problem}.{advice}") from None


def _content_and_comments(lines: list[str]) -> tuple[list[Line], list[Line]]:
    content: list[Line] = []
    comments = []
    for number, line in enumerate(lines, 1):
        if error := _SPREADSHEET_ERROR.search(line):
            raise LineError(number, f"{error[0]} is a spreadsheet's error. Mend that cell")
        line = _MATHEMATICA_COMMENT.sub("", plain_dashes(line))
        text = _BEFORE_COMMENT.findall(line)[0]
        if text.lstrip().startswith(("%", "!", "//")) or not text.strip(' \t,;"'):
            if remark := line.strip().lstrip("#%!/").strip(" "):
                comments.append(Line(number, remark))
        elif content and re.search(r"\S\\$", content[-1].text):  # Mathematica cuts long numbers
            content[-1] = Line(content[-1].number, content[-1].text[:-1] + text.lstrip())
        else:
            content.append(Line(number, text))
    return [line for line in content if not _DESCRIPTION.fullmatch(line.text.strip())], comments


def _grid(lines: list[str], L: int | None, is_header: IsHeader) -> Grid:
    text, (content, comments) = "\n".join(lines), _content_and_comments(lines)
    # Brackets that all close above a last row without any belong to a title.
    closed = sum(map(text.count, "([{")) == sum(map(text.count, ")]}"))
    if not (content and closed and not re.search(r"[])}]", content[-1].text)):
        if opens_an_object(text):
            return parse_keyed(text)
        if printout := parse_r_printout(content):
            return printout
        for first, line in enumerate(content):
            if opens_a_list(line.text):
                return parse_bracketed(content[first:], L)
            if not is_heading(line.text):
                break
    grid = parse_delimited(content, comments, L, is_header)
    is_series = any(re.fullmatch(r"(.*, )?dtype: \w+", line.strip()) for line in lines[-3:])
    return grid._replace(header=Row(0, ["", "value"])) if is_series else grid


def _from_numpy(data: bytes) -> Numbers:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
        if not isinstance(array, np.ndarray):
            if not all(name.endswith(".npy") for name in array.zip.namelist()):
                raise LineError(0, "it is a workbook or an archive. Save the table as CSV")
            if len(array.files) != 1:
                raise LineError(0, f"any of {', '.join(array.files)} could be meant. Save one")
            array = array[array.files[0]]
    except (ValueError, EOFError, OSError, zipfile.BadZipFile):
        raise LineError(0, "it is cut short, or holds objects. Save an array of numbers") from None
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or not array.size:
        raise LineError(
            0,
            f"it holds {array.dtype} in the shape {array.shape}. Save a vector or a table of real "
            "numbers",
        )
    values = np.atleast_2d(array).astype(float)
    if not np.isfinite(values).all():
        row = np.flatnonzero(~np.isfinite(values).all(axis=1))[0]
        raise LineError(0, f"row {row + 1} has a value that is not a finite number. Mend it")
    as_integers = np.full(values.shape, array.dtype.kind != "f")
    return Numbers(values, as_integers, [0] * len(values), is_list=array.ndim == 1)


def read_numbers(path: str, kind: str, is_header: IsHeader = bool, L: int | None = None) -> Numbers:
    """`is_header` judges the comment above a table. A chain's length `L` settles some layouts."""
    data = read_bytes(path, kind)
    if data.startswith(_NUMPY_SIGNATURES):
        return _from_numpy(data)
    lines = decode_lines(data, path, kind)
    try:
        grid = _grid(lines, L, is_header)
    except (csv.Error, RecursionError) as error:
        raise LineError(0, f"this {kind} is not a table ({error})") from None
    if not grid.rows or not grid.rows[0].cells:
        raise LineError(0, f"this {kind} holds no numbers. Check that it is the right file")
    return numbers_of(grid)._replace(above=tuple(lines[: grid.rows[0].line][:-1]))
