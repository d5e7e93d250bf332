"""The functions for users' own scripts."""

from __future__ import annotations

import warnings
from dataclasses import replace

from petsc4py import PETSc

from slepc_mbl.ensemble.pipeline import caveats, solve_sample
from slepc_mbl.machine.threads import one_blas_thread
from slepc_mbl.model.chain import Chain, count_up_spins
from slepc_mbl.options.table import parse_option, request_from
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.select import select_device, survey
from slepc_mbl.plugin.chain_operator import ChainOperator, Communicator, as_mpi
from slepc_mbl.request import SHIFT_INVERT
from slepc_mbl.sample import Sample
from slepc_mbl.solvers.planning import fewest_ranks
from slepc_mbl.solvers.sizing import Job


def _database() -> dict[str, str]:
    return {name.lower(): value or "" for name, value in PETSc.Options().getAll().items()}


def hamiltonian(chain: Chain, comm: Communicator = None) -> PETSc.Mat:
    """H in the chain's sector. Collective on `comm` (by default, all ranks).

    The options `-mbl_mat_type` and `-mbl_device` apply. The caller destroys the matrix.
    """
    options, operator = _database(), ChainOperator(chain, comm)
    request = request_from(options)
    if request.mat_type == "aij":
        return operator.assembled()
    fallback = parse_option(options, "mbl_cpu_fallback")
    device = select_device(request, fallback, operator.layout.comm, warnings.warn)
    return operator.matrix(device, Meter())


def solve(
    chain: Chain,
    nev: int = 50,
    epsilon: float = 0.5,
    solver: str = SHIFT_INVERT,
    comm: Communicator = None,
    tol: float | None = None,
) -> Sample:
    """The `nev` levels nearest E_min + epsilon (E_max − E_min), checked and measured.

    Collective on `comm` (by default, all ranks), and every rank gets the whole result. `solver` is
    "sinvert" or "chebyshev". `tol` bounds every residual, and is by default `-eps_tol`, or 1e-9.
    PETSc's options set all else, such as `-eps_target` and `-mbl_observables`. Raises
    `ConvergenceError` rather than return pairs that fail their checks.
    """
    arguments = {"eps_nev": str(nev), "mbl_epsilon": str(epsilon), "mbl_solver": solver}
    if tol is not None:
        arguments["eps_tol"] = str(tol)
    options, comm = _database() | arguments, as_mpi(comm)
    request = request_from(options)
    device = select_device(request, parse_option(options, "mbl_cpu_fallback"), comm, warnings.warn)
    request = replace(request, device=device.name)
    job = Job(chain.L, count_up_spins(chain.L, chain.sz), request)
    fewest_ranks(job, survey(comm, device), [comm.size])
    with one_blas_thread():
        sample = solve_sample(chain, request, device, comm, Meter())
    for notice in caveats(sample, request.nev):
        warnings.warn(notice, stacklevel=2)
    return sample
