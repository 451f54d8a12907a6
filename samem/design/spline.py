"""The B-spline basis of one smooth term."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

#: A curve continues along its chord over this last share of the range, one piece of a default
#: spline. Its tangent at the end rests on the fewest data of all.
CHORD = 1 / 3


@dataclass(frozen=True)
class SplineBasis:
    """B-splines that sum to one on ``[lower, upper]`` and continue linearly outside it.

    ``interior`` holds distinct knots strictly inside the range, in the covariate's units.
    """

    lower: float
    upper: float
    interior: tuple[float, ...]
    degree: int

    @property
    def df(self) -> int:
        """Number of basis functions."""
        return len(self.interior) + self.degree + 1

    def unit(self, x: np.ndarray) -> np.ndarray:
        """Map the fitted range to [0, 1], where no result depends on the units."""
        return (np.asarray(x, dtype=float) - self.lower) / (self.upper - self.lower)

    def is_outside(self, x: np.ndarray) -> np.ndarray:
        """Mark the values beyond the fitted range, rounding aside."""
        return np.abs(self.unit(x) - 0.5) > 0.5 + 1e-9

    @cached_property
    def _knots(self) -> np.ndarray:
        ends = np.ones(self.degree + 1)
        return np.concatenate([0 * ends, self.unit(np.array(self.interior)), ends])

    def __call__(self, x: np.ndarray, coefficients: np.ndarray | None = None) -> np.ndarray:
        """Evaluate the basis, (N, df), or the curves with (df, m) ``coefficients``, (N, m)."""
        if coefficients is None:
            coefficients = np.eye(self.df)
        if self.df == 1:
            return np.repeat(coefficients.astype(float), len(x), axis=0)
        spline = BSpline.construct_fast(
            self._knots, np.ascontiguousarray(coefficients, dtype=float), self.degree
        )
        position = self.unit(x)
        inside = np.clip(position, 0.0, 1.0)
        values = spline(inside)
        beyond = np.flatnonzero((position < 0) | (position > 1))
        if len(beyond):
            ends = inside[beyond]
            rise = values[beyond] - spline(np.abs(ends - CHORD))
            values[beyond] += np.abs(position[beyond] - ends)[:, None] / CHORD * rise
        return values

    @cached_property
    def greville(self) -> np.ndarray:
        """(df,) coefficients of the straight line from 0 to 1 across the range."""
        return np.convolve(self._knots[1:-1], np.ones(self.degree) / self.degree, mode="valid")

    @cached_property
    def roughness(self) -> np.ndarray:
        """(df, df) P-spline penalty: squared second differences of the coefficients.

        The differences are divided by the spacing of the coefficients, so that a straight line
        costs nothing on uneven knots too.
        """
        if self.df < 3:
            return np.zeros((self.df, self.df))
        gaps = np.diff(self.greville) * (self.df - 1)
        bends = np.diff(np.diff(np.eye(self.df), axis=0) / gaps[:, None], axis=0)
        return bends.T @ (bends * 2 / (gaps[1:] + gaps[:-1])[:, None])

    def to_state(self) -> list:
        """Return builtins."""
        return [self.lower, self.upper, list(self.interior), self.degree]

    @classmethod
    def from_state(cls, state: list) -> SplineBasis:
        """Reverse :meth:`to_state`."""
        lower, upper, interior, degree = state
        return cls(lower, upper, tuple(interior), degree)
