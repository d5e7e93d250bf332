"""Find out whether a stored matrix's entries join only two halves of its rows."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from slepc_mbl.parallel.ghosts import Ghosts
from slepc_mbl.parallel.stored_layout import StoredLayout

_MOST_EXCHANGES = 1000  # a path that changes ranks more often than this goes without the leapfrog


def find_halves(layout: StoredLayout) -> np.ndarray | None:
    """Collective. The half, 0 or 1, of each of this rank's rows; or None.

    Take each row twice, and let every entry join unlike copies. The graph is bipartite just if no
    row's two copies are connected. Ranks agree on each piece's name: the lowest that it holds.
    """
    ghosts = Ghosts(layout, layout.structure.read_rows)
    starts, columns, _ = layout.structure.pattern
    known = layout.rows + len(ghosts.rows)
    entries = (np.ones(len(columns), bool), ghosts.places(columns), starts)
    graph = sparse.csr_matrix(entries, (layout.rows, known))
    graph.resize(known, known)
    pieces = np.empty((0, 2), int)
    if known:
        cover = sparse.bmat([[None, graph], [graph, None]], "csr")
        pieces = csgraph.connected_components(cover, directed=False)[1].reshape(2, -1).T
    names = 2 * (layout.first_row + np.arange(layout.rows))[:, None] + np.arange(2)
    for _ in range(_MOST_EXCHANGES):
        lowest = np.full(2 * known, np.iinfo(names.dtype).max)
        np.minimum.at(lowest, pieces, ghosts.extended(names))
        names, before = lowest[pieces[: layout.rows]], names
        if layout.comm.allreduce(int((names[:, 0] == names[:, 1]).any())):
            return None
        if not layout.comm.allreduce(int((names != before).any())):
            return (names[:, 0] > names[:, 1]).astype(int)
    return None
