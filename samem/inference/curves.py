"""Subgroup curves with pointwise or simultaneous bands."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from samem.inference.wald import critical_value

GRID = 100  # points of a curve
_DRAWS = 20_000  # settle a simultaneous band's width to about 1%


def band(
    rows: np.ndarray,
    coefficients: np.ndarray,
    covariance: np.ndarray,
    alpha: float,
    simultaneous: bool,
    df: float = np.inf,
) -> dict[str, np.ndarray]:
    """Return fit, se, lower and upper at some rows; a simultaneous band covers them all at once."""
    values, vectors = np.linalg.eigh(covariance)
    loadings = rows @ (vectors * np.sqrt(np.maximum(values, 0.0)))
    fit, se = rows @ coefficients, np.linalg.norm(loadings, axis=1)
    if simultaneous:
        alpha = min(alpha, 2 * ndtr(-_largest_deviation(loadings, se, alpha)))
    critical = critical_value(alpha, df)
    return {"fit": fit, "se": se, "lower": fit - critical * se, "upper": fit + critical * se}


def _largest_deviation(loadings: np.ndarray, se: np.ndarray, alpha: float) -> float:
    """Simulate the 1 - alpha quantile of the largest standardised error along a curve."""
    usable = np.flatnonzero(se > 0)
    draws = np.random.default_rng(0).standard_normal((loadings.shape[1], _DRAWS))
    largest = np.zeros(_DRAWS)
    for part in np.array_split(usable, 1 + len(usable) // GRID):
        errors = np.abs(loadings[part] / se[part, None] @ draws)
        largest = np.maximum(largest, errors.max(axis=0, initial=0.0))
    return float(np.quantile(largest, 1 - alpha))
