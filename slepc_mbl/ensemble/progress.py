"""A bar on a terminal, and occasional plain lines in a batch log."""

from __future__ import annotations

import sys
import time
from typing import TextIO

from tqdm import tqdm

from slepc_mbl.machine.units import format_seconds

_FIRST_LINE_SECONDS, _LONGEST_SILENCE = 10.0, 300.0
_FRAME_SECONDS = 0.2
_ENOUGH_TO_JUDGE = 0.001  # before this share of the work, start-up would swamp the estimate


class Progress:
    """Samples weigh by their estimated cost, since one of L = 18 is worth hundreds of L = 12."""

    def __init__(self, samples: int, cost: float, terminal: TextIO | None) -> None:
        self._samples, self._cost = samples, cost
        self.finished, self._finished_cost = 0, 0.0
        self._started = time.monotonic()
        self._next_report = self._started + (1.0 if terminal else _FIRST_LINE_SECONDS)
        self._terminal = terminal
        self._bar: tqdm | None = None

    def finish(self, cost: float) -> None:
        self.finished += 1
        self._finished_cost += cost

    def show(self, cost_in_flight: float) -> None:
        now = time.monotonic()
        if now < self._next_report:
            return
        elapsed = now - self._started
        fraction = min((self._finished_cost + cost_in_flight) / self._cost, 0.99)
        text = f"{self.finished}/{self._samples} samples, {format_seconds(elapsed)} gone"
        if fraction > _ENOUGH_TO_JUDGE:
            text += f", about {format_seconds(elapsed * (1 - fraction) / fraction)} left"
        if self._terminal:
            if self._bar is None:
                layout = "{percentage:3.0f}% |{bar:24}| {desc}"
                self._bar = tqdm(
                    total=1.0,
                    file=self._terminal,
                    bar_format=layout,
                    leave=False,
                    ncols=80,
                    nrows=20,
                )
            self._bar.n = fraction
            self._bar.set_description_str(text)
            self._next_report = now + _FRAME_SECONDS
        else:
            print(f"{fraction:4.0%}  {text}", file=sys.stderr, flush=True)
            self._next_report = now + min(max(elapsed / 2, _FIRST_LINE_SECONDS), _LONGEST_SILENCE)

    def clear(self) -> None:
        """Make way for other output."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
            self._next_report = time.monotonic() + _FRAME_SECONDS  # it may go through a launcher
