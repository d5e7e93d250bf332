"""What is asked of a solver for one sample, and how it may go about it."""

from __future__ import annotations

from dataclasses import dataclass

# A filter needs three blocks. The Chebyshev recurrence keeps two while its checks use two more.
WORK_BLOCKS = {"sinvert": 3, "chebyshev": 4}


@dataclass(frozen=True)
class Request:
    nev: int = 50
    epsilon: float = 0.5
    target: float | None = None  # an absolute energy, in place of epsilon
    tol: float = 1e-9
    solver: str = "sinvert"
    mat_type: str = "shell"
    device: str = "cpu"
    basis_memory: str = "device"
    factorizes: bool = False  # the user's preconditioner is a direct solver
    observables: tuple[str, ...] = ()
