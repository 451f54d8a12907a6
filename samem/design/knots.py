"""Places the knots of a smooth term so that the data determine every basis function."""

from __future__ import annotations

import numpy as np
import pandas as pd

from samem.design.spline import SplineBasis
from samem.exceptions import DataError
from samem.formula.smooths import SmoothOptions
from samem.frames.scales import Scale
from samem.support.messages import Notes, listing

_LARGEST_MULTIPLIER = 1000
_BINS = 1024
_SAMPLE_ROWS = 5_000


def frequencies(weights: np.ndarray) -> np.ndarray:
    """Turn subject weights into numbers of repeats that do not depend on their scale.

    These are the smallest integers in the same ratios if a small multiplier finds them, and
    otherwise the ratios to the smallest weight.
    """

    def whole(values: np.ndarray) -> np.ndarray:
        return (np.abs(values - np.rint(values)) <= 1e-12 * values).all(axis=-1)

    ratios = weights / weights.min()
    distinct = np.unique(ratios)
    multipliers = np.arange(1, _LARGEST_MULTIPLIER + 1)
    for multiplier in multipliers[whole(multipliers[:, None] * distinct[:50])]:
        if whole(multiplier * distinct):
            return np.rint(multiplier * ratios)
    return ratios


def quantiles(x: np.ndarray, repeats: np.ndarray | None, shares: np.ndarray) -> np.ndarray:
    """Return the type 7 quantiles of ``x`` at some ``shares``, each value repeated as given.

    A histogram finds the few bins that hold the wanted ranks, and only those are sorted.
    """
    lower, upper = x.min(), x.max()
    bins = ((x - lower) / (upper - lower or 1.0) * _BINS).astype(np.intp)
    mass = np.bincount(bins, repeats)
    ends = np.cumsum(mass)
    fraction, rank = np.modf((ends[-1] - 1) * shares)
    ranks = np.array([rank, rank + 1])
    holders = np.minimum(np.searchsorted(ends, ranks, side="right"), len(ends) - 1)
    wanted = np.zeros(len(mass), dtype=bool)
    wanted[holders] = True
    rows = np.flatnonzero(wanted[bins])
    rows = rows[np.argsort(x[rows])]
    cumulative = np.arange(1, len(rows) + 1) if repeats is None else np.cumsum(repeats[rows])
    skipped = np.cumsum(mass * ~wanted)[holders]
    found = np.searchsorted(cumulative, ranks - skipped, side="right")
    below, above = x[rows[np.minimum(found, len(rows) - 1)]]
    return below + fraction * (above - below)


class _Covariate:
    """A covariate's sorted values. Those that differ only by rounding count as one."""

    def __init__(self, x: np.ndarray) -> None:
        self.values = np.sort(x)
        self.lower, self.upper = float(self.values[0]), float(self.values[-1])
        largest = max(abs(self.lower), abs(self.upper))
        self.resolution = 1e-9 * (self.upper - self.lower) + 2 * float(np.spacing(largest))

    def after(self, value: float) -> float:
        """Return the next distinct value, or infinity."""
        i = np.searchsorted(self.values, value + self.resolution, side="right")
        return float(self.values[i]) if i < len(self.values) else np.inf

    def count_distinct(self, most: int) -> int:
        """Count the distinct values, stopping at ``most``."""
        number, value = 0, self.lower
        while number < most and value < np.inf:
            number, value = number + 1, self.after(value)
        return number

    def determines(self, interior: list[float], degree: int) -> bool:
        """Tell whether the basis has full rank, by the Schoenberg-Whitney condition.

        Each basis function must have a value of its own inside its support. The smallest and the
        largest serve the first and the last.
        """
        knots = [self.lower] * (degree + 1) + interior + [self.upper] * (degree + 1)
        value = self.lower
        for i in range(1, len(interior) + degree):
            value = self.after(max(value, knots[i]))
            if value >= knots[i + degree + 1] - self.resolution:
                return False
        return True

    def usable(self, candidates: np.ndarray, degree: int) -> list[float]:
        """Keep the knots that are distinct, inside the range and supported by the data."""
        kept: list[float] = []
        for knot in candidates.tolist():
            previous = kept[-1] if kept else self.lower
            inside = previous + self.resolution < knot < self.upper - self.resolution
            if inside and self.determines([*kept, knot], degree):
                kept.append(knot)
        return kept


def place_knots(
    name: str,
    x: np.ndarray,
    repeats: np.ndarray | None,
    options: SmoothOptions,
    scale: Scale,
    notes: Notes,
) -> SplineBasis:
    """Return the basis asked for, or with a warning a smaller one that has full rank."""
    # What a sample supports, all the rows do: only a doubtful basis needs them all sorted.
    covariate = _Covariate(np.append(x[:: len(x) // _SAMPLE_ROWS + 1], [x.min(), x.max()]))
    if covariate.count_distinct(options.df) < options.df:
        covariate = _Covariate(pd.unique(x))
    df = covariate.count_distinct(options.df)
    if df < 2:
        raise DataError(
            f"The covariate of {name} is constant in the rows that are used, so it has no curve. "
            "Remove the term."
        )
    degree = min(options.degree, df - 1)
    number = df - degree - 1
    if options.knots == "quantile":
        candidates = quantiles(x, repeats, np.arange(1, number + 1) / (number + 1))
    elif options.knots == "uniform":
        candidates = np.linspace(covariate.lower, covariate.upper, number + 2)[1:-1]
    else:
        candidates = np.sort(scale.to_numbers(list(options.knots), f"the knots of {name}"))
        inside = (candidates > covariate.lower) & (candidates < covariate.upper)
        if not inside.all() or (np.diff(candidates) == 0).any():
            lower, upper = scale.from_numbers([covariate.lower, covariate.upper])
            raise DataError(
                f"The knots of {name} ({listing(options.knots, 10)}) must be distinct and strictly "
                f"inside its range, {lower} to {upper}. Give the interior knots only."
            )
    interior = covariate.usable(candidates, degree)
    if len(interior) < len(candidates):
        interior = _Covariate(pd.unique(x)).usable(candidates, degree)
    basis = SplineBasis(covariate.lower, covariate.upper, tuple(interior), degree)
    if basis.df < options.df:
        cause = f"only {df} distinct values"
        if basis.df < df:
            cause = "many tied values, or too few between its knots"
        change = f" and its degree to {degree}" if degree < options.degree else ""
        notes.add(
            f"The covariate of {name} has {cause}, so its df was lowered from {options.df} to "
            f"{basis.df}{change}. Set df or knots in s() to choose the basis yourself."
        )
    return basis
