"""Take the cheapest scheme that should meet the tolerance."""

from __future__ import annotations

from slepc_mbl.request import DEFAULT_TOL, Request
from slepc_mbl.solvers.block import chebyshev, leapfrog_schemes
from slepc_mbl.solvers.block.recurrence import Outlook, Scheme

_LOOSEST_TOL = 1e-5  # S, z, ⟨Sz⟩ and r are good to 1e-4 at this residual, so none is left larger
_OF_REACH = 0.02  # a residual must be small beside the window too, or it would blur its end


def goal_for(outlook: Outlook, request: Request) -> float:
    typical_reach = max(outlook.reach, 25 / outlook.density)
    loosest = DEFAULT_TOL if request.needs_small_amplitudes else _LOOSEST_TOL
    return min(request.tol, loosest, _OF_REACH * typical_reach)


def choose_scheme(outlook: Outlook, request: Request, limit: float) -> Scheme:
    schemes: list[Scheme | None] = [chebyshev.predict(outlook)]
    outline = outlook.outline
    if outline.bipartite and outline.hopping_variance > 0:
        schemes += [
            leapfrog_schemes.predict(outlook, *variant, limit)
            for variant in leapfrog_schemes.VARIANTS
        ]
    return min(filter(None, schemes), key=lambda scheme: scheme.cost)
