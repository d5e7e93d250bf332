"""The functions for users' own scripts."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from slepc_mbl.backends.cpu import Backend
from slepc_mbl.backends.select import select_backend, survey
from slepc_mbl.errors import InputError
from slepc_mbl.machine.process import one_blas_thread
from slepc_mbl.machine.ranks import agreed
from slepc_mbl.model.initial import (
    NEEL,
    checked_times,
    product_state,
    refuse_other_sector,
    unit_vector,
)
from slepc_mbl.model.terms import Spins
from slepc_mbl.operators.spins import operator_of
from slepc_mbl.options import unheeded
from slepc_mbl.options.table import OPTIONS, parse_option, request_from
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.plugin.library import Communicator, all_options, as_mpi, unused_options
from slepc_mbl.plugin.matrices import aij_matrix, shell_matrix
from slepc_mbl.plugin.vectors import vecs_on
from slepc_mbl.request import BLOCK, DEFAULT_TOL, SHIFT_INVERT, Request
from slepc_mbl.sample import Quench, Sample
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.tasks.eigenpairs import EigenpairTask
from slepc_mbl.tasks.quench import QuenchTask


def _given(**arguments: object) -> dict[str, object]:
    return {name: value for name, value in arguments.items() if value is not None}


def _warn(notices: Iterable[str]) -> None:
    """Call it last: where warnings are errors on some ranks only, the others must not wait."""
    for notice in notices:
        warnings.warn(notice, stacklevel=3)


def _agreed_request(
    function: str,
    chain: Spins,
    arguments: Mapping[str, object],
    comm: MPI.Intracomm,
    vectors: bool = False,
    options: Mapping[str, str] | None = None,
) -> tuple[Request, Backend, list[str]]:
    """Collective. `arguments` go by the names of the options that they beat."""
    options = all_options() if options is None else options

    def prepare() -> tuple[tuple[Request, bool], dict[str, object]]:
        if not isinstance(chain, Spins):
            raise InputError(
                f"{function} takes a Chain or a Model, not a {type(chain).__name__}. Pass "
                "slepc_mbl.Chain(fields), or slepc_mbl.Model(L, terms)."
            )
        request = request_from({**options, **{name: str(each) for name, each in arguments.items()}})
        wanted = vectors or parse_option(options, "mbl_save_vectors")
        request = replace(request, returns_vectors=bool(wanted))
        fallback = parse_option(options, "mbl_cpu_fallback")
        for_petsc = {
            f"-{name}": value
            for name, value in options.items()
            if name.startswith(unheeded.SOLVER_PREFIXES) and name not in OPTIONS
        }
        shared = {"the function called": function, "-mbl_cpu_fallback": fallback}
        return (request, fallback), shared | chain.identity() | vars(request) | for_petsc

    request, fallback = agreed(comm, prepare)
    notices = list(unheeded.beaten_in_a_script(options, chain, arguments))
    # A script may have read these for itself.
    idle = unused_options(name for name in unheeded.FOR_THE_COMMAND if name in options)
    notices += [f"-{name} is ignored, since it applies only to slepc_mbl.run." for name in idle]
    return request, select_backend(request, fallback, comm, notices.append), notices


def _unheeded_by_solver(request: Request, epsilon: float) -> list[str]:
    options = all_options()
    notices = list(unheeded.overridden(options, request))
    if request.target is not None and epsilon != Request.epsilon:
        option = unheeded.target_option(request)
        notices.append(f"The argument epsilon is ignored, since {option} sets the target.")
    unused = unused_options(name for name in options if name.startswith(unheeded.SOLVER_PREFIXES))
    return notices + [
        f"-{name} was not used by solve. Check its spelling, and the solver."
        for name in unused
        if name not in OPTIONS and not unheeded.is_overridden(name)
    ]


def hamiltonian(chain: Spins, comm: Communicator = None) -> PETSc.Mat:
    """H in its sector, as a matrix that the caller destroys.

    The options `-mbl_mat_type` and `-mbl_device` apply.

    Args:
        chain: A `Chain` or a `Model`. It is the same on all ranks of `comm`.
        comm: The ranks that share the matrix, and all make this call; by default all ranks.
    """
    comm = as_mpi(comm)
    options = all_options() | {"mbl_solver": SHIFT_INVERT}  # whose vectors are PETSc's
    request, backend, notices = _agreed_request("hamiltonian", chain, {}, comm, False, options)
    operator = operator_of(chain, comm)
    vecs = vecs_on(backend.name)
    assembled = request.mat_type == "aij"
    matrix = aij_matrix(operator) if assembled else shell_matrix(operator, vecs, Meter())
    _warn(notices)
    return matrix


def solve(
    chain: Spins,
    nev: int = 50,
    epsilon: float = 0.5,
    solver: str = SHIFT_INVERT,
    comm: Communicator = None,
    tol: float | None = None,
    vectors: bool = False,
    device: str | None = None,
) -> Sample:
    """The `nev` levels nearest E_min + epsilon (E_max − E_min), checked and measured.

    Every rank gets the whole result. PETSc's options set all else, such as `-eps_target`,
    `-mbl_target` and `-mbl_observables`; one that can't be heeded gets a warning.

    Args:
        chain: A `Chain` or a `Model`. Like all arguments, it is the same on all ranks.
        nev: The number of eigenpairs.
        epsilon: The target's place in the spectrum, from 0 to 1.
        solver: "sinvert", or "chebyshev" for the much faster block solver.
        comm: The ranks that share the work, and all make this call; by default all ranks.
        tol: A bound on every residual ‖Hψ − Eψ‖; by default `-eps_tol`, or 1e-9.
        vectors: Fill the sample's `vectors`, a row for each eigenstate, and the `basis` states that
            their columns stand for. `-mbl_save_vectors` does the same.
        device: "cpu" or "cuda"; by default `-mbl_device`. The results are NumPy arrays.

    Raises:
        ValueError: For bad input, or ranks that disagree.
        ConvergenceError: In place of pairs that fail their checks.
    """
    arguments = {"eps_nev": nev, "mbl_epsilon": epsilon, "mbl_solver": solver}
    arguments |= _given(eps_tol=tol, mbl_device=device)
    comm = as_mpi(comm)
    request, backend, notices = _agreed_request("solve", chain, arguments, comm, vectors)
    task = EigenpairTask(replace(request, device=backend.name))
    task.fewest_ranks(chain, survey(comm, backend), [comm.size])
    with one_blas_thread():
        sample = task.run(chain, backend, comm, Meter(), Checkpoints())

    _warn(notices + _unheeded_by_solver(request, epsilon) + task.caveats(chain, sample))
    return sample


def evolve(
    model: Spins,
    times: ArrayLike,
    initial: str | ArrayLike = NEEL,
    comm: Communicator = None,
    tol: float = DEFAULT_TOL,
    vectors: bool = False,
    device: str | None = None,
) -> Quench:
    """The state exp(−iHt) ψ(0) at each time, checked and measured. Every rank gets the result.

    Args:
        model: A `Chain` or a `Model`. Like all arguments, it is the same on all ranks.
        times: In any order, with ħ = 1.
        initial: "neel", with site 1 up; "domain_wall", with the first ⌈L/2⌉ sites up; a string of
            0s and 1s, with site 1 first; or a real or complex vector over the basis, which is
            normalized. A product state sets the sector, unless the model names one.
        comm: The ranks that share the work, and all make this call; by default all ranks.
        tol: A bound on the error of the state at every time.
        vectors: Fill the result's `vectors`, a row for each time, and their `basis`.
        device: "cpu" or "cuda"; by default `-mbl_device`. The results are NumPy arrays.

    Raises:
        ValueError: For bad input, or ranks that disagree.
        ConvergenceError: In place of a state whose norm or energy has changed.
    """
    comm, (options, ignored) = as_mpi(comm), unheeded.for_a_quench(all_options())
    options["mbl_solver"] = BLOCK  # a quench runs on that solver's blocks
    arguments = {"eps_tol": tol} | _given(mbl_device=device)
    request, backend, notices = _agreed_request("evolve", model, arguments, comm, vectors, options)

    def prepare() -> tuple[tuple[Spins, QuenchTask], dict[str, object]]:
        own, when = model, checked_times(times)
        if isinstance(initial, str):
            start: str | np.ndarray = initial
            if model.names_sector:
                refuse_other_sector(initial, model.basis)
            own = model.within(model.basis.holding(product_state(initial, model.L)))
        else:
            start = unit_vector(initial, model.basis)
        same = initial if isinstance(initial, str) else zlib.crc32(np.asarray(initial).tobytes())
        task = QuenchTask(replace(request, device=backend.name), when, start)
        return (own, task), {"times": when, "initial": same}

    model, task = agreed(comm, prepare)
    task.fewest_ranks(model, survey(comm, backend), [comm.size])
    with one_blas_thread():
        quench = task.run(model, backend, comm, Meter(), Checkpoints())
    _warn(notices + ignored)
    return quench
