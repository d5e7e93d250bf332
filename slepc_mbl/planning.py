"""Estimate a sample's memory and time before allocating, and refuse what can't fit."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slepc_mbl.errors import InputError
from slepc_mbl.kernels.tables import HIGH, LANES
from slepc_mbl.model.basis import count_segments, low_bits_for
from slepc_mbl.observables import EXTRAS
from slepc_mbl.request import WORK_BLOCKS, Request
from slepc_mbl.sizing import GUARD_LEVELS, chebyshev_basis_size, krylov_basis_size, uses_dense

_MINRES_VECTORS = 11  # nine of its own, the solution and the preconditioner
_SCRATCH_VECTORS = 12
_COMPILER_BYTES = 60e6
_FACTOR_BYTES_PER_ENTRY = 0.3  # of the dense matrix; about what sparse LDLᵀ takes at L = 18 to 20
_MINRES_ITERATIONS = {1.0: 2.1, 3.0: 1.0, 5.0: 0.5, 10.0: 0.25, 100.0: 0.05}  # by h, in units of n


class Machine(NamedTuple):
    ranks: int
    host_bytes: float  # free for each rank
    device_bytes: float
    max_index: int
    limits_whole_basis: bool  # older SLEPc indexes the global basis, not each rank's part


class Job(NamedTuple):
    L: int
    up_spins: int
    request: Request

    @property
    def dimension(self) -> int:
        return math.comb(self.L, self.up_spins)

    @property
    def dense(self) -> bool:
        return uses_dense(self.dimension, self.request)

    @property
    def basis_size(self) -> int:
        if self.request.solver == "chebyshev":
            return chebyshev_basis_size(self.dimension, self.request.nev)
        return krylov_basis_size(self.request.nev + GUARD_LEVELS) + 1


def format_bytes(count: float) -> str:
    for unit, size in (("PB", 1e15), ("TB", 1e12), ("GB", 1e9)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{math.ceil(count / 1e6)} MB"


def memory(job: Job, ranks: int) -> tuple[float, float]:
    """Host and device bytes for each rank, above start-up."""
    request, n = job.request, job.dimension
    nev = min(request.nev, n)
    results = 16 * sum(
        math.prod(EXTRAS[name].shape(nev, job.L, job.up_spins)) for name in request.observables
    )
    if job.dense:
        return _COMPILER_BYTES + results + 8 * (3 * n**2 + 3 * nev * n), 0.0
    vector = 8 * n / ranks
    segments = count_segments(job.L, job.up_spins)
    bonds = min(job.L - low_bits_for(job.L), 2 * job.up_spins, 2 * (job.L - job.up_spins))
    tables = 8 * (HIGH + bonds) * segments / ranks
    halo = min(ranks - 1, 1 + math.log2(ranks) / 2) * vector
    blocks = LANES * WORK_BLOCKS[request.solver] * vector + LANES * halo
    basis = job.basis_size * vector
    host = _COMPILER_BYTES + results + 48 * segments + 5 * tables + 64 * job.basis_size**2
    host += blocks + _SCRATCH_VECTORS * vector + 6 * halo  # the halo's index lists
    host += 8 * n * (ranks > 1)  # a whole Schmidt block or saved vector
    iteration = blocks if request.solver == "chebyshev" else _MINRES_VECTORS * vector + halo
    if request.solver == "sinvert" and request.mat_type == "aij":
        host += (
            4 * (job.L + 2) * vector + request.factorizes * _FACTOR_BYTES_PER_ENTRY * n**2 / ranks
        )
    if request.device == "cpu":
        return host + basis + (request.solver == "sinvert") * iteration, 0.0
    # On a GPU, the eigenvectors come to the host.
    host += nev * vector
    if request.basis_memory == "host":
        return host + basis, iteration + tables
    return host, iteration + tables + basis + nev * vector


def seconds(job: Job, h: float) -> float:
    """Core-seconds on a CPU, good to a factor of about three."""
    request, n = job.request, job.dimension
    if job.dense:
        return 0.005 + 1e-10 * n**3
    dense_steps = 2e-10 * n * job.basis_size**2
    if request.solver == "chebyshev":
        for_each_entry = float(np.interp(n, (5e4, 7e5), (0.9e-9, 2.3e-9)))  # as caches overflow
        return 0.015 + 5.5 * n * n * for_each_entry + dense_steps
    if request.factorizes:
        return 0.1 + 1.2e-8 * n**2
    strengths, counts = zip(*_MINRES_ITERATIONS.items(), strict=True)
    iterations = n * float(np.interp(h, strengths, counts))
    return (2 * request.nev + 30) * iterations * (6e-9 * n + 1e-5) + dense_steps


def _overflow(job: Job, machine: Machine, ranks: int) -> str | None:
    n, limit = job.dimension, machine.max_index
    wider = "a PETSc configured with --with-64-bit-indices"
    if LANES * n > limit:
        mend = f"Use {wider}" if limit < 2**32 else "Lower L"
        return f"L = {job.L} has {n:,} states, which overflows PETSc's indices. {mend}."
    if job.request.solver == "sinvert" and not job.dense:
        needed = math.ceil(n * job.basis_size / limit)
        if needed > (1 if machine.limits_whole_basis else ranks):
            spread = "" if machine.limits_whole_basis else f"at least {needed} ranks a sample, "
            return (
                f"SLEPc's basis at L = {job.L} overflows PETSc's 32-bit indices. Use {spread}"
                f"-mbl_solver chebyshev, or {wider}."
            )
    return None


def _fits(job: Job, machine: Machine, ranks: int) -> bool:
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
            job.request, solver="sinvert", mat_type="shell", factorizes=False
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
