"""Say now and then how far a long analysis is, also in the middle of one long step."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

Track = Callable[[str, Collection[Any]], Iterable[Any]]  # what is done, and to which items
_FIRST_SECONDS, _SECONDS = 5.0, 10.0


def untracked(_activity: str, items: Collection[Any]) -> Iterable[Any]:
    return items


@contextmanager
def tracking() -> Iterator[Track]:
    done, stage = threading.Event(), "Starting"

    def track(activity: str, items: Collection[Any]) -> Iterator[Any]:
        nonlocal stage
        for number, item in enumerate(items, 1):
            stage = f"{activity} {number:,} of {len(items):,}"
            yield item

    def report() -> None:
        wait = _FIRST_SECONDS
        with suppress(OSError):
            while not done.wait(wait):
                print(f"{stage}...", file=sys.stderr, flush=True)
                wait = _SECONDS

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield track
    finally:
        done.set()
        reporter.join()
