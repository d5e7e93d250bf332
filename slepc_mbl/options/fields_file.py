"""Which numbers of a file are fields: a sample a row, or a single column for one sample.

Where no header vouches for a column, only its look can tell whether it is a label. The rules lean
towards doubt, which costs the user one option, since the other error costs a whole run.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from slepc_mbl.options.grids.grid import LineError, Numbers, numbered_alike, stem_and_number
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


def _evenly_spaced(values: np.ndarray) -> np.ndarray:
    """Along the last axis, as the fields of a tilted chain are."""
    return np.all(np.abs(np.diff(values, 2)) <= 1e-9 * np.abs(values).max(), axis=-1)


def _counts_up(values: np.ndarray) -> bool:
    in_steps = len(values) > 1 and np.all(np.diff(values) == 1) and values[0] % 1 == 0
    return bool(in_steps and (values[0] in (0, 1) or len(values) > 3))


def _look(values: np.ndarray, as_integers: np.ndarray, column: int, rest: slice) -> str | None:
    """What the column looks like beside the `rest`, if not like fields."""
    own, others = values[:, column], values[:, rest]
    fractional = others % 1 != 0
    if np.any(own % 1 != 0) or np.any(own < 0):
        shared = len(own) > 2 and np.ptp(own) == 0 and np.ptp(others, axis=0).all()
        return "a parameter of all samples" if shared and fractional.any() else None
    if _counts_up(own) and (len(own) > 2 or fractional.any() or as_integers[:, column].all()):
        return "an index"
    stands_out = own.min() > np.abs(others).max()
    counts = np.all(own == others.shape[1]) and others.shape[1] > 2
    if counts and (fractional.any() or stands_out) and not _evenly_spaced(values).all():
        return "a count of the fields"
    if others.shape[1] + len(own) < 4:
        return None
    written_apart = as_integers[:, column].all() and not as_integers[:, rest].all(axis=0).any()
    whole_apart = len(own) > 1 and own.any() and fractional.any(axis=0).all()
    huge = others.any() and own.max() > _OUTLIER * np.abs(others).max()
    return "an index or a seed" if written_apart or whole_apart or huge else None


def doubtful_columns(values: np.ndarray, as_integers: np.ndarray) -> dict[int, str]:
    """Those at either end that look like labels, outermost first, with what they look like."""
    rows, width = values.shape
    doubts: dict[int, str] = {}
    for count in range(min(3, width - 1), 0, -1):
        if count == 1 or rows > 1 or width - count > 2:
            looks = [_look(values, as_integers, c, slice(count, None)) for c in range(count)]
            if all(looks):
                doubts = {column: look for column, look in enumerate(looks) if look}
                break
    rest = slice(len(doubts), width - 1)
    if rest.stop > rest.start and (look := _look(values, as_integers, width - 1, rest)):
        # People who type a few fields by hand often end on a whole number.
        huge = values[:, -1].max() > _OUTLIER * np.abs(values[:, rest]).max()
        enough = rows > 2 or (width > 3 and (rows > 1 or huge))
        if enough and (huge or (values[:, rest] % 1 != 0).any(axis=0).all()):
            doubts[width - 1] = look
    return doubts


def first_row_numbers_sites(values: np.ndarray, as_integers: np.ndarray) -> bool | None:
    """None if it might, or might be a tilted chain."""
    first, others = values[0], values[1:]
    if not len(others) or first[0] not in (0, 1) or not _counts_up(first):
        return False
    if as_integers[0].all():
        return None if as_integers[1:].any() else True
    like_the_others = len(first) < 3 or _evenly_spaced(others).any() or not (others % 1).any()
    return False if like_the_others else None


class Fields(NamedTuple):
    values: np.ndarray  # (samples, sites)
    skipped: list[str]  # the labels that were left out


def _name_sites(names: list[str]) -> bool:
    first = stem_and_number(names[0])
    return numbered_alike(names) and bool(first and _FIELD_STEM.fullmatch(first[0]))


def _without_named_labels(table: Numbers) -> Numbers:
    """A header that doesn't name the sites alike may be a mere title, and is then forgotten."""
    names = table.names or []
    parts = [stem_and_number(name) for name in names]
    stems = Counter(part[0] for part in parts if part)
    stem, count = stems.most_common(1)[0] if stems else ("", 0)
    if count > 1:
        others = [c for c, part in enumerate(parts) if not part or part[0] != stem]
    else:
        others = [c for c, name in enumerate(names) if _LABEL_NAME.fullmatch(name)]
        by_site = others == [0] and names[0].lower() == "site"
        if (len(names) - len(others) != 1 and not by_site) or (table.values[:, others] % 1).any():
            return table._replace(names=None)
    for column in others:
        if not _LABEL_NAME.fullmatch(names[column]):
            if 2 * count <= len(names) and not _FIELD_STEM.fullmatch(stem):
                return table._replace(names=None)
            raise LineError(
                table.header_line,
                f"the column {names[column]!r} is not named like the sites, so it may be a label. "
                "Remove it if it is one, and otherwise name it like them",
            )
    return table.without_columns(others)


def _without_site_numbers(table: Numbers) -> Numbers:
    verdict = not table.names and first_row_numbers_sites(table.values, table.as_integers)
    if verdict is None:
        raise LineError(
            table.lines[0],
            "this row counts up, so it could be the sites' numbers or a sample. Name the sites "
            "h1, h2 and so on in a header, in place of it if it is no sample",
        )
    return table.without_first_row() if verdict else table


def _without_hidden_labels(table: Numbers, L: int | None) -> Numbers:
    rows, width = table.values.shape
    if table.is_list or (table.names and width > 1) or (table.names and not table.labels):
        return table
    if width == 1:
        doubt = doubtful_columns(table.values.T, table.as_integers.T).get(0)
        if doubt is None or rows == L:
            return table
        if rows - 1 == L:
            return table.without_first_row()
        problem = f"the first value could be a field, a header or {doubt}. {_SETTLE}"
        raise LineError(table.lines[0], problem)
    doubts = doubtful_columns(table.values, table.as_integers)
    if not doubts:
        return table
    sites_in_rows = rows == L and doubts.get(0) == "an index" and width > len(doubts) + 1
    if not sites_in_rows or rows == 2:
        if width == L:
            return table
        if width - len(doubts) == L or (width - len(doubts) == 1 and rows == L):
            return table.without_columns(list(doubts))
    column, doubt = next(iter(doubts.items()))
    mend = _SETTLE if L is None else "Give each sample a row, under a header such as seed,h1,h2"
    where = "first" if column == 0 else "last"
    raise LineError(table.lines[0], f"the {where} column could be fields or {doubt}. {mend}")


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


def _names_sites_out_of_order(names: list[str]) -> bool:
    """As h1, h10, h11, h2 do, once a tool has sorted the columns by name."""
    places = [part[1] for part in map(stem_and_number, names) if part]
    return places != sorted(places)


def read_fields(
    path: str, L: int | None = None, notify: Callable[[str], None] = lambda _text: None
) -> Fields:
    """A known `L` settles what would be ambiguous."""
    table = whole = read_numbers(path, "fields file", L)
    with naming_the_line(path):
        table = _without_hidden_labels(_without_site_numbers(_without_named_labels(table)), L)
        by_column = _has_sites_in_rows(table, L)
        if by_column:
            _require_one_row_for_each_site(table)
    if not by_column and _names_sites_out_of_order(table.names or []):
        notify(
            f"{path}, line {table.header_line}: the header's sites are out of order, but columns "
            "are read by position. If the header is right, reorder the columns."
        )
    skipped = [f"column {name}" if name else "the index" for name, _ in table.labels]
    skipped += ["the first row"] * (len(table.lines) < len(whole.lines))
    return Fields(table.values.T if by_column else table.values, skipped)
