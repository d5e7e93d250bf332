"""Find and call users' functions, and say where one fails. Only a run does so, never a reader."""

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
from types import ModuleType
from typing import Any

import numpy as np

from slepc_mbl.errors import InputError, first_line
from slepc_mbl.model.built_in import BUILT_IN, XXZ
from slepc_mbl.model.circuit import Circuit
from slepc_mbl.model.terms import Model

_NOT_THE_USERS = (
    str(Path(__file__).parents[1]),
    "<frozen",
    pkgutil.__file__,
    importlib.__path__[0],
)
_folders: list[Path] = []  # of the users' files so far


def options_of(name: str) -> list[str]:
    """The options that a model heeds, besides L and h."""
    return inspect.getfullargspec(BUILT_IN[name]).kwonlyargs if name in BUILT_IN else []


def where(error: BaseException) -> str:
    """The last line of the user's own file that led to the error."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith(_NOT_THE_USERS)]
    if isinstance(error, SyntaxError):
        return f" in {error.filename}, line {error.lineno}"
    if not theirs:
        return ""
    last = [frame for frame in theirs if frame.filename == theirs[0].filename][-1]
    return f" in {last.filename}, line {last.lineno}" + f" ({last.line})" * bool(last.line)


def cause_of(error: BaseException) -> str:
    return (str(error) if isinstance(error, InputError) else first_line(error)).rstrip(".")


@cache
def _run_file(path: Path) -> ModuleType:
    """As when Python runs the file, it imports its own neighbours, and not another file's."""
    others = set(_folders) - {path.parent}
    for name, module in [*sys.modules.items()] if others else ():
        if Path(vars(module).get("__file__") or "").parent in others and name != "__main__":
            del sys.modules[name]
    _folders.append(path.parent)
    sys.path.insert(0, str(path.parent))
    spec = importlib.util.spec_from_file_location(f"slepc_mbl_users_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def load_function(option: str, name: str, ours: tuple[str, ...]) -> Callable[..., Any]:
    """`name` is file.py:function or module.function. `ours` are the option's other values."""
    path, _, function = name.rpartition(":")
    try:
        if path.endswith(".py"):
            found = getattr(_run_file(Path(os.path.expanduser(path)).resolve()), function)
        else:
            found = pkgutil.resolve_name(name)
        if not callable(found):
            raise TypeError("that is no function")
    except (Exception, SystemExit) as error:
        mend = f"Use {', '.join(ours)}, file.py:function or module.function."
        raise InputError(
            f"{option} {name} can't be loaded{where(error)}: {cause_of(error)}. "
            + ("Mend that line." if where(error) else mend)
        ) from None
    return found


def call_model(
    name: str, L: int, h: float, random: np.random.Generator, options: Mapping[str, Any]
) -> Model | Circuit:
    function = BUILT_IN.get(name) or load_function("-mbl_model", name, (XXZ, *BUILT_IN))
    failed = f"-mbl_model {name} fails at L = {L}, h = {h:g}"
    try:
        given = function(L, h, random, **{option: options[option] for option in options_of(name)})
        if not isinstance(given, Model | Circuit):
            return Model(L, list(given) if isinstance(given, Iterable) else given)
        if given.L != L:
            raise InputError(f"It returns a {type(given).__name__} of {given.L} sites. Give it L.")
        if given.names_sector:
            raise InputError("It names a sector. Set -mbl_sz, -mbl_parity or -mbl_sector instead.")
        return given
    except InputError as error:
        raise InputError(f"{failed}{where(error)}: {error}") from None
    except (Exception, SystemExit) as error:
        mend = "" if where(error) else " It must be a function of (L, h, random)."
        raise InputError(f"{failed}{where(error)}: {cause_of(error)}.{mend}") from None
