"""Lists and nested lists, as Python, NumPy, Julia, R, Mathematica and JSON write them."""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

from slepc_mbl.options.grids.grid import Grid, Line, LineError, Row

_ASSIGNMENT = r"^\s*[A-Za-z_][\w.]*\s*(=|<-)\s*"
_CONSTRUCTOR = r"(?:[A-Za-z][\w.]*(?:\{[\w{}, ]*\})?)?"
_OPENING = re.compile(rf"(?:{_ASSIGNMENT})?\s*(?:{_CONSTRUCTOR}[\[(]|\{{)(?![A-Za-z]+[\]) ,])")
_DECORATION = re.compile(
    rf"{_ASSIGNMENT}|,?\s*(dtype=[\w.]+|shape=\([\d, ]*\))|\b(Any|Real|(Float|Int)\d+)(?=\[)"
    r"|Vector\{\w+\}(?=\[)"
)
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.(?:float|int)\d+\(([^()]*)\)")
_R_MATRIX = re.compile(r"structure\((c\(.*\)),\s*(?:dim|\.Dim)\s*=\s*c\((\d+)L,\s*\d+L\)\)", re.S)
_TOKEN = re.compile(
    r"""(?P<call>\b(?:np\.|numpy\.)?(?:array|matrix|tensor)\()|(?P<open>[\[{]|c?\()"""
    r"""|(?P<close>[\]})])|(?P<mark>[,;])|"(?P<a>[^"]*)"|'(?P<b>[^']*)'|(?P<c>[^\s,;\[\]{}()]+)"""
)
_NUMPY_LINE = 75  # characters, at which NumPy wraps a printed row


class _Cell(NamedTuple):
    line: int
    text: str


class _List(NamedTuple):
    line: int
    items: list[_Cell | _List]
    marks: list[tuple[str, int]]  # each comma or semicolon, and the number of items before it
    is_call: bool = False


def opens_a_list(text: str) -> bool:
    return _OPENING.match(text) is not None


def _parse(lines: list[Line]) -> _List:
    stack = [_List(lines[0].number, [], [])]
    for line in lines:
        text = _NUMPY_SCALAR.sub(r"\1", _DECORATION.sub("", line.text))
        for token in _TOKEN.finditer(text):
            kind = token.lastgroup
            assert kind is not None
            if kind in ("call", "open"):
                stack.append(_List(line.number, [], [], kind == "call"))
            elif kind == "close":
                if len(stack) == 1:
                    raise LineError(line.number, f"{token[0]} closes no bracket. Mend the list")
                closed = stack.pop()
                stack[-1].items.extend(closed.items if closed.is_call else [closed])
            elif kind == "mark":
                stack[-1].marks.append((token[0], len(stack[-1].items)))
            else:
                stack[-1].items.append(_Cell(line.number, token[kind]))
    if len(stack) > 1:
        raise LineError(stack[-1].line, "this bracket never closes. Save the list whole")
    return stack[0]


def _cells(vector: _List) -> list[_Cell]:
    commas = [place for mark, place in vector.marks if mark == ","]
    if len(set(commas)) < len(commas) or 0 in commas:
        raise LineError(vector.line, "a comma has no value before it. Mend the list")
    for item in vector.items:
        if isinstance(item, _List):
            raise LineError(item.line, "these brackets nest too deeply. Save a vector or a table")
    return [item for item in vector.items if isinstance(item, _Cell)]


def _row(cells: list[_Cell], line: int) -> Row:
    return Row(cells[0].line if cells else line, [cell.text for cell in cells])


def _rows_of_flat_list(vector: _List, lines: list[Line], L: int | None) -> list[Row]:
    """Julia ends a row with a semicolon, or with the line. NumPy wraps one row over lines."""
    cells = _cells(vector)
    ends = [place for mark, place in vector.marks if mark == ";"]
    counts = list(Counter(cell.line for cell in cells).values())
    if ends and len(ends) < len(vector.marks) and not any("." in cell.text for cell in cells):
        raise LineError(vector.line, "commas may split or lie within numbers. Use decimal points")
    if not vector.marks and len(counts) > 1 and set(counts) == {counts[0]} != {1}:
        width = len(lines[0].text.rstrip())
        wrapped = width <= _NUMPY_LINE <= width + width // counts[0] + 1
        if L not in (counts[0], len(cells)) and not wrapped:
            raise LineError(
                vector.line, "these lines could be one row or several. Give the length as -mbl_L"
            )
        ends = list(range(L, len(cells), L)) if counts[0] == L else []
    spans = zip([0, *ends], [*ends, len(cells)], strict=True)
    return [_row(cells[start:stop], vector.line) for start, stop in spans if start < stop]


def parse_bracketed(lines: list[Line], L: int | None) -> Grid:
    if matrix := _R_MATRIX.fullmatch("\n".join(line.text for line in lines).strip()):
        by_column = parse_bracketed([Line(lines[0].number, matrix[1])], None).rows[0]
        count = int(matrix[2])
        return Grid([Row(by_column.line, by_column.cells[row::count]) for row in range(count)])
    top = _parse(lines)
    for item in top.items:
        if isinstance(item, _Cell):
            raise LineError(item.line, f"{item.text!r} lies outside the brackets. Remove it")
    lists = [item for item in top.items if isinstance(item, _List)]
    if len(lists) == 1:
        inner = [item for item in lists[0].items if isinstance(item, _List)]
        if len(inner) < len(lists[0].items):
            rows = _rows_of_flat_list(lists[0], lines, L)
            return Grid(rows, is_list=len(rows) == 1)
        lists = inner
    return Grid([_row(_cells(vector), vector.line) for vector in lists])
