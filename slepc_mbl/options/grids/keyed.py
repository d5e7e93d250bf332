"""JSON objects, in the layouts of pandas' to_json and of a dictionary around one list."""

from __future__ import annotations

import json
import re
from typing import Any

from slepc_mbl.options.grids.grid import Grid, LineError, Row

_OBJECT = re.compile(r'\s*\[?\s*\{\s*"[^"]*"\s*:')
_USUAL_KEYS = ("data", "fields", "h", "bonds", "couplings")


def opens_an_object(text: str) -> bool:
    return _OBJECT.match(text) is not None


def _row(values: Any) -> Row:
    cells = values if isinstance(values, list) else [values]
    return Row(0, [cell if isinstance(cell, str) else json.dumps(cell) for cell in cells])


def _only_list(record: dict[str, Any]) -> str | None:
    keys = [key for key, value in record.items() if isinstance(value, list)]
    usual = [key for key in keys if key.lower() in _USUAL_KEYS]
    return next((some[0] for some in (keys, usual) if len(some) == 1), None)


def _require_same_keys(records: list[dict[str, Any]]) -> None:
    if any(record.keys() != records[0].keys() for record in records):
        raise LineError(0, "its entries differ in their keys. Give them all the same ones")


def _from_list(items: list[Any]) -> Grid:
    if items and all(isinstance(item, dict) for item in items):
        _require_same_keys(items)
        if key := _only_list(items[0]):
            return Grid([_row(item[key]) for item in items])
        names = list(items[0])
        return Grid([_row([item[name] for name in names]) for item in items], Row(0, names))
    if any(isinstance(item, list) for item in items):
        return Grid([_row(item) for item in items])
    return Grid([_row(items)], is_list=True)


def _from_object(record: dict[str, Any]) -> Grid:
    values = list(record.values())
    if key := _only_list(record):
        grid = _from_list(record[key])
        return grid._replace(header=_row(record["columns"])) if "columns" in record else grid
    if all(isinstance(value, dict) for value in values):
        _require_same_keys(values)
        rows = [_row([label, *(column[label] for column in values)]) for label in values[0]]
        return Grid(rows, Row(0, ["", *record]), either_way=True)
    if all(isinstance(value, list) and len(value) == len(values[0]) for value in values):
        rows = [_row(list(cells)) for cells in zip(*values, strict=True)]
        return Grid(rows, Row(0, list(record)), either_way=True)
    if any(isinstance(value, list | dict) for value in values):
        raise LineError(0, f"any of {', '.join(record)} could be meant. Save that list alone")
    return _from_list([record])


def parse_keyed(text: str) -> Grid:
    """Several objects in a row, as in JSON Lines, are a list of them."""
    decoder, items, place = json.JSONDecoder(), [], 0
    try:
        while rest := re.compile(r"\S").search(text, place):
            item, place = decoder.raw_decode(text, rest.start())
            items.append(item)
    except json.JSONDecodeError as error:
        raise LineError(error.lineno, f"this is not JSON ({error.msg}). Mend it") from None
    content = items[0] if len(items) == 1 else items
    return _from_object(content) if isinstance(content, dict) else _from_list(content)
