"""Level statistics."""

import numpy as np


def unresolved_gaps(energies: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Which gaps can't be told from a degeneracy, given each level's largest error."""
    rounding = 1e-13 * max(1.0, np.abs(energies).max())
    return np.diff(energies) <= rounding + errors[1:] + errors[:-1]


def gap_ratios(energies: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """NaN beside a degenerate level."""
    gaps = np.where(unresolved_gaps(energies, errors), np.nan, np.diff(energies))
    return np.minimum(gaps[1:], gaps[:-1]) / np.maximum(gaps[1:], gaps[:-1])
