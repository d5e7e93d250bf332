"""Which numbers of a file are bonds: a row `i j J_xy [J_z]` each."""

from __future__ import annotations

import re

import numpy as np

from slepc_mbl.model.basis import MAX_SITES
from slepc_mbl.model.bonds import Bonds, merged, problem_with
from slepc_mbl.options.grids.grid import LineError, Numbers
from slepc_mbl.options.grids.read import naming_the_line, read_numbers

_FORM = "Write a bond as i j J_xy, or as i j J_xy J_z"
_HEADER = "Name the columns i,j,Jxy,Jz in a header"
# What the name of each column may be, without case or punctuation.
_ROLES = (
    r"(site)?i|(site|i)1|from|left",
    r"(site)?j|(site|i)2|to|right",
    r"j(xy|x|perp|pm)|coupling",
    r"jzz?",
)


def _in_named_order(table: Numbers) -> Numbers | None:
    """None unless the header names the columns in words that we know."""
    plain = [re.sub(r"[\W_]", "", name).lower() for name in table.names or []]
    if plain.count("j") == 2:
        plain[max(c for c, name in enumerate(plain) if name == "j")] = "jxy"  # as in i, j, J
    found = [[c for c, name in enumerate(plain) if re.fullmatch(role, name)] for role in _ROLES]
    if [len(columns) for columns in found] not in ([1, 1, 1, 0], [1, 1, 1, 1]):
        return None
    order = [column for columns in found for column in columns]
    for column, name in enumerate(table.names or []):
        if column not in order and plain[column] not in ("bond", "id", "index", "n", "k"):
            raise LineError(table.header_line, f"the column {name!r} is none of ours. {_FORM}")
    return table._replace(values=table.values[:, order])


def _refuse_hidden_labels(table: Numbers) -> None:
    """pandas and R put numbers before a table, which could pass for sites."""
    (rows, width), whole = table.values.shape, table.as_integers
    first_row_counts = whole[0].all() and np.array_equal(table.values[0], np.arange(width))
    if first_row_counts and rows > 1 and not whole[1:, 2].any():
        raise LineError(
            table.lines[0],
            f"this row could be a bond or a header. {_HEADER}, in place of it if it is no bond",
        )
    counted = any(np.array_equal(table.values[:, 0], first + np.arange(rows)) for first in (0, 1))
    third = table.values[:, min(2, width - 1)]
    like_sites = not (third % 1).any() and third.min() >= 0 and len(set(third)) > max(2, rows / 3)
    if width == 4 and counted and like_sites:
        raise LineError(
            table.lines[0],
            f"the first column could be sites or an index. Remove it if it is an index. {_HEADER}",
        )


def _first_site_and_length(table: Numbers, L: int | None) -> tuple[int, int]:
    sites = table.values[:, :2]
    first, highest = 0 if (sites == 0).any() else 1, int(min(sites.max(), MAX_SITES))
    if L is not None and first == 1 and highest < L and sites.min() > 0:
        raise LineError(
            0,
            f"it names neither site 0 nor site {L}, so its sites could count from 0 or from 1. If "
            f"{L} sites are right, name the one without bonds in a bond of strength 0",
        )
    return first, L or min(max(highest + 1 - first, 2), MAX_SITES)


def read_bonds(path: str, delta: float, L: int | None) -> tuple[Bonds, int, int]:
    """The bonds, the number of sites, and the number of the first site in the file."""
    table = read_numbers(path, "bonds file")
    with naming_the_line(path):
        if (named := _in_named_order(table)) is None:
            if table.values.shape[1] not in (3, 4):
                raise LineError(table.lines[0], f"it has {table.values.shape[1]} numbers. {_FORM}")
            if not table.names:
                _refuse_hidden_labels(table)
        table = named or table
        first, L = _first_site_and_length(table, L)
        rows = table.values.tolist()
        for position, (line, row) in enumerate(zip(table.lines, rows, strict=True), 1):
            if problem := problem_with(row, L, first):
                raise LineError(line, problem if line else f"in bond {position}, {problem}")
    return merged(([i - first, j - first, *rest] for i, j, *rest in rows), delta), L, first
