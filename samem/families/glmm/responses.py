"""The distribution of one observation given its linear predictor.

Rows lie along the last axis of ``eta``. A family's ``shape`` holds its unconstrained parameters.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from samem.families.base import Family

Shape = tuple[float, ...]
#: Arrays with a value per row: "y", and any of "trials", "lower" and "upper".
Rows = dict[str, np.ndarray]
Pair = tuple[np.ndarray, np.ndarray]

LARGEST_ETA = 30.0  # a probability or a rate is then as good as 0, and nothing overflows
LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)


def normal_hazard(z: np.ndarray, log_cdf: np.ndarray) -> np.ndarray:
    """Return phi(z) / Phi(z)."""
    return np.exp(-(z**2) / 2 - LOG_ROOT_2PI - log_cdf)


class ShapeParameter(NamedTuple):
    """One entry of a ``shape``. With a ``label`` for the summary, it is reported as ``natural``."""

    name: str
    lowest: float
    highest: float
    start: float
    label: str = ""
    natural: Callable[[float], float] = np.exp


class Response(Family):
    """A family whose observations are independent, given their linear predictors."""

    @property
    def shapes(self) -> tuple[ShapeParameter, ...]:
        """The entries of its ``shape``."""
        return ()

    @abstractmethod
    def n_nodes(self, n_effects: int, visits: np.ndarray) -> int:
        """Return the nodes per random effect: 1 is Laplace's approximation."""

    def widened(self, shape: Shape, variance: np.ndarray) -> tuple[Shape, np.ndarray]:
        """Take into the shape what it can of eta's variance, so that the mean needs no integral."""
        return shape, variance

    def rows(self, y: np.ndarray, extras: Rows, offset: float, unit: float) -> Rows:
        """Return what the other methods need of some rows."""
        return {"y": y}

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        """Return the part of each row's log probability that is free of eta."""
        return np.zeros(len(rows["y"]))

    @abstractmethod
    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        """Return the rest of the log probability, and its slope in eta."""

    @abstractmethod
    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        """Return that slope, and minus the curvature."""

    @abstractmethod
    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        """Return the mean and the variance of a new observation."""

    @abstractmethod
    def cdf(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        """Return the probabilities of less than y, and of y or less."""

    @abstractmethod
    def draw(self, rows: Rows, eta: np.ndarray, shape: Shape, rng: Generator) -> np.ndarray:
        """Draw a response for each row."""

    def extremes(self, rows: Rows) -> Pair:
        """Mark the rows that are at the bottom of the response's range, and those at its top."""
        return rows["y"] <= self.support[0], rows["y"] >= self.support[1]
