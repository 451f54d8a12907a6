"""The expected log-likelihood to second order in the root L, with the noise profiled out.

With A = Z'V^-1 Z and S = E[u s s'] for s = Z'V^-1 r, its gradient in LL' is (S / scale - A) / 2.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from samem.families.cohort import Cohort
from samem.families.gaussian import algebra
from samem.families.gaussian.variance import LARGEST_ROOT, Improved, Residuals
from samem.families.roots import root_directions
from samem.support.stacks import times
from samem.support.steps import damped_step

_MOST_STEPS, _TRIES = 10, 4
_FLAT = 1e-8  # of the curvature, scaled to a unit diagonal: such a direction is left alone


@dataclass(frozen=True)
class RootExpansion:
    """The expansion at one root. ``floor`` is the least noise variance."""

    cohort: Cohort
    residuals: Residuals
    root: np.ndarray
    floor: float

    @cached_property
    def _covariance(self) -> tuple[np.ndarray, np.ndarray]:
        return algebra.effect_covariance(self.root, self.residuals.zz)

    @cached_property
    def n_rows(self) -> float:
        """The weighted number of rows that have this root."""
        return max(float(self.cohort.weights * self.residuals.shares @ self.cohort.visits), 1e-12)

    @cached_property
    def improved(self) -> Improved:
        """The value, with the noise variance that gives it."""
        residuals, weights, (covariance, log_det) = (
            self.residuals,
            self.cohort.weights,
            self._covariance,
        )
        explained = np.einsum("abn,abn->n", covariance, residuals.effects)
        squares = max(float((residuals.squares - explained) @ weights), 0.0)
        scale = max(squares / self.n_rows, self.floor)
        log_det = (log_det + residuals.log_det) @ (weights * residuals.shares)
        value = -(self.n_rows * np.log(scale) + squares / scale + log_det) / 2
        return Improved(float(value), scale, self.root)

    @property
    def value(self) -> float:
        """The expected log-likelihood, up to a constant."""
        return self.improved.value

    def maximised(self, tolerance: float) -> RootExpansion:
        """Take damped Newton steps until one would gain less than ``tolerance``."""

        def at(root: np.ndarray) -> tuple[float, RootExpansion]:
            other = replace(self, root=root)
            return other.value if np.abs(root).max() <= LARGEST_ROOT else -np.inf, other

        best = self
        for _ in range(_MOST_STEPS):
            step = (best.inverse_curvature @ best.gradient.ravel()).reshape(best.root.shape)
            tries = _TRIES * bool(np.vdot(step, best.gradient) > tolerance / 2)
            if not (found := damped_step(at, best.root, step, best.value, tries, shrink=3)):
                break
            best = found[1]
        return best

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return A and S / scale, (q, q, n)."""
        zz = self.residuals.zz
        left = np.eye(len(zz))[:, :, None] - times(zz, self._covariance[0])
        seen = times(times(left, self.residuals.effects), left.swapaxes(0, 1))
        return times(left, zz), seen / self.improved.scale

    @cached_property
    def _excess(self) -> np.ndarray:
        (expected, seen), weights = self._moments, self.cohort.weights
        return seen @ weights - expected @ (weights * self.residuals.shares)

    @property
    def gradient(self) -> np.ndarray:
        """(q, q)."""
        return self._excess @ self.root

    @cached_property
    def inverse_curvature(self) -> np.ndarray:
        """Invert minus the Hessian, (q q, q q), where the root can move, and make it positive."""
        (expected, seen), weights, size = self._moments, self.cohort.weights, len(self.root)
        directions = root_directions(self.cohort.columns, self.root)
        moves = directions @ self.root.T
        moves = (moves + moves.swapaxes(1, 2)).reshape(len(moves), size**2)
        other = (seen - expected * (self.residuals.shares / 2)) * weights
        products = np.tensordot(expected, other, (2, 2)).transpose(0, 2, 1, 3)
        through_scale = moves @ (seen @ weights).ravel()
        curvature = moves @ products.reshape(size**2, size**2) @ moves.T
        curvature -= np.outer(through_scale, through_scale) / (2 * self.n_rows)
        curvature -= np.tensordot(self._excess @ directions, directions, ((1, 2), (1, 2)))
        unit = np.sqrt(np.abs(curvature.diagonal()) + 1e-100)
        values, vectors = np.linalg.eigh(curvature / np.outer(unit, unit))
        axes = (vectors.T / unit) @ directions.reshape(len(directions), size**2)
        return (axes.T * (np.abs(values) / (values**2 + _FLAT**2))) @ axes
