"""The block solver's memory and time."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from slepc_mbl.kernels.step import LANES
from slepc_mbl.model.outline import Outline
from slepc_mbl.parallel.waves import count_waves
from slepc_mbl.solvers.block.chebyshev import widest_spare
from slepc_mbl.solvers.block.choice import choose_scheme, goal_for
from slepc_mbl.solvers.block.recurrence import Outlook
from slepc_mbl.solvers.sizing import GUARD_LEVELS, Forecast, Needs, Pace, Shares, Sized

_WAVE_VECTORS = 16  # the leapfrog's state, its sums, its samples and their places
# Of a scheme's cost, which is cautious; and what is lost of that at weak disorder, where the
# guessed edges lie too far out. All were fitted to whole samples at L = 16 to 22.
_USUAL_LEAPFROG_SHARE, _USUAL_CHEBYSHEV_SHARE, _LOST_TO_HOPPING = 0.93, 0.8, 0.5
LARGEST_DENSE = 500  # up to this dimension LAPACK is quicker


def basis_size(dimension: int, nev: int) -> int:
    """The band's samples, and the eigenvectors made from them."""
    return math.ceil(nev + widest_spare(dimension, nev) + max(nev, 48) + 4 * GUARD_LEVELS)


def largest_dense(nev: int) -> int:
    return max(3 * nev, LARGEST_DENSE)


def memory(job: Sized, shares: Shares) -> Needs:
    if job.request.device != "cpu":
        # Samples pass through the host, which so has a copy of the blocks and waves, and scratch.
        on_device = shares.blocks + _WAVE_VECTORS * shares.vector + LANES * shares.halo
        return Needs(on_device + _WAVE_VECTORS * shares.vector, on_device)
    teams = 2 if job.stored_entries else count_waves(shares.ranks, np.dtype(float))[0]
    return Needs(_WAVE_VECTORS * teams * shares.vector + 2 * shares.halo, 0.0)


def _rough_outlook(job: Sized, outline: Outline) -> Outlook:
    """For a Gaussian density of states, between edges guessed from the outline."""
    request, n = job.request, job.dimension
    spread = math.sqrt(outline.diagonal_variance + outline.hopping_variance)
    low, high = (
        outline.mean + side * math.hypot(end - outline.mean, outline.hopping_norm)
        for side, end in zip((-1, 1), outline.diagonal_range, strict=True)
    )
    sigma = request.target_energy(low + request.epsilon * (high - low), outline.mean)
    sigma, wanted = min(max(sigma, low), high), request.nev + GUARD_LEVELS
    density = max(n * NormalDist(outline.mean, spread).pdf(sigma), wanted / spread)
    reach = wanted / (2 * density)
    slope = max(math.sqrt((sigma - low) * (high - sigma)), reach)
    return Outlook(outline, n, request.nev, sigma, density, reach, slope)


def forecast(job: Sized, outline: Outline, _h: float, pace: Pace) -> Forecast:
    if not outline.hopping_variance:
        return Forecast(0.0)
    n, outlook = job.dimension, _rough_outlook(job, outline)
    scheme = choose_scheme(outlook, job.request, goal_for(outlook, job.request))
    cost = scheme.cost * (_USUAL_LEAPFROG_SHARE if scheme.error else _USUAL_CHEBYSHEV_SHARE)
    hopping = outline.hopping_variance / (outline.hopping_variance + outline.diagonal_variance)
    cost *= 1 - _LOST_TO_HOPPING * hopping
    return Forecast(cost * n * pace.stored_row(outline.stored_entries), scheme.name)
