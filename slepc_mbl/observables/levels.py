"""Level statistics."""

import numpy as np


def unresolved_gaps(energies: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Which gaps can't be told from a degeneracy: a level lies within its residual of the truth."""
    rounding = 1e-13 * max(1.0, np.abs(energies).max())
    return np.diff(energies) <= rounding + residuals[1:] + residuals[:-1]


def gap_ratios(energies: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """NaN beside a degenerate level."""
    gaps = np.where(unresolved_gaps(energies, residuals), np.nan, np.diff(energies))
    return np.minimum(gaps[1:], gaps[:-1]) / np.maximum(gaps[1:], gaps[:-1])
