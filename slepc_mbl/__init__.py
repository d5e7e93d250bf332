"""Mid-spectrum eigenpairs and quenches of disordered spin chains and circuits.

Importing this package starts neither PETSc nor MPI; the names that need them load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from slepc_mbl.errors import import_trouble as _import_trouble

if TYPE_CHECKING:
    from slepc_mbl.analysis.table import averages
    from slepc_mbl.any_matrix import eigsh
    from slepc_mbl.api import evolve, hamiltonian, solve
    from slepc_mbl.errors import ConvergenceError
    from slepc_mbl.model.chain import Chain
    from slepc_mbl.model.circuit import Circuit
    from slepc_mbl.model.terms import Model
    from slepc_mbl.plugin.rownorm import RowNormPC
    from slepc_mbl.storage.reader import load

__version__ = "0.1.0"
__all__ = [
    "Chain",
    "Circuit",
    "ConvergenceError",
    "Model",
    "RowNormPC",
    "averages",
    "eigsh",
    "evolve",
    "hamiltonian",
    "load",
    "solve",
]

_HOMES = {
    "Chain": "model.chain",
    "Circuit": "model.circuit",
    "ConvergenceError": "errors",
    "Model": "model.terms",
    "RowNormPC": "plugin.rownorm",
    "averages": "analysis.table",
    "eigsh": "any_matrix",
    "evolve": "api",
    "hamiltonian": "api",
    "load": "storage.reader",
    "solve": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    except (ImportError, ValueError) as error:
        if message := _import_trouble(error):
            raise ImportError(message) from error
        raise
