"""The functions for users' own scripts."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from slepc_mbl.backends.cpu import Backend
from slepc_mbl.backends.select import select_backend, survey
from slepc_mbl.campaign import EIGENPAIRS, QUENCH
from slepc_mbl.errors import InputError
from slepc_mbl.machine.process import one_blas_thread
from slepc_mbl.machine.ranks import agreed
from slepc_mbl.model.circuit import Circuit, System, in_sector
from slepc_mbl.model.initial import (
    NEEL,
    checked_times,
    product_state,
    refuse_broken_periods,
    refuse_other_sector,
    unit_vector,
)
from slepc_mbl.model.terms import Spins, is_complex
from slepc_mbl.observables.own import Observable, name_of
from slepc_mbl.operators.spins import operator_of, size_of
from slepc_mbl.options import unheeded
from slepc_mbl.options.table import OPTIONS, parse_option, request_from, with_observables
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.plugin.library import Communicator, all_options, as_mpi, unused_options
from slepc_mbl.plugin.matrices import aij_matrix, shell_matrix
from slepc_mbl.plugin.vectors import vecs_on
from slepc_mbl.request import AUTO, DEFAULT_TOL, MEAN, SHIFT_INVERT, Request
from slepc_mbl.sample import Quench, Sample
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.solvers.planning import operator_bytes
from slepc_mbl.solvers.sizing import Memory
from slepc_mbl.tasks.base import Task
from slepc_mbl.tasks.quench import QuenchTask
from slepc_mbl.tasks.registry import TASKS

Observables = Iterable[Observable] | Observable | None
_AIJ_ENTRY_BYTES = 60  # with the copies that assembly takes


def _given(**arguments: object) -> dict[str, object]:
    return {name: value for name, value in arguments.items() if value is not None}


def _warn(notices: Iterable[str]) -> None:
    """Call it last: where warnings are errors on some ranks only, the others must not wait."""
    for notice in notices:
        warnings.warn(notice, stacklevel=3)


def _listed(observables: Any) -> list[Observable]:
    """One name or one function counts as a list of it."""
    single = isinstance(observables, str) or not isinstance(observables, Iterable)
    chosen: list[Observable] = []
    for each in [observables] if single else observables:
        if not (isinstance(each, str) or callable(each)):
            raise InputError(f"The observable {each!r:.60} is no name and no function. Pass one.")
        given = {"mbl_observables": each}
        chosen += parse_option(given, "mbl_observables") if isinstance(each, str) else [each]
    return chosen


def _agreed_request(
    function: str,
    chain: System,
    arguments: Mapping[str, object],
    comm: MPI.Intracomm,
    options: Mapping[str, str],
    observables: Observables = None,
    vectors: bool = False,
) -> tuple[Request, Backend, list[str]]:
    """Collective. `arguments` go by the names of the options that they beat."""

    def prepare() -> tuple[tuple[Request, bool], dict[str, object]]:
        if not isinstance(chain, System):
            raise InputError(
                f"{function} takes a Chain, a Model or a Circuit, not a {type(chain).__name__}. "
                "Pass slepc_mbl.Chain(fields), or slepc_mbl.Model(L, terms)."
            )
        given = {**options, **{name: str(each) for name, each in arguments.items()}}
        given |= {"mbl_save_vectors": "true"} if vectors else {}
        request = replace(
            request_from(given), returns_vectors=parse_option(given, "mbl_save_vectors")
        )
        if observables is not None:
            request = with_observables(request, _listed(observables))
        if isinstance(chain, Circuit) or is_complex(chain):
            unheeded.refuse_papers_method(
                request, "a circuit" if isinstance(chain, Circuit) else "complex"
            )
        fallback = parse_option(options, "mbl_cpu_fallback")
        for_petsc = {
            f"-{name}": value
            for name, value in options.items()
            if name.startswith(unheeded.SOLVER_PREFIXES) and name not in OPTIONS
        }
        shared = vars(request) | {"observables": [*map(name_of, request.observables)]}
        shared |= {"the function called": function, "-mbl_cpu_fallback": fallback}
        return (request, fallback), shared | chain.identity() | for_petsc

    request, fallback = agreed(comm, prepare)
    notices = list(unheeded.beaten_in_a_script(options, chain, arguments))
    # A script may have read these for itself.
    idle = unused_options(name for name in unheeded.FOR_THE_COMMAND if name in options)
    notices += [f"-{name} is ignored, since it applies only to slepc_mbl.run." for name in idle]
    backend = select_backend(request, fallback, comm, notices.append)
    return replace(request, device=backend.name), backend, notices


def _run(task: Task, model: System, backend: Backend, comm: MPI.Intracomm) -> Any:
    task.fewest_ranks(model, machine := survey(comm, backend), [comm.size])
    with one_blas_thread():
        if task.own_observables:
            of_a_quench = isinstance(task, QuenchTask)
            with_phases = of_a_quench or isinstance(model, Circuit) or is_complex(model)
            task = agreed(comm, lambda: (task.rehearsed(model, with_phases), {}))
            task.fewest_ranks(model, machine, [comm.size])
        return task.run(model, backend, comm, Meter(), Checkpoints())


def _unheeded_by_solver(request: Request, epsilon: float) -> list[str]:
    options = all_options()
    notices = list(unheeded.overridden(options, request))
    if request.target is not None and epsilon != Request.epsilon:
        option = (
            unheeded.target_option(request)
            if "eps_target" in options or request.target == MEAN
            else "target"
        )
        notices.append(f"The argument epsilon is ignored, since {option} sets the target.")
    unused = unused_options(name for name in options if name.startswith(unheeded.SOLVER_PREFIXES))
    return notices + [
        f"-{name} was not used by solve. Check its spelling, and the solver."
        for name in unused
        if name not in OPTIONS and not unheeded.is_overridden(name)
    ]


def hamiltonian(chain: Spins, comm: Communicator = None) -> PETSc.Mat:
    """A real H in its sector, as a PETSc matrix that the caller destroys.

    The options `-mbl_mat_type` and `-mbl_device` apply.

    Args:
        chain: A `Chain` or a `Model`. It is the same on all ranks of `comm`.
        comm: The ranks that share the matrix, and all make this call; by default all ranks.

    Example:
        >>> from slepc_mbl import Chain
        >>> hamiltonian(Chain([0.5, -1.0, 2.0, 0.3])).getSize()
        (6, 6)
    """
    if isinstance(chain, Circuit) or is_complex(chain):
        raise InputError("hamiltonian gives only a real H, as PETSc is real. Use solve or evolve.")
    comm = as_mpi(comm)
    options = all_options() | {"mbl_solver": SHIFT_INVERT}  # whose vectors are PETSc's
    request, backend, notices = _agreed_request("hamiltonian", chain, {}, comm, options)
    assembled, size = request.mat_type == "aij", size_of(chain)
    entries = _AIJ_ENTRY_BYTES * assembled * size.entries_in_a_row * size.dimension / comm.size
    needed, machine = Memory(operator_bytes(size, comm.size) + entries, 0), survey(comm, backend)
    if not needed.fits(machine):
        raise InputError(
            f"H at L = {chain.L} needs {needed.shortage(machine, comm.size)}. Lower L, or use more "
            "nodes."
        )
    operator, vecs = operator_of(chain, comm), vecs_on(backend.name)
    matrix = aij_matrix(operator) if assembled else shell_matrix(operator, vecs, Meter())
    _warn(notices)
    return matrix


def solve(
    chain: System,
    nev: int | str | None = None,
    epsilon: float = 0.5,
    solver: str = AUTO,
    comm: Communicator = None,
    tol: float | None = None,
    vectors: bool = False,
    device: str | None = None,
    *,
    target: float | str | None = None,
    observables: Observables = None,
    levels_only: bool = False,
) -> Sample:
    """Find, check and measure the `nev` levels nearest E_min + epsilon (E_max − E_min).

    Every rank gets the whole result. PETSc's options set whatever the arguments leave open, and
    one that can't be heeded gets a warning.

    Args:
        chain: A `Chain`, a `Model` or a `Circuit`. Like all arguments, it is the same on all ranks.
        nev: The number of eigenpairs, or "all". By default it is 50, or all with `levels_only`.
        epsilon: The target's place in the spectrum, from 0 to 1.
        solver: "chebyshev" is the block solver, and "sinvert" the paper's method. "auto" takes the
            block solver, unless an option is set that only the other one heeds.
        comm: The ranks that share the work, and all make this call; by default all ranks.
        tol: A bound on every residual ‖Hψ − Eψ‖; by default `-eps_tol`, or 1e-9.
        vectors: Fill the sample's `vectors`, a row for each eigenstate, and the `basis` states that
            their columns stand for. `-mbl_save_vectors` does the same.
        device: "cpu" or "cuda"; by default `-mbl_device`. The results are NumPy arrays.
        target: An energy in place of `epsilon`, or "mean" for Tr H / n. For a circuit it is a
            quasi-energy, and 0 by default.
        observables: Names of built-in extras, and functions of `States`.
        levels_only: Give the levels and r alone, by dense diagonalization.

    Raises:
        ValueError: For bad input, an observable that fails, or ranks that disagree.
        ConvergenceError: In place of pairs that fail their checks.

    Example:
        >>> from slepc_mbl import Chain
        >>> sample = solve(Chain([0.5, -1.0, 2.0, 0.3, -1.7, 0.9]), nev=3)
        >>> sample.energies.shape, sample.magnetization.shape
        ((3,), (3, 6))
    """
    comm, options = as_mpi(comm), all_options()
    at_mean = isinstance(target, str) and target == MEAN
    arguments = _given(eps_tol=tol, mbl_device=device, eps_target=None if at_mean else target)
    arguments |= _given(mbl_solver=None if solver == AUTO else solver)
    arguments |= _given(mbl_levels_only=levels_only or None, mbl_epsilon=epsilon)
    arguments["eps_nev"] = ("all" if levels_only else Request.nev) if nev is None else nev
    if target is not None:
        arguments["mbl_target"] = MEAN if at_mean else "epsilon"
    if isinstance(chain, Circuit) and target is None and "eps_target" not in options:
        options["eps_target"] = "0"
    request, backend, notices = _agreed_request(
        "solve", chain, arguments, comm, options, observables, vectors
    )
    if isinstance(chain, Circuit) and request.target == MEAN:
        raise InputError("A circuit's spectrum has no mean. Give a quasi-energy as the target.")
    task = TASKS[EIGENPAIRS][isinstance(chain, Circuit)](request)
    sample = _run(task, chain, backend, comm)
    notices += unheeded.tighter_aim(request) + _unheeded_by_solver(request, epsilon)
    _warn(notices + task.caveats(chain, sample))
    return sample


def evolve(
    model: System,
    times: ArrayLike,
    initial: str | ArrayLike = NEEL,
    comm: Communicator = None,
    tol: float = DEFAULT_TOL,
    vectors: bool = False,
    device: str | None = None,
    *,
    observables: Observables = None,
) -> Quench:
    """Evolve a state, and check and measure exp(−iHt) ψ(0) at each time, on every rank.

    Args:
        model: A `Chain`, a `Model` or a `Circuit`. Like all arguments, it is the same on all ranks.
        times: They may come in any order and be negative, with ħ = 1. A circuit's count periods.
        initial: "neel", with site 1 up; "domain_wall", with the first ⌈L/2⌉ sites up; "down"; a
            string of 0s and 1s, with site 1 first; or a real or complex vector over the basis or
            over all 2^L states. It is normalized, and sets the sector unless the model names one.
        comm: The ranks that share the work, and all make this call; by default all ranks.
        tol: A bound on the error of the state at every time.
        vectors: Fill the result's `vectors`, a row for each time, and their `basis`.
        device: "cpu" or "cuda"; by default `-mbl_device`. The results are NumPy arrays.
        observables: Names of built-in extras, and functions of `States`.

    Raises:
        ValueError: For bad input, an observable that fails, or ranks that disagree.
        ConvergenceError: In place of a state whose norm or energy has changed.

    Example:
        >>> from slepc_mbl import Chain
        >>> evolve(Chain([0.0, 0.0], "open"), [0, np.pi]).imbalance.round(6).tolist()
        [1.0, -1.0]
    """
    comm, (options, ignored) = as_mpi(comm), unheeded.for_a_quench(all_options())
    arguments = {"eps_tol": tol} | _given(mbl_device=device)
    request, backend, notices = _agreed_request(
        "evolve", model, arguments, comm, options, observables, vectors
    )
    request, left_out = unheeded.as_a_quench(request)

    def prepare() -> tuple[tuple[System, Task], dict[str, object]]:
        when, start = checked_times(times), initial
        if isinstance(model, Circuit):
            refuse_broken_periods(when)
        if isinstance(initial, str):
            if model.names_sector:
                refuse_other_sector(initial, model.basis)
            basis = model.basis.holding(product_state(initial, model.L))
        else:
            start, basis = unit_vector(initial, model.basis, model.names_sector)
        same = initial if isinstance(initial, str) else zlib.crc32(np.asarray(initial).tobytes())
        kind: Any = TASKS[QUENCH][isinstance(model, Circuit)]
        return (in_sector(model, basis), kind(request, when, start)), {
            "times": when,
            "initial": same,
        }

    own, task = agreed(comm, prepare)
    quench = _run(task, own, backend, comm)
    _warn(notices + ignored + left_out + unheeded.tighter_aim(request))
    return quench
