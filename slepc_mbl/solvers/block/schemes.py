"""The registry of schemes, the choice among them, and the memory and time that follow from it."""

from __future__ import annotations

import math
from statistics import NormalDist

from slepc_mbl.backends.rates import RATES
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.operators.base import OperatorSize
from slepc_mbl.parallel.layout import count_teams
from slepc_mbl.request import DEFAULT_TOL, Request
from slepc_mbl.solvers.block.band import most_snapshots
from slepc_mbl.solvers.block.chebyshev import ChebyshevScheme
from slepc_mbl.solvers.block.leapfrog_scheme import SINGLE, LeapfrogScheme, count_waves
from slepc_mbl.solvers.block.recurrence import Scheme, SchemeInputs, spare_levels
from slepc_mbl.solvers.sizing import (
    GUARD_LEVELS,
    Forecast,
    Memory,
    Pace,
    RankBytes,
    gpu_operator_bytes,
)

SCHEMES: dict[str, type[Scheme]] = {
    kind.__name__: kind for kind in (ChebyshevScheme, LeapfrogScheme)
}
_LOOSEST_TOL = 1e-5  # S, z, ⟨Sz⟩ and r are good to 1e-4 at this residual, so none is left larger
_OF_REACH = 0.02  # a residual must be small beside the window too, or it would blur its end
_WAVE_VECTORS = 10  # for each copy: a wave's state, its sums, its snapshots and their places
_GPU_WAVE_VECTORS, _GPU_SCRATCH_VECTORS = 16, 24  # CuPy's expressions make more copies
SMALL_MATRICES = 7  # with a row and a column for each snapshot
# Of a scheme's cost, which is cautious; and what is lost of that at weak disorder, where the
# guessed edges lie too far out. All come from whole samples at L = 16 to 22.
_USUAL_LEAPFROG_SHARE, _USUAL_CHEBYSHEV_SHARE, _LOST_TO_HOPPING = 0.93, 0.8, 0.5
LARGEST_DENSE = 500  # up to this dimension LAPACK is quicker
DENSE_FLOPS = 6  # times n³: what takes as long as LAPACK does for all pairs


def goal_for(inputs: SchemeInputs, request: Request) -> float:
    typical_reach = max(inputs.reach, 25 / inputs.density)
    loosest = DEFAULT_TOL if request.needs_small_amplitudes else _LOOSEST_TOL
    return min(request.tol, loosest, _OF_REACH * typical_reach)


def choose_scheme(inputs: SchemeInputs, limit: float) -> Scheme:
    """The cheapest whose predicted error is within the limit."""
    offers = (offer for kind in SCHEMES.values() for offer in kind.offers(inputs, limit))
    return min(offers, key=lambda scheme: scheme.cost)


def columns_for(levels: float, nev: int) -> int:
    """A band's snapshots, and the eigenvectors made from them or else a sheaf of scratch."""
    return most_snapshots(levels) + max(nev, 48) + 6 * GUARD_LEVELS


def basis_size(dimension: int, request: Request) -> int:
    return columns_for(request.nev + GUARD_LEVELS + spare_levels(dimension, request), request.nev)


def largest_dense(nev: int) -> int:
    return max(3 * nev, LARGEST_DENSE)


def memory(size: OperatorSize, request: Request, held: RankBytes) -> Memory:
    waves, copies = count_waves(SINGLE.dtype, size.matrix_free, request.nev), 2 - size.bipartite
    wave = _WAVE_VECTORS * copies * held.vector
    small = (
        size.entry_bytes * SMALL_MATRICES * (basis_size(size.dimension, request) - request.nev) ** 2
    )
    if request.device != "cpu":
        lanes, own_waves = (-(-count // held.ranks) for count in (LANES, max(waves, held.ranks)))
        stepped = request.traits.work_blocks * lanes + _GPU_WAVE_VECTORS * copies * own_waves
        whole, matrix = held.ranks * held.vector, gpu_operator_bytes(size, held.ranks)
        exchanged = 4 * max(lanes, 2 * copies * own_waves) * whole
        device = matrix.device + stepped * whole + _GPU_SCRATCH_VECTORS * whole
        return Memory(small + matrix.host + exchanged, device)
    teams = count_teams(held.ranks, 0) if size.matrix_free else 1
    return Memory(small + max(waves, 2 * teams) * wave + waves * copies * held.halo, 0.0)


def _rough_inputs(n: int, request: Request, statistics: MatrixStatistics) -> SchemeInputs:
    """For a Gaussian density of states, between edges guessed from the statistics."""
    spread = math.sqrt(statistics.diagonal_variance + statistics.hopping_variance)
    low, high = (
        statistics.mean + side * math.hypot(end - statistics.mean, statistics.hopping_norm)
        for side, end in zip((-1, 1), statistics.diagonal_range, strict=True)
    )
    sigma = request.target_energy(low + request.epsilon * (high - low), statistics.mean)
    sigma, wanted = min(max(sigma, low), high), request.nev + GUARD_LEVELS
    density = max(n * NormalDist(statistics.mean, spread).pdf(sigma), wanted / spread)
    reach = wanted / (2 * density)
    slope = max(math.sqrt((sigma - low) * (high - sigma)), reach)
    spare, rates = spare_levels(n, request), RATES[request.device]
    return SchemeInputs(statistics, n, request.nev, spare, sigma, density, reach, slope, rates)


def forecast(
    n: int, request: Request, statistics: MatrixStatistics, _h: float, pace: Pace
) -> Forecast:
    if not statistics.hopping_variance:
        return Forecast(0.0)
    inputs = _rough_inputs(n, request, statistics)
    scheme = choose_scheme(inputs, goal_for(inputs, request))
    cost = scheme.cost * (_USUAL_LEAPFROG_SHARE if scheme.error else _USUAL_CHEBYSHEV_SHARE)
    hopping = statistics.hopping_variance / (
        statistics.hopping_variance + statistics.diagonal_variance
    )
    cost *= 1 - _LOST_TO_HOPPING * hopping
    return Forecast(cost * n * pace.row_of(statistics), scheme.name)
