"""The failures that users are told about, each with its cause and its mend."""

import errno
import re
from dataclasses import dataclass


class InputError(ValueError):
    """A request that can't be run as given."""


class ObservableError(InputError):
    """A user's function that has failed on some states. Raised on all their ranks."""


class ConvergenceError(RuntimeError):
    """A sample's results were not found, or failed their checks. All its ranks raise this.

    Example:
        >>> from slepc_mbl import Chain, solve
        >>> try:
        ...     solve(Chain([5e6, -1e6, 2e6, 3e6]), nev=2, tol=1e-15)
        ... except ConvergenceError as error:
        ...     print("raise -eps_tol" in str(error))
        True
    """


class DeviceMemoryError(MemoryError):
    """A GPU that has run out of memory. It may be raised on one rank alone."""


class Stopped(Exception):
    """A sample that was left, since the run is to stop. Raised on all its ranks."""


class StorageError(OSError):
    """A results file that could not be written to."""


def first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".strip().splitlines()[0]


def lost_output(error: BaseException) -> str | None:
    """The message, if the error is that of printing to a closed pipe or a full disk."""
    if isinstance(error, BrokenPipeError):
        return "The program that read our output has closed it."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"Our output can't be written: {error.strerror}. Send it to a disk with room."
    return None


def _missing_driver(error: BaseException) -> str | None:
    if not (library := re.search(r"lib(cuda|nvidia-ml)\.so[.\d]*(?=: cannot open)", str(error))):
        return None
    return (
        f"This PETSc was built with CUDA, so it loads only on a node with the NVIDIA driver, and "
        f"this node lacks {library[0]}. Run on a GPU node. For CPU runs and dry runs here, make a "
        "second environment with `SLEPC_MBL_VENV=$PWD/.venv-cpu run/setup --build`."
    )


def _numpy_mismatch(error: BaseException) -> str | None:
    if not re.search(r"numpy\.\w+ size changed|multiarray failed to import|_ARRAY_API", str(error)):
        return None
    from numpy import __version__ as version

    wanted = "numpy>=2" if version.startswith("1.") else "numpy<2"
    return (
        f"A library such as petsc4py was built for another NumPy than {version}, which is "
        f'installed. Run `pip install "{wanted}"`, or rebuild that library.'
    )


def import_trouble(error: BaseException) -> str | None:
    """The message, if the error is a known failure to import PETSc or another library."""
    return _missing_driver(error) or _numpy_mismatch(error)


def root_cause(error: BaseException) -> BaseException:
    """Newer petsc4py and slepc4py wrap an error in their own, or in a SystemError."""
    while error.__cause__ and (isinstance(error, SystemError) or hasattr(error, "ierr")):
        error = error.__cause__
    return error


@dataclass
class StopRequest:
    """A stop that waits for the long samples' checkpoints."""

    patient: bool = False  # samples are long now, so SIGTERM only asks for the stop
    asked: bool = False
    error: str = ""  # that asked for it, unless a signal did
