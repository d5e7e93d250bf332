"""Which numbers of a file are fields: a sample a row, or a single column for one sample.

A column is left out if a header calls it a label, or if it looks like one and the chain's length
has no room for it. One that counts the rows is refused, and any other doubt gets a notice.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from slepc_mbl.options.grids.grid import (
    SUMMARY,
    LineError,
    Numbers,
    numbered_alike,
    stem_and_number,
)
from slepc_mbl.options.grids.read import naming_the_line, read_numbers

_OUTLIER = 20  # times the largest field; a seed usually stands out by far more
_SITE_NAME = re.compile(r"sites?|j|pos(ition)?", re.I)
_LABEL_NAME = re.compile(
    r"(sample|seed|run|reali[sz]ation|config(uration)?|row|site)s?([ _.]?(id|no|number|index))?"
    r"|i|j|k|n|l|id|idx|no|label|name|count|length|pos(ition)?",
    re.I,
)
_FIELD_STEM = re.compile(r"(h|hz|site|field)[ _\[(]*", re.I)
_SETTLE = "Give the chain's length as -mbl_L"


def _counts(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _looks_like_a_label(values: np.ndarray, whole: np.ndarray, column: int, rest: slice) -> bool:
    """Beside the `rest`. `whole` says which values are written without a point."""
    own, others = values[:, column], values[:, rest]
    fractional = (others % 1).any(axis=0)
    if (own % 1).any() or own.min() < 0:  # a parameter of all samples
        return (
            len(own) > 2 and not np.ptp(own) and np.ptp(others, axis=0).all() and fractional.any()
        )
    apart = fractional.any() and (own.any() or whole[:, column].all())
    apart |= whole[:, column].all() and not whole[:, rest].all()
    counts = _counts(own) or (len(own) > 3 and np.all(np.diff(own) == 1))
    counts |= np.all(own == len(others.T)) and own[0] > np.abs(others).max()
    return bool(apart or counts or own.max() > _OUTLIER * np.abs(others).max() > 0)


def _doubtful_columns(values: np.ndarray, whole: np.ndarray) -> tuple[list[int], list[int]]:
    """Those at the start, and the last one."""
    (rows, width), leading = values.shape, 0
    for count in range(1, min(4, width)):
        if all(_looks_like_a_label(values, whole, c, slice(count, None)) for c in range(count)):
            leading = count
    rest = slice(leading, width - 1)
    # People who type a few fields by hand often end on a whole number.
    typed = rows == 1 and values[0, -1] <= _OUTLIER * np.abs(values[0, :-1]).max(initial=0)
    last = leading < width - 1 and not typed and _looks_like_a_label(values, whole, -1, rest)
    return list(range(leading)), [width - 1] * last


def _name_sites(names: list[str]) -> bool:
    first = stem_and_number(names[0])
    return numbered_alike(names) and bool(first and _FIELD_STEM.fullmatch(first[0]))


def _without_named_labels(table: Numbers) -> Numbers:
    """A header that we don't wholly understand may be a mere title, and is then forgotten."""
    names = table.names or []
    parts = [stem_and_number(name) for name in names]
    stem, count = [*Counter(part[0] for part in parts if part).most_common(1), ("", 0)][0]
    labels = [c for c, name in enumerate(names) if _LABEL_NAME.fullmatch(name)]
    if count < 2:
        one_value = len(names) - len(labels) == 1 or (labels == [0] and names[0].lower() == "site")
        labelled = table.values[:, labels]
        if not one_value or np.any(labelled != np.abs(labelled.round())):
            return table._replace(names=None)
    elif count + len(labels) < len(names):
        for column, name in enumerate(names if 2 * count > len(names) else ()):
            like_a_site = (
                parts[column] or not name[:1].isalpha() or (stem and name.startswith(stem))
            )
            if not like_a_site and column not in labels:
                raise LineError(
                    table.header_line,
                    f"the column {name!r} is not named like the sites, so it may be a label. "
                    "Remove it if it is one, and otherwise name it like them",
                )
        return table._replace(names=None)
    return table.without_columns(labels)


def _without_site_numbers(table: Numbers, doubt: Callable[[str], None]) -> Numbers:
    values, whole = table.values, table.as_integers
    if table.names or len(values) == 1 or not _counts(values[0]):
        return table
    problem = (
        "this row counts up, so it could be the sites' numbers or a sample. Name the sites h1, h2 "
        "and so on in a header, in place of it if it is no sample"
    )
    if not whole[0].all():
        doubt(problem)
        return table
    if whole[1:].any():
        raise LineError(table.lines[0], problem)
    return table.without_rows([0])


def _without_hidden_labels(table: Numbers, L: int | None, doubt: Callable[[str], None]) -> Numbers:
    values, whole, (rows, width) = table.values, table.as_integers, table.values.shape
    if table.is_list or (table.names and (width > 1 or not table.labels)):
        return table
    if width == 1:
        if rows != L and _doubtful_columns(values.T, whole.T)[0]:
            if rows - 1 == L:
                return table.without_rows([0])
            doubt(f"the first value could be a field, a header or a count. {_SETTLE}")
        return table
    leading, last = _doubtful_columns(values, whole)
    doubts = leading + last
    counting = [
        c
        for c in doubts
        if _counts(values[:, c]) and (whole[:, c].all() or (rows > 2 and (values % 1).any()))
    ]
    sites_in_rows = rows == L != 2 and 0 in counting and width > len(doubts) + 1
    if not doubts or (width == L and not sites_in_rows):
        return table
    for labels in () if sites_in_rows else (doubts, leading, leading[:2], leading[:1]):
        if width - len(labels) == L or (width - len(labels) == 1 and rows == L):
            return table.without_columns(labels)
    mend = _SETTLE if L is None else "Give each sample a row, under a header such as seed,h1,h2"
    where = "last" if (counting or doubts)[0] in last else "first"
    if counting:
        raise LineError(table.lines[0], f"the {where} column could be fields or an index. {mend}")
    doubt(f"the {where} column could be fields or a label, such as a seed or a count. {mend}")
    return table


def _require_one_row_for_each_site(table: Numbers) -> None:
    for _, cells in table.labels:
        places = [part[1] for part in map(stem_and_number, cells) if part]
        in_order = len(places) < len(cells) or all(b - a == 1 for a, b in pairwise(places))
        if len(set(cells)) > 1 and not (in_order and len(set(cells)) == len(cells)):
            raise LineError(
                table.lines[0],
                "the rows' labels repeat, skip or are out of order, so the rows are not the sites "
                "of one sample in turn. Give each sample a row, with its sites in order",
            )


def _has_sites_in_rows(table: Numbers, L: int | None) -> bool:
    rows, width = table.values.shape
    if width == 1 or rows == 1 or (table.names and _name_sites(table.names)):
        return width == 1
    if any(name.lower().startswith("site") for name, _ in table.labels):
        return True
    hinted = any(_SITE_NAME.fullmatch(name) or _name_sites(cells) for name, cells in table.labels)
    if not (hinted or table.either_way):
        return False
    if rows == width or L not in (rows, width):
        mend = _SETTLE if L is None else "Give each sample a row, under a header such as h1,h2"
        raise LineError(table.lines[0], f"a sample could be a row here, or a column. {mend}")
    return rows == L


def _summary_rows(table: Numbers) -> dict[int, str]:
    """A spreadsheet's totals or means, by their labels."""
    labels = ((row, cell) for _, cells in table.labels for row, cell in enumerate(cells))
    found = {row: cell for row, cell in labels if SUMMARY.fullmatch(cell)}
    return found if len(found) < len(table.lines) else {}


def _sums_up(row: np.ndarray, others: np.ndarray) -> bool:
    """To within the digits that a spreadsheet shows."""
    if len(others) < 2 or len(set(row)) < 3 or not np.ptp(others, axis=0).any():
        return False
    totals = others.sum(axis=0), others.mean(axis=0)
    return any(np.abs(row - total).max() <= 0.02 * np.abs(total).max() for total in totals)


def read_fields(
    path: str, L: int | None = None, notify: Callable[[str], None] = lambda _text: None
) -> tuple[np.ndarray, list[str]]:
    """A row for each sample, and the labels that were left out. `L` settles any doubt."""

    def doubt(problem: str) -> None:
        notify(f"{path}, line {whole.lines[0]}: {problem}. It was read as fields.")

    with naming_the_line(path):
        whole = read_numbers(path, "fields file", L=L)
        summaries = _summary_rows(whole)
        whole = whole.without_rows([*summaries])
        table = _without_site_numbers(_without_named_labels(whole), doubt)
        table = _without_hidden_labels(table, L, doubt)
        if by_column := _has_sites_in_rows(table, L):
            _require_one_row_for_each_site(table)
    places = [part[1] for part in map(stem_and_number, table.names or []) if part]
    if not by_column and places != sorted(places):  # as h1, h10, h2, once sorted by name
        notify(
            f"{path}, line {table.header_line}: the header's sites are out of order, but columns "
            "are read by position. If the header is right, reorder the columns."
        )
    skipped = [f"column {name}" if name else "the index" for name, _ in table.labels]
    skipped += ["the first row"] * (len(table.lines) < len(whole.lines))
    skipped += [f"the row {label}" for label in summaries.values()]
    fields = table.values.T if by_column else table.values
    for place, end in ((0, "first"), (-1, "last")):
        if _sums_up(fields[place], np.delete(fields, place, 0)):
            notify(
                f"{path}: the {end} sample is the total or the mean of the others. It was read as "
                "a sample, so delete it if it is none."
            )
    return fields, skipped
