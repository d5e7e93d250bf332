"""One check of a kernel against the oracle."""

import numpy as np
from oracle import Oracle

from slepc_mbl.kernels.chain.tables import Links


def check_kernel(bind, chain, lanes, parts):
    matrix, basis = Oracle.of(chain).sparse, chain.basis.segments
    x, old, extra = np.random.default_rng(0).normal(size=(3, chain.dimension, lanes))
    product = matrix @ x - 0.3 * x
    bounds = basis.split(parts)
    for owned in filter(None, map(range, bounds[:-1], bounds[1:])):
        links = Links(basis, owned, chain.boundary == "periodic")
        rows = slice(links.first_row, links.first_row + links.rows)
        # NaN wherever the kernel must not read.
        halo = np.full((links.halo_rows + 1, lanes), np.nan)
        sources, places = links.halo_map()
        halo[places] = x[sources]
        step = bind(links.tables(chain), lanes)
        for start, subtract, weight, expected in (
            (np.full_like(old, np.nan), False, 0.0, 1.7 * product),
            (old, True, 0.6, 1.7 * product - old + 0.6 * extra),
        ):
            arrays = [part.flatten() for part in (x[rows], halo, start[rows], extra[rows])]
            step(*arrays, 0.3, 1.7, subtract, weight)
            np.testing.assert_allclose(arrays[2], expected[rows].ravel(), rtol=0, atol=1e-12)
