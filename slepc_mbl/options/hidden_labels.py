"""Numbers in a fields file that may be labels: an index, a count, a seed or a row of sites.

No header vouches for them, so only their look can tell. The rules lean towards doubt, which costs
the user one option, since the other error costs a whole run at the wrong length.
"""

from __future__ import annotations

import numpy as np

_OUTLIER = 20  # times the largest field; a seed usually stands out by far more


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
