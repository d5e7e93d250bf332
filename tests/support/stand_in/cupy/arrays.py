import os
import threading
import weakref
from types import SimpleNamespace

import numpy as np


class OutOfMemoryError(MemoryError):
    pass


class Card:
    def __init__(self):
        self.capacity = float(os.environ.get("STAND_IN_BYTES", 16e9))
        self.used = self.peak = self.launches = 0
        self.fetched = []  # the shape and the bytes of each copy to the host
        self.launched_on = []  # the stream of each graph
        self._held, self._thread = set(), threading.local()

    @property
    def streams(self):
        """This thread's, with the current one last."""
        return vars(self._thread).setdefault("streams", [None])

    @property
    def captured(self):
        return getattr(self.streams[-1], "captured", None)

    def hold(self, array):
        while isinstance(array.base, np.ndarray):
            array = array.base
        if id(array) not in self._held:
            assert self.captured is None, "a graph can't capture an allocation"
            if self.used + array.nbytes > self.capacity:
                raise OutOfMemoryError
            self._held.add(id(array))
            self.used += array.nbytes
            self.peak = max(self.peak, self.used)
            weakref.finalize(array, self._free, id(array), array.nbytes)

    def _free(self, key, size):
        self._held.remove(key)
        self.used -= size


CARD = Card()


def wrapped(result):
    if isinstance(result, tuple):
        return tuple(map(wrapped, result))
    if not isinstance(result, np.ndarray | np.generic):
        return result
    array = object.__new__(ndarray)
    array.values = np.asarray(result)
    CARD.hold(array.values)
    return array


def unwrapped(value, is_index=False):
    if isinstance(value, tuple | list):
        return type(value)(unwrapped(each, is_index) for each in value)
    if isinstance(value, np.ndarray) and not is_index:
        raise TypeError("a NumPy array was mixed with one on the device")
    return value.values if isinstance(value, ndarray) else value


def on_device(function):
    def call(*arguments, **keywords):
        assert CARD.captured is None, "only our own kernels are meant to be captured"
        with np.errstate(all="ignore"):
            return wrapped(function(*unwrapped(arguments), **keywords))

    return call


class ndarray:
    __array_ufunc__ = None

    def __init__(self, shape, dtype, memptr):
        self.values = memptr.memory.values.view(dtype).reshape(shape)

    def __array__(self, *_, **__):
        raise TypeError("an array on the device can't become a NumPy array unasked")

    def get(self):
        CARD.fetched.append((self.shape, self.values.nbytes))
        return self.values.copy()

    def __getitem__(self, index):
        return wrapped(self.values[unwrapped(index, is_index=True)])

    def __setitem__(self, index, value):
        self.values[unwrapped(index, is_index=True)] = unwrapped(value)

    def __len__(self):
        return len(self.values)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __bool__(self):
        raise TypeError("only to_host may read from the device")

    @property
    def data(self):
        return SimpleNamespace(ptr=self.values.ctypes.data)

    @property
    def device(self):
        from cupy.cuda import Device

        return Device(0)


for name in ("T", "dtype", "imag", "itemsize", "ndim", "real", "shape", "size"):
    setattr(ndarray, name, property(lambda self, name=name: wrapped(getattr(self.values, name))))
_OPERATORS = "add sub mul truediv matmul pow and rshift"
for name in (
    *"astype conj copy fill reshape sum swapaxes take transpose view".split(),  # noqa: SIM905
    *(f"__{side}{each}__" for each in _OPERATORS.split() for side in ("", "r")),
    *(f"__{each}__" for each in ("iadd", "isub", "imul", "itruediv", "neg", "eq", "gt", "lt")),
):
    setattr(ndarray, name, on_device(getattr(np.ndarray, name)))
