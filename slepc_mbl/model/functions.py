"""Find and call the function that `-mbl_model` names. Only a run does so, and never a reader."""

from __future__ import annotations

import importlib.util
import inspect
import os
import pkgutil
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from slepc_mbl.errors import InputError, first_line
from slepc_mbl.model.built_in import BUILT_IN, XXZ
from slepc_mbl.model.terms import Model

_NOT_THE_USERS = (str(Path(__file__).parents[1]), "<", pkgutil.__file__, importlib.__path__[0])


def options_of(name: str) -> list[str]:
    """Those that a model heeds, besides L and h."""
    return inspect.getfullargspec(BUILT_IN[name]).kwonlyargs if name in BUILT_IN else []


def _where(error: BaseException) -> str:
    """The last line of the user's own file that led to the error."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith(_NOT_THE_USERS)]
    if isinstance(error, SyntaxError):
        return f" in {error.filename}, line {error.lineno}"
    if not theirs:
        return ""
    last = [frame for frame in theirs if frame.filename == theirs[0].filename][-1]
    return f" in {last.filename}, line {last.lineno} ({last.line})"


def _from_file(path: Path, function: str) -> Any:
    """As when Python runs the file, it can import its neighbours."""
    spec = importlib.util.spec_from_file_location(f"slepc_mbl_model_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))
    spec.loader.exec_module(module)
    return getattr(module, function)


@cache
def _function(name: str) -> Callable[..., Any]:
    if name in BUILT_IN:
        return BUILT_IN[name]
    path, _, function = name.rpartition(":")
    try:
        if path.endswith(".py"):
            found = _from_file(Path(os.path.expanduser(path)).absolute(), function)
        else:
            found = pkgutil.resolve_name(name)
        if not callable(found):
            raise TypeError("that is no function")
    except (Exception, SystemExit) as error:
        mend = f"Use {', '.join([XXZ, *BUILT_IN])}, file.py:function or module.function."
        raise InputError(
            f"-mbl_model {name} can't be loaded{_where(error)}: {first_line(error).rstrip('.')}. "
            + ("Mend that line." if _where(error) else mend)
        ) from None
    return found


def call_model(
    name: str, L: int, h: float, random: np.random.Generator, options: Mapping[str, Any]
) -> Model:
    function, failed = _function(name), f"-mbl_model {name} fails at L = {L}, h = {h:g}"
    try:
        terms = function(L, h, random, **{option: options[option] for option in options_of(name)})
        return Model(L, list(terms) if isinstance(terms, Iterable) else terms)
    except InputError as error:
        raise InputError(f"{failed}: {error}") from None
    except (Exception, SystemExit) as error:
        mend = "" if _where(error) else " It must be a function of (L, h, random)."
        cause = first_line(error).rstrip(".")
        raise InputError(f"{failed}{_where(error)}: {cause}.{mend}") from None
