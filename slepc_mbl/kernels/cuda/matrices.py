"""Each kind of matrix as its CUDA file reads it, and the source of a kernel. This needs no CuPy.

A matrix here may be one half of a bipartite one. Its rows and its columns then count within their
own halves, in ascending order.
"""

from __future__ import annotations

import math
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from slepc_mbl.kernels.chain.halves import parity
from slepc_mbl.kernels.chain.tables import SPLIT, START, Links, Tables
from slepc_mbl.kernels.stored.octets import OCTET, Octets
from slepc_mbl.model.basis import popcount

_WARP = 32
_ROWS_TO_FILL_A_GPU = 150_000  # beyond so many, threads take more lines and look fewer bonds up
_MOST_LINES = 4
_C_TYPES = {
    np.dtype(code): name
    for code, name in (
        *(("f4", "float"), ("f8", "double"), ("u1", "unsigned char"), ("u2", "unsigned short")),
        *(("u4", "unsigned"), ("u8", "unsigned long long")),
    )
}


class Matrix(NamedTuple):
    """After its constants come the fields of the C struct, in their order."""

    kind: str  # its file's name
    constants: dict[str, object]
    rows: int
    threads: int
    indices: list[np.ndarray]
    reals: list[np.ndarray]  # the last one is a part of the diagonal that every row has

    def shifted(self, shift: float) -> Matrix:
        """H − shift, before a kernel in single precision rounds it."""
        return self._replace(reals=[*self.reals[:-1], self.reals[-1] - shift])


def source_of(names: list[str], dtype: np.dtype, width: int, **constants: object) -> str:
    """Those files, for entries of `width` numbers of that type."""
    alignment = math.gcd(16, width * dtype.itemsize)
    constants |= {"REAL": _C_TYPES[dtype], "WIDTH": width, "ALIGNMENT": alignment}
    texts = (files(__package__).joinpath(f"{name}.cu").read_text() for name in ("common", *names))
    return "\n".join([*(f"#define {name} {value}" for name, value in constants.items()), *texts])


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.cumsum(sizes) - sizes


def _strips(line_counts: np.ndarray, word_counts: np.ndarray) -> np.ndarray:
    """The counts are for each kind of line."""
    height = np.clip(line_counts @ word_counts // _ROWS_TO_FILL_A_GPU, 1, _MOST_LINES)
    strips = []
    for lines, first_line, words, first_word in zip(
        line_counts, _starts(line_counts), word_counts, _starts(word_counts), strict=True
    ):
        line, column = np.mgrid[:lines:height, :words:_WARP].reshape(2, -1)
        sizes = np.minimum(height, lines - line), np.minimum(_WARP, words - column)
        fields = first_line + line, sizes[0], column, sizes[1], first_word + column
        strips.append(np.column_stack(fields))
    return np.concatenate(strips).astype(np.int32)


def of_chain(links: Links, tables: Tables, half: int | None) -> Matrix:
    """Lines of one *kind* have the same low words: as many up spins, and the same parity."""
    sector, bits, bipartite = links.sector, tables.low_bits, half is not None
    words, high_words = np.arange(1 << bits), sector.high_words[links.owned]
    word_kinds = 2 * popcount(words) + parity(words, bipartite)
    kinds = 2 * (sector.up_spins - popcount(high_words))
    kinds += parity(high_words << bits, bipartite) ^ (half or 0)
    word_counts, line_counts = (np.bincount(k, minlength=2 * bits + 2) for k in (word_kinds, kinds))

    words = np.argsort(word_kinds, kind="stable")
    column = np.argsort(words) - _starts(word_counts)[word_kinds]
    walls = words ^ words >> 1
    of_word = [np.where(walls >> k & 1, column[words ^ 3 << k], -1) for k in range(bits - 1)]
    of_word += [column[words ^ 1 << bits - 1], column[words ^ 1]]
    of_word.append(words >> bits - 1 | (words & 1) << 1)

    own = inner = tables.segments[:, START]
    sources = tables.segments[:, SPLIT:]
    if bipartite:
        own, inner = _starts(word_counts[kinds]), _starts(word_counts[kinds ^ 1])
        sources = inner[links.partners]
    order = np.argsort(kinds, kind="stable")
    lines = np.column_stack((own, inner, links.end_spins, links.high_count, sources))[order]
    lines = np.pad(lines, ((0, 0), (0, -lines.shape[1] % 4)))  # for loads of 16 bytes
    strips = _strips(line_counts, word_counts)
    constants: dict[str, object] = {
        "LOW_BITS": bits,
        "HIGH_BONDS": lines.shape[1] - 6,
        "PERIODIC": int(tables.periodic),
        "HAS_HALO": int(links.halo_rows > 0),
    }
    low_diagonal = tables.low_diagonal[:, np.argsort(tables.low_words)[words]]
    return Matrix(
        *("chain", constants, int(line_counts @ word_counts), _WARP * len(strips)),
        [strips, lines.astype(np.int32), np.array(of_word, np.int16)],
        [low_diagonal, tables.segment_diagonal[order]],
    )


def of_octets(octets: Octets, values: np.ndarray, diagonal: np.ndarray) -> Matrix:
    types = {"COLUMN": _C_TYPES[octets.columns.dtype], "CODE": _C_TYPES[octets.codes.dtype]}
    rows, reals = len(diagonal), [np.append(0.0, values).view(float), diagonal]
    constants = {"OCTET": OCTET, "IS_COMPLEX": int(np.iscomplexobj(values)), **types}
    return Matrix("stored", constants, rows, rows, [*octets[:5]], reals)


def of_flips(entries: dict[int, np.ndarray], diagonal: np.ndarray) -> Matrix:
    values, rows = np.array([*entries.values()]), len(diagonal)
    constants: dict[str, object] = {"TERMS": len(values), "VALUES": values.shape[1]}
    flips = np.array([*entries], np.int32)
    return Matrix("flips", constants, rows, rows, [flips], [values, diagonal])
