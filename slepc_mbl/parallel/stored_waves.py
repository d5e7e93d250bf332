"""The leapfrog's waves for a stored matrix, on CPUs. All ranks form one team."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from slepc_mbl.kernels.arrays import aligned_zeros
from slepc_mbl.kernels.leapfrog import Coefficients
from slepc_mbl.kernels.stored import cpu_leapfrog
from slepc_mbl.kernels.stored.groups import group_rows
from slepc_mbl.parallel.ghosts import Ghosts
from slepc_mbl.parallel.host_waves import HostWaves
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.stored_layout import StoredLayout

_LANES = 2 * cpu_leapfrog.WAVES


def _look_up(in_state: np.ndarray, ghosts: Ghosts, rows: np.ndarray) -> np.ndarray:
    return in_state[ghosts.places(rows)]


class StoredWaves(HostWaves):
    """A state holds our rows of each half, the extra state, each half's ghosts, and a zero row."""

    count = cpu_leapfrog.WAVES

    def __init__(
        self,
        layout: StoredLayout,
        halves: np.ndarray,
        meter: Meter,
        shift: float,
        coefficients: Sequence[Coefficients],
        dtype: np.dtype,
    ) -> None:
        self._meter, self._alone = meter, layout.comm.size == 1
        pattern, members = layout.structure.pattern, [np.flatnonzero(halves == h) for h in (0, 1)]
        places = np.argsort(np.concatenate(members))
        read = (np.unique(pattern.columns[pattern.entries_of(rows)[0]]) for rows in members)
        self._ghosts = [Ghosts(layout, rows.astype(np.int64)) for rows in read]
        self._lent = [places[each.lent] for each in self._ghosts]
        sizes = [*map(len, (*members, members[0])), *(len(each.rows) for each in self._ghosts)]
        ends = np.cumsum([0, *sizes]).tolist()
        self._spans = [slice(_LANES * ends[i], _LANES * ends[i + 1]) for i in range(len(sizes))]

        self._kernels = []
        for half, (rows, ghosts) in enumerate(zip(members, self._ghosts, strict=True)):
            in_state = np.append(places, np.arange(*ends[3 + half : 5 + half]))
            renumber, zero_row = partial(_look_up, in_state, ghosts), np.full(len(rows), ends[-1])
            groups = group_rows(pattern, rows, renumber, zero_row, ends[-1] + 1)
            detunings = layout.diagonal()[rows] - shift
            self._kernels.append(
                cpu_leapfrog.bind(groups, layout.values, detunings, coefficients[half], dtype)
            )
        super().__init__(
            [aligned_zeros(_LANES * (ends[-1] + 1), dtype)],
            self._spans[: 3 if coefficients[0].extra_mass else 2],
            _LANES * places + np.arange(_LANES).reshape(2, -1).T.reshape(-1, 1),
        )

    def _advance(self, state: np.ndarray, times: int) -> None:
        *own, extra, first_ghosts, second_ghosts = (state[span] for span in self._spans)
        for _ in range(times):
            for half, received in enumerate((first_ghosts, second_ghosts)):
                if not self._alone:
                    lent = state.reshape(-1, _LANES).take(self._lent[half], 0)
                    self._ghosts[half].exchange(lent, received)
                self._kernels[half](state, own[half], extra)
            self._meter.count(_LANES)

    def destroy(self) -> None:
        self._states, self._kernels = [], []
