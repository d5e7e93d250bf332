"""Which numbers of a file are bonds. Every column is understood, or the file is refused."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from slepc_mbl.model.basis import MAX_SITES
from slepc_mbl.model.bonds import Bonds, merged, problem_with
from slepc_mbl.options.grids.grid import INDEX_NAME, LineError, Numbers
from slepc_mbl.options.grids.read import naming_the_line, read_numbers

_FORM = (
    " Write each bond as a row i j J_xy or i j J_xy J_z, for J_xy (SxSx + SySy) + J_z SzSz. A "
    "header i,j,Jxy,Jz leaves no doubt, and a column of labels is called `name`."
)
_ROLES = {  # by a column's name, without case or ornament
    "i": r"(site|node)?_?i|(site|node|i|s)1|from|left|source|u",
    "j": r"(site|node)?_?j|(site|node|i|s)2|to|right|target|v",
    "xy": r"j(xy|xx?|perp|pm|ij)|coupling|weight|strength",
    "z": r"jzz?",
    "delta": r"delta|δ",
    "label": r"bond|id|n|k|name|label",
}
_COMPLETE = ("i j xy", "i j xy z", "delta i j xy", "i j z")
_UNIT = re.compile(r"\s*[(\[][^)\]]*[)\]]")
_OTHER_PROGRAMS = re.compile(r"N(Exchange|Ising|Hund|InterAll|Coulomb\w+|Pair\w+|Transfer)\b", re.I)


def _roles(names: list[str]) -> list[str]:
    """Empty for a name that we don't know."""
    plain = [re.sub(r"[\s_{}$\\.:]", "", _UNIT.sub("", name)) for name in names]
    sites = [column for column, name in enumerate(plain) if name.lower() == "j"]
    if len(sites) == 2 or any(re.fullmatch(_ROLES["j"], n) for n in set(plain) - {"j"}):
        for column in sorted(sites, key=lambda c: plain[c] == "J")[-1:]:  # as in i, j, J
            plain[column] = "jxy"
    known = ((r for r in _ROLES if re.fullmatch(_ROLES[r], name, re.I)) for name in plain)
    return [next(each, "") for each in known]


def _is_header(names: list[str]) -> bool:
    """Rather than a comment that happens to have as many words."""
    roles = set(_roles(names))
    return bool(roles & {"xy", "z", "delta"}) or roles >= {"i", "j"}


def _named_columns(table: Numbers, names: list[str]) -> np.ndarray:
    roles = _roles(names)
    if "" in roles:
        raise LineError(table.header_line, f"the column {names[roles.index('')]!r} is none of ours")
    if " ".join(sorted(role for role in roles if role != "label")) not in _COMPLETE:
        raise LineError(
            table.header_line, "it doesn't name two sites and their couplings, once each"
        )
    if len(set(_UNIT.findall(" ".join(names)))) > 1:
        raise LineError(table.header_line, "the columns' units differ")
    columns = dict(zip(roles, table.values.T, strict=True))
    flip = columns.setdefault("xy", 0 * columns["i"])
    if "delta" in columns:
        columns["z"] = flip * columns["delta"]
    return np.column_stack([columns[role] for role in ("i", "j", "xy", "z") if role in columns])


def _refuse_other_orders(table: Numbers) -> None:
    """Without a header, where the text above or the numbers themselves speak against our order."""
    values, whole, line = table.values, table.as_integers, table.lines[0]
    rows, width = values.shape
    if width not in (3, 4):
        raise LineError(line, f"it has {width} numbers")
    for number, text in enumerate(table.above, 1):
        words = re.findall(r'[^\s,;#"]+', text)
        roles = [role for role in _roles(words) if role not in ("", "label")]
        if len(roles) > 2 and roles != ["i", "j", "xy", "z"][:width]:
            raise LineError(number, "this seems to name the columns, but not one by one")
    numbered = rows > 1 and whole[0].all() and values[0].tolist() == [*range(width)]
    if numbered and not whole[1:, 2].any():
        raise LineError(line, "this row could be a bond or a header")
    like_sites = [not (c % 1).any() and c.min() >= 0 and len(set(c)) > 2 for c in values.T]
    counted = values[0, 0] in (0, 1) and np.all(np.diff(values[:, 0]) == 1)
    if width == 4 and counted and like_sites[2] and len(set(values[:, 2])) > rows / 3:
        raise LineError(line, "the first column could be sites or an index")
    written_apart = whole[:, -2:].all() and not whole[:, 0].all()
    if written_apart or (like_sites[-1] and not np.ptp(values[:, 0])):
        raise LineError(line, "the first column could be sites or couplings")


def _columns(table: Numbers) -> np.ndarray:
    for number, text in enumerate(table.above, 1):
        if _OTHER_PROGRAMS.match(text.strip()):
            raise LineError(number, "this is a list for HPhi or mVMC, whose factors are not ours")
    for name, cells in table.labels:
        if not INDEX_NAME.fullmatch(name) and _roles([name]) != ["label"]:
            raise LineError(table.lines[0], f"the column with {cells[0]!r} is none of ours")
    if table.names:
        return _named_columns(table, table.names)
    _refuse_other_orders(table)
    return table.values


def _first_site_and_length(sites: np.ndarray, L: int | None) -> tuple[int, int]:
    first, highest = 0 if (sites == 0).any() else 1, int(min(sites.max(), MAX_SITES))
    if L is not None and first == 1 and highest < L and sites.min() > 0:
        raise LineError(
            0,
            f"it names neither site 0 nor site {L}, so its sites could count from 0 or from 1. If "
            f"{L} sites are right, name the one without bonds in a bond of strength 0",
        )
    return first, L or min(max(highest + 1 - first, 2), MAX_SITES)


def read_bonds(
    path: str, delta: float, L: int | None, notify: Callable[[str], None] = lambda _text: None
) -> tuple[Bonds, int, int]:
    """The bonds, the number of sites, and the number of the first site in the file."""
    with naming_the_line(path, _FORM):
        table = read_numbers(path, "bonds file", _is_header)
        values = _columns(table)
        first, L = _first_site_and_length(values[:, :2], L)
        rows = values.tolist()
        for position, (line, row) in enumerate(zip(table.lines, rows, strict=True), 1):
            if problem := problem_with(row, L, first):
                raise LineError(line, problem if line else f"in bond {position}, {problem}")
    if repeated := sum(count > 1 for count in Counter(frozenset(row[:2]) for row in rows).values()):
        notify(
            f"{path} lists {repeated} pair(s) of sites more than once, or in both directions, and "
            "their couplings add up. If that doubles J unasked, keep one row for each pair."
        )
    return merged(([i - first, j - first, *rest] for i, j, *rest in rows), delta), L, first
