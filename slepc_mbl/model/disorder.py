"""Random fields and bonds, as a pure function of (seed, L, h, distribution, sample index)."""

import hashlib
import math
from statistics import NormalDist

import numpy as np

DISTRIBUTIONS = ("uniform", "gaussian", "quasiperiodic")
INVERSE_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def _from_words(words: np.ndarray) -> np.ndarray:
    return ((words >> np.uint64(12)).astype(float) + 0.5) / 2.0**52  # never 0 or 1


def _uniform(key: str, count: int) -> np.ndarray:
    # A standard hash rather than NumPy's generators, whose streams may change between releases.
    return _from_words(np.frombuffer(hashlib.shake_256(key.encode()).digest(8 * count), "<u8"))


def generator_for(seed: int, L: int, h: float, index: int) -> np.random.Generator:
    key = f"slepc_mbl/{seed}/{L}/{(h + 0.0).hex()}/model/{index}".encode()
    entropy = int.from_bytes(hashlib.shake_256(key).digest(16), "little")
    return np.random.Generator(np.random.PCG64(entropy))


def stable_uniform(random: np.random.Generator, count: int) -> np.ndarray:
    """On (0, 1). NumPy keeps the raw bits the same in all its releases, but nothing else."""
    return _from_words(random.bit_generator.random_raw(count))


def draw_bond_factors(
    seed: int, L: int, h: float | None, spread: float, index: int, count: int
) -> np.ndarray:
    label = "given" if h is None else (h + 0.0).hex()
    return 1 + spread * (2 * _uniform(f"slepc_mbl/{seed}/{L}/{label}/bonds/{index}", count) - 1)


def draw_fields(seed: int, L: int, h: float, distribution: str, index: int) -> np.ndarray:
    key = f"slepc_mbl/{seed}/{L}/{(h + 0.0).hex()}/{distribution}/{index}"
    return distributed(_uniform(key, L), h, distribution)


def distributed(uniform: np.ndarray, h: float, distribution: str) -> np.ndarray:
    if distribution == "uniform":
        return h * (2 * uniform - 1)
    if distribution == "gaussian":
        return h * np.array([NormalDist().inv_cdf(value) for value in uniform])
    turns = [INVERSE_GOLDEN_RATIO * site + uniform[0] for site in range(1, len(uniform) + 1)]
    return h * np.array([math.cos(2 * math.pi * turn) for turn in turns])


def draw_row(seed: int, L: int, h: float | None, index: int, rows: int) -> int:
    label = "given" if h is None else (h + 0.0).hex()
    return int(rows * _uniform(f"slepc_mbl/{seed}/{L}/{label}/initial/{index}", 1)[0])
