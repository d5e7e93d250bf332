"""One BLAS thread a rank, unless the user says otherwise: ranks already fill the cores."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
_loaded_libraries = cache(ThreadpoolController)


def _user_has_chosen() -> bool:
    return any(os.environ.get(name) for name in _VARIABLES)


def preset_one_blas_thread() -> None:
    """Call before NumPy loads, so that the thread pools never start."""
    if not _user_has_chosen():
        os.environ.update(dict.fromkeys(_VARIABLES, "1"))


def one_blas_thread() -> AbstractContextManager[object]:
    return nullcontext() if _user_has_chosen() else _loaded_libraries().limit(limits=1)
