"""Estimate a sample's memory and time before allocating, and refuse what can't fit."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

from slepc_mbl.errors import InputError
from slepc_mbl.kernels.chain.tables import HIGH
from slepc_mbl.kernels.step import LANES
from slepc_mbl.machine.resources import Machine, format_bytes
from slepc_mbl.model.basis import count_segments, low_bits_for
from slepc_mbl.model.outline import Outline
from slepc_mbl.observables import EXTRAS
from slepc_mbl.request import SHIFT_INVERT
from slepc_mbl.solvers.dispatch import SOLVERS, uses_dense, uses_lanczos
from slepc_mbl.solvers.sizing import (
    GUARD_LEVELS,
    SCRATCH_COLUMNS,
    Forecast,
    Job,
    MatrixJob,
    Pace,
    Shares,
    Sized,
)

_SCRATCH_VECTORS = 12
_COMPILER_BYTES = 60e6
# Fitted to whole samples at L = 12 to 18: Python's share, and all that is done with the basis.
_OVERHEAD_FLOPS, _DENSE_PASSES = 1e9, 14
# For each stored entry: its pattern, its groups for each kernel, and scratch for its values.
_BOND_ENTRY_BYTES = 32
_MATRIX_ENTRY_BYTES = 64  # a user's matrix also has its copies for the checks


def _basis_size(job: Sized) -> int:
    return SOLVERS[job.request.solver].costs.basis_size(job.dimension, job.request.nev)


def _model_bytes(job: Sized, ranks: int) -> tuple[float, float]:
    """For the results and for building the tables; and for the kernels' tables."""
    entries = job.stored_entries * job.dimension / ranks
    if isinstance(job, MatrixJob):
        return _MATRIX_ENTRY_BYTES * entries, 16 * entries
    request, nev = job.request, min(job.request.nev, job.dimension)
    shapes = (EXTRAS[name].shape(nev, job.L, job.up_spins) for name in request.observables)
    host = 16.0 * sum(map(math.prod, shapes))
    # Whole vectors: those returned, and a Schmidt block or a saved one.
    host += 8 * job.dimension * ((nev + 1) * request.returns_vectors + (ranks > 1))
    segments = count_segments(job.L, job.up_spins)
    if entries:
        return host + 48 * segments + _BOND_ENTRY_BYTES * entries, 6 * entries
    bonds = min(job.L - low_bits_for(job.L), 2 * job.up_spins, 2 * (job.L - job.up_spins))
    tables = 8 * (HIGH + bonds) * segments / ranks
    return host + 48 * segments + 5 * tables, tables


def memory(job: Sized, ranks: int) -> tuple[float, float]:
    """Host and device bytes for each rank, above start-up."""
    request, n = job.request, job.dimension
    nev, (model, tables) = min(request.nev, n), _model_bytes(job, ranks)
    if uses_dense(n, request):
        return _COMPILER_BYTES + model + 8 * (3 * n**2 + 3 * nev * n), 0.0
    vector = 8 * n / ranks
    halo = min(ranks - 1, 1 + math.log2(ranks) / 2) * vector
    if job.stored_entries and ranks > 1:  # other bonds may reach any rank
        halo = min(ranks, 1 + job.stored_entries / 2) * vector
    blocks = LANES * request.traits.work_blocks * vector + LANES * halo
    basis = _basis_size(job) * vector
    host = _COMPILER_BYTES + model + 64 * _basis_size(job) ** 2
    host += blocks + _SCRATCH_VECTORS * vector + 6 * halo  # the halo's index lists
    needs = SOLVERS[request.solver].costs.memory(job, Shares(ranks, vector, halo, blocks))
    host += needs.host
    if request.device == "cpu":
        return host + basis, 0.0
    # On a GPU, the eigenvectors come to the host.
    host += nev * vector
    if request.basis_memory == "host":
        return host + basis, needs.device + tables
    further = max(nev, SCRATCH_COLUMNS + 2 * GUARD_LEVELS) * vector
    return host, needs.device + tables + basis + further


def forecast(job: Job, outline: Outline, h: float, pace: Pace) -> Forecast:
    """The time on one core of a CPU, and the likely scheme."""
    request, n = job.request, job.dimension
    if uses_dense(n, request):
        return Forecast(pace.flop * (_OVERHEAD_FLOPS / 8 + 6 * n**3))
    iterations = SOLVERS[request.solver].costs.forecast(job, outline, h, pace)
    at_edge = request.target is None and uses_lanczos(request, request.epsilon)
    dense_steps = pace.flop * (_OVERHEAD_FLOPS + _DENSE_PASSES * n * _basis_size(job) ** 2)
    return Forecast(iterations.seconds + dense_steps, "" if at_edge else iterations.scheme)


def _overflow(job: Job, machine: Machine, ranks: int) -> str | None:
    n, limit = job.dimension, machine.max_index
    wider = "a PETSc configured with --with-64-bit-indices"
    if LANES * n > limit:
        mend = f"Use {wider}" if limit < 2**32 else "Lower L"
        return f"L = {job.L} has {n:,} states, which overflows PETSc's indices. {mend}."
    if SOLVERS[job.request.solver].slepc_holds_basis and not uses_dense(n, job.request):
        needed = math.ceil(n * _basis_size(job) / limit)
        if needed > (1 if machine.limits_whole_basis else ranks):
            spread = "" if machine.limits_whole_basis else f"at least {needed} ranks a sample, "
            return (
                f"SLEPc's basis at L = {job.L} overflows PETSc's 32-bit indices. Use {spread}"
                f"-mbl_solver chebyshev, or {wider}."
            )
    return None


def _fits(job: Sized, machine: Machine, ranks: int) -> bool:
    host, device = memory(job, ranks)
    return host <= machine.host_bytes and device <= machine.device_bytes


def _shortage(job: Job, machine: Machine, ranks: int) -> str:
    host, device = memory(job, ranks)
    on_host = host > machine.host_bytes
    need, free = (host, machine.host_bytes) if on_host else (device, machine.device_bytes)
    more = next((ranks << k for k in range(1, 16) if _fits(job, machine, ranks << k)), None)
    mends = [f"{more} ranks a sample with as much memory each"] if more else []
    alternatives = {
        "-mbl_basis_memory host": replace(job.request, basis_memory="host"),
        "-mbl_solver sinvert with the shell matrix": replace(
            job.request, solver=SHIFT_INVERT, mat_type="shell", factorizes=False
        ),
        "-eps_nev 10": replace(job.request, nev=10),
    }
    mends += [
        name
        for name, request in alternatives.items()
        if _fits(job._replace(request=request), machine, ranks)
    ]
    return (
        f"L = {job.L} needs about {format_bytes(need)} of {'' if on_host else 'GPU '}memory on "
        f"each of {ranks} rank(s), but each has {format_bytes(free)}. It would fit with: "
        f"{'; or '.join([*mends, 'a smaller L'])}."
    )


def fewest_ranks(job: Job, machine: Machine, choices: Iterable[int]) -> int:
    """The first of the choices that can hold one sample."""
    for ranks in choices:
        overflow = _overflow(job, machine, ranks)
        if overflow is None and _fits(job, machine, ranks):
            return ranks
    if overflow is not None and not _fits(job, machine, ranks):
        overflow += f" It also needs about {format_bytes(sum(memory(job, 1)))} of memory in all."
    raise InputError(overflow or _shortage(job, machine, ranks))


def require_room(job: MatrixJob, machine: Machine) -> None:
    if LANES * job.dimension > machine.max_index:
        raise InputError(
            f"The matrix can't fit: its {job.dimension:,} rows overflow PETSc's indices. Use a "
            "PETSc configured with --with-64-bit-indices."
        )
    if not _fits(job, machine, machine.ranks):
        host, device = memory(job, machine.ranks)
        on_host = host > machine.host_bytes
        need, free = (host, machine.host_bytes) if on_host else (device, machine.device_bytes)
        raise InputError(
            f"The matrix can't fit: {job.request.nev} pairs need about {format_bytes(need)} of "
            f"{'' if on_host else 'GPU '}memory on each of {machine.ranks} rank(s), but each has "
            f"{format_bytes(free)}. Lower k, or spread a PETSc.Mat over more nodes."
        )


def checkpoint_bytes(job: Job) -> float:
    """At most, for one sample; 0 if it has none."""
    if not job.request.traits.has_checkpoints or uses_dense(job.dimension, job.request):
        return 0.0
    return 8.0 * job.dimension * _basis_size(job)
