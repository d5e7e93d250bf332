"""The failures that users are told about, each with its cause and its mend."""


class InputError(ValueError):
    """A request that can't be run as given."""


class ConvergenceError(RuntimeError):
    """A sample whose eigenpairs were not found, or failed their checks. Raised on all its ranks."""


class StorageError(OSError):
    """A results file that could not be written to."""
