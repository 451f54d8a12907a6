"""The log of a baseline hazard, as a natural spline in log time, and its integral."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samem.design.knots import quantiles

_EVENTS_PER_KNOT, _MOST_KNOTS = 10, 2  # interior knots, by the events of the rarest cause
_CELL = 0.2  # in log time; two Gauss nodes then leave a relative error near 1e-6
_BEFORE = _CELL * np.cumsum(1.15 ** np.arange(26))  # to e^-49 of the first time, in wider cells
_GAUSS = np.array([-1, 1]) / np.sqrt(3)
_LARGEST = 50.0  # keeps a trial step's hazard from overflowing


def place_knots(
    event_times: np.ndarray, repeats: np.ndarray, fewest: int, is_smooth: bool
) -> tuple[float, ...]:
    """Return knots in log time, at quantiles. Two give a straight line, which is Weibull's."""
    count = min(fewest // _EVENTS_PER_KNOT, _MOST_KNOTS) * is_smooth
    knots = np.unique(quantiles(np.log(event_times), repeats, np.linspace(0.02, 0.98, count + 2)))
    return tuple(knots.tolist()) if len(knots) > 1 else (knots[0] - 1.0, knots[0] + 1.0)


def natural_spline(log_times: np.ndarray, knots: tuple[float, ...]) -> np.ndarray:
    """Return (..., knots) columns of order 1: a constant, a line, and cubics with straight ends."""
    at = (log_times - knots[0]) / (knots[-1] - knots[0])
    columns = [np.ones_like(at), at - 0.5]
    for knot in (np.array(knots[1:-1]) - knots[0]) / (knots[-1] - knots[0]):
        first, middle, last = (np.maximum(at - k, 0) ** 3 for k in (0, knot, 1))
        columns.append(10 * (middle - (1 - knot) * first - knot * last))
    return np.stack(columns, axis=-1)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Cells of log time that end at each of some ``times``, so that sums over them integrate."""

    times: np.ndarray
    knots: tuple[float, ...]

    @cached_property
    def _edges(self) -> np.ndarray:
        given = np.log(self.times[self.times > 0]) if self.times.any() else np.zeros(1)
        if self.times.all():
            # A hazard that falls steeply after late entry need have no integral from zero.
            return np.union1d(given, np.arange(given.min(), given.max(), _CELL))
        first = min(given.min(), self.knots[0])
        grid = np.concatenate([first - _BEFORE, np.arange(first, given.max(), _CELL)])
        return np.union1d(given, grid)

    @cached_property
    def places(self) -> np.ndarray:
        """The number of cells before each time."""
        with np.errstate(divide="ignore"):
            return np.searchsorted(self._edges, np.log(self.times))

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        half = np.diff(self._edges)[:, None] / 2
        nodes = self._edges[:-1, None] + half * (1 + _GAUSS)
        return natural_spline(nodes, self.knots), nodes + np.log(half + 1e-300)

    @property
    def basis(self) -> np.ndarray:
        """(cells, 2, knots) the spline at the nodes."""
        return self._nodes[0]

    def masses(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the hazard's integral around each node, (cells, 2)."""
        return np.exp(np.minimum(self.basis @ coefficients + self._nodes[1], _LARGEST))

    def running(self, by_cell: np.ndarray) -> np.ndarray:
        """Sum (cells, ...) values up to each time."""
        return np.concatenate([np.zeros((1, *by_cell.shape[1:])), by_cell.cumsum(axis=0)])[
            self.places
        ]

    def beyond(self, by_time: np.ndarray) -> np.ndarray:
        """Sum values, one per time, over the times after each cell."""
        totals = np.bincount(self.places.ravel(), by_time.ravel(), len(self._edges))
        return totals[::-1].cumsum()[::-1][1:]
