"""The failures that users are told about, each with its cause and its mend."""


class InputError(ValueError):
    """A request that can't be run as given."""


class ConvergenceError(RuntimeError):
    """A sample whose eigenpairs were not found, or failed their checks. Raised on all its ranks."""


class StorageError(OSError):
    """A results file that could not be written to."""


def root_cause(error: BaseException) -> BaseException:
    """Newer petsc4py and slepc4py wrap an error in their own, or in a SystemError."""
    while error.__cause__ and (isinstance(error, SystemError) or hasattr(error, "ierr")):
        error = error.__cause__
    return error
