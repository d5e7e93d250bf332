"""Random fields as a pure function of (seed, L, h, distribution, sample index)."""

import hashlib
import math
from statistics import NormalDist

import numpy as np

DISTRIBUTIONS = ("uniform", "gaussian", "quasiperiodic")
_INVERSE_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def draw_fields(seed: int, L: int, h: float, distribution: str, index: int) -> np.ndarray:
    # A standard hash rather than NumPy's generators, whose streams may change between releases.
    key = f"slepc_mbl/{seed}/{L}/{(h + 0.0).hex()}/{distribution}/{index}"
    words = np.frombuffer(hashlib.shake_256(key.encode()).digest(8 * L), dtype="<u8")
    uniform = ((words >> np.uint64(12)).astype(float) + 0.5) / 2.0**52  # never 0 or 1
    if distribution == "uniform":
        return h * (2 * uniform - 1)
    if distribution == "gaussian":
        return h * np.array([NormalDist().inv_cdf(value) for value in uniform])
    turns = [_INVERSE_GOLDEN_RATIO * site + uniform[0] for site in range(1, L + 1)]
    return h * np.array([math.cos(2 * math.pi * turn) for turn in turns])
