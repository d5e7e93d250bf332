import os
from types import SimpleNamespace

import numpy as np

from cupy.arrays import CARD, OutOfMemoryError, wrapped

memory = SimpleNamespace(OutOfMemoryError=OutOfMemoryError)
runtime = SimpleNamespace(deviceSynchronize=lambda: None)


class Device:
    def __init__(self, device=None):
        self.id = device or 0

    @property
    def pci_bus_id(self):
        return str(self.id)

    @property
    def mem_info(self):
        return CARD.capacity - CARD.used + float(os.environ.get("STAND_IN_BOAST", 0)), CARD.capacity

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass


class Graph:
    """It holds addresses alone, as a real one does."""

    def __init__(self, launches):
        self._launches = launches

    def launch(self):
        CARD.launched_on.append(get_current_stream())
        for launch in self._launches:
            launch()


class Stream:
    def __init__(self, non_blocking=False):
        self.captured = None

    def __enter__(self):
        CARD.streams.append(self)
        return self

    def __exit__(self, *_):
        CARD.streams.pop()

    def begin_capture(self):
        self.captured = []

    def end_capture(self):
        graph, self.captured = Graph(self.captured), None
        return graph

    def synchronize(self):
        assert self.captured is None


Stream.null = Stream()


def get_current_stream():
    return CARD.streams[-1] or Stream.null


def Memory(size):
    return wrapped(np.full(size, 255, np.uint8))


def MemoryPointer(mem, offset):
    return SimpleNamespace(memory=mem[offset:])
