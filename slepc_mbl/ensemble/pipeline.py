"""One sample, from its chain to its checked and measured result."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from slepc_mbl.ensemble.checkpoints import Keeping, SampleCheckpoints
from slepc_mbl.model.bonds import as_table
from slepc_mbl.model.chain import Chain
from slepc_mbl.observables import EXTRAS, diagonal, entanglement
from slepc_mbl.observables.eigenstates import Eigenstates
from slepc_mbl.observables.levels import gap_ratios, unresolved_gaps
from slepc_mbl.parallel.device import Device
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.sector import Sector
from slepc_mbl.plugin.chain_operator import Communicator, as_mpi, operator_of
from slepc_mbl.request import DEFAULT_TOL, Request
from slepc_mbl.sample import Sample
from slepc_mbl.solvers.dispatch import find_eigenpairs
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import level_errors


def measure(
    chain: Chain, problem: Problem, pairs: Eigenpairs, method: str, started: float
) -> Sample:
    layout, request = problem.layout, problem.request
    sector = Sector(chain, layout.comm)
    energies, residuals, vectors = pairs.energies, pairs.residuals, pairs.vectors
    eigenstates = Eigenstates(
        chain.L,
        sector.basis.up_spins,
        sector.states(),
        vectors,
        layout.comm.size,
        layout.sum,
        layout.redistribute,
    )
    e_min, e_max = problem.spectrum
    implied = (problem.target - e_min) / (e_max - e_min) if e_max > e_min else math.nan
    return Sample(
        L=chain.L,
        h=math.nan,
        epsilon=request.epsilon if request.target is None else implied,
        index=0,
        fields=chain.fields,
        e_min=e_min,
        e_max=e_max,
        target=problem.target,
        energies=energies,
        residuals=residuals,
        entropy=entanglement.entropy(eigenstates, chain.L // 2),
        gap_ratios=gap_ratios(energies, level_errors(problem, pairs)),
        twist=diagonal.twist(eigenstates),
        magnetization=diagonal.magnetization(eigenstates),
        observables={name: EXTRAS[name].measure(eigenstates) for name in request.observables},
        matvecs=problem.meter.products,
        seconds=time.perf_counter() - started,
        method=method,
        scheme=pairs.scheme,
        couplings=as_table(chain.all_couplings),
        vectors=layout.whole(vectors) if request.returns_vectors else None,
        basis=layout.whole(sector.states()[None])[0] if request.returns_vectors else None,
    )


def solve_sample(
    chain: Chain,
    request: Request,
    device: Device,
    comm: Communicator,
    meter: Meter,
    use_vectors: Callable[[Layout, np.ndarray], None] | None = None,
    keeping: Keeping | None = None,
) -> Sample:
    """Collective; every rank gets the result. The vectors are valid only during `use_vectors`."""
    started = time.perf_counter()
    operator = operator_of(chain, as_mpi(comm))
    with Problem(operator, request, device, meter) as problem:
        checkpoints = keeping and SampleCheckpoints(keeping, chain, problem, started)
        problem.checkpoints = checkpoints or problem.checkpoints
        method, pairs = find_eigenpairs(problem)
        if checkpoints:
            checkpoints.report_cost()
            started = checkpoints.started
        sample = measure(chain, problem, pairs, method, started)
        if use_vectors is not None:
            use_vectors(operator.layout, pairs.vectors)
    return sample


def _has_degenerate_levels(sample: Sample) -> bool:
    if len(sample.gap_ratios):
        return bool(np.isnan(sample.gap_ratios).any())
    # Solvers work to the default tolerance wherever levels come this close.
    return bool(unresolved_gaps(sample.energies, np.minimum(sample.residuals, DEFAULT_TOL)).any())


def caveats(sample: Sample, nev: int) -> list[str]:
    """What a user should know about a correct result. The same kind always has the same text."""
    notices = []
    if len(sample.energies) < nev:
        notices.append(
            f"The sector at L = {sample.L} has fewer than {nev} levels, so all "
            f"{len(sample.energies)} are returned."
        )
    margin = 1e-12 * max(1.0, abs(sample.e_min), abs(sample.e_max))
    if not sample.e_min - margin <= sample.target <= sample.e_max + margin:
        notices.append("The target lies outside the spectrum, so the nearest levels are returned.")
    if _has_degenerate_levels(sample):
        notices.append(
            "Some levels are degenerate: r is undefined (NaN) there, and S, z and the other "
            "eigenstate values depend on the choice of basis within each such level."
        )
    return notices
