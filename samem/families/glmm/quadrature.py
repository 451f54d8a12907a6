"""Integrate out the random effects of many subjects, under many labels, at once.

With b = L v and v standard normal, each integral is centred on its mode and scaled by its
curvature. Gauss-Hermite nodes then give adaptive quadrature, and a single node gives Laplace's
approximation. Arrays are (labels, ..., rows or subjects).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
from scipy.special import roots_hermitenorm

from samem.families.glmm.responses import LARGEST_ETA, Response, Rows, Shape

MOST_BY_QUADRATURE = 2  # random effects; the nodes multiply with each further one
#: By the number of random effects, the nodes that a final fit tries in turn. An integrand that
#: needs more than these Gauss-Hermite ones is far from normal, and goes on to the stretched rule.
#: That has even numbers, so that fits saved with more Gauss-Hermite nodes keep their own rule.
HERMITE_NODES = {1: (9,), 2: (7, 11)}
STRETCHED_NODES = {1: (16, 26, 42, 64, 100, 200), 2: (16, 22, 32)}
_NEWTON_STEPS = 60
_LONGEST_STEP = 2.0  # in a row's linear predictor; beyond this a quadratic is no guide
#: A smaller step leaves the mode exact enough: quadrature forgives far more than Laplace does.
_SETTLED, _SETTLED_FOR_STRETCHED, _SETTLED_FOR_LAPLACE = 1e-3, 1e-7, 1e-9
_LEAST_PIVOT = 0.1
_NUDGE = 1e-5  # for the slope of the curvature


@dataclass(frozen=True)
class Piece:
    """Some subjects' rows: the response's, the visits (n,), and Z, (q, N)."""

    rows: Rows
    visits: np.ndarray
    effects: np.ndarray

    @cached_property
    def starts(self) -> np.ndarray:
        """(n,) the position of each subject's first row."""
        return np.cumsum(self.visits) - self.visits

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum (..., N) values by subject."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Repeat (..., n) values for each of a subject's rows."""
        return np.repeat(values, self.visits, axis=-1)


@dataclass(frozen=True)
class Integral:
    """The integrals of a piece.

    Attributes
    ----------
    log_density : (L, n), less the response's constant.
    modes, factor : (L, q, n) the modes of v, and (L, q, q, n) a root of its covariance there.
    points, weights : (L, K, q, n) the nodes in v, and (L, K, n) their posterior probabilities.
    slopes : (L, N) the slope of ``log_density`` in each row's linear predictor.
    root_slopes : (L, q, q, n) its slope in the root.
    curvatures : (L, N) minus each row's curvature at the mode.
    """

    log_density: np.ndarray
    modes: np.ndarray
    factor: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray
    root_slopes: np.ndarray
    curvatures: np.ndarray


@cache
def hermite(count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a standard normal's nodes, (K, size), and their log weights, (K,)."""
    nodes, weights = roots_hermitenorm(count)
    return _product_rule(nodes, weights, size)


@cache
def _stretched(count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for the trapezoidal rule in arcsinh(v): dense near 0, and far-reaching.

    A subject who is always at one end of the range has a cliff on one side of the mode and a long
    tail on the other. Gauss-Hermite nodes, almost evenly spaced, are slow to resolve both.
    """
    steps = np.linspace(-1, 1, count) * np.arcsinh(2 * np.sqrt(count))
    nodes = np.sinh(steps)
    return _product_rule(nodes, np.cosh(steps) * np.exp(-(nodes**2) / 2), size)


def _product_rule(
    nodes: np.ndarray, weights: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    count = len(nodes)
    grid = np.array(list(product(range(count), repeat=size)), dtype=int).reshape(count**size, size)
    return nodes[grid], np.log(weights / weights.sum())[grid].sum(axis=1)


def clipped(eta: np.ndarray) -> np.ndarray:
    """Hold a linear predictor, in place, where nothing overflows."""
    return np.clip(eta, -LARGEST_ETA, LARGEST_ETA, out=eta)


def at_points(
    piece: Piece, eta: np.ndarray, loadings: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return the linear predictors, (L, K, N), at (L, K, q, n) values of v."""
    total = eta[:, None].copy() if not len(loadings) else eta[:, None]
    for k, column in enumerate(loadings):
        part = piece.spread(points[:, :, k])
        part *= column
        total = np.add(part, total, out=part)
    return clipped(total)


def _inverse_root(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return F with F F' the inverse of each (L, q, q, n) matrix, and log|F|, (L, n)."""
    size, left = curvature.shape[1], curvature.copy()
    factor = np.zeros_like(left) + np.eye(size)[:, :, None]
    largest = np.abs(curvature).max(axis=(1, 2), initial=1.0)
    for k in range(size):
        # A zero-inflated count is not log-concave, so a pivot can fall under the prior's 1. It is
        # raised as in Gill and Murray's Cholesky, or each later one would square its error.
        least = (left[:, k, k + 1 :] ** 2).max(axis=1, initial=0.0) / largest
        scale = np.maximum(left[:, k, k], least.clip(_LEAST_PIVOT))[:, None] ** -0.5
        factor[:, :, k] *= scale
        row = left[:, k, k + 1 :] * scale
        factor[:, :, k + 1 :] -= factor[:, :, k, None] * row[:, None]
        left[:, k + 1 :, k + 1 :] -= row[:, :, None] * row[:, None]
    return factor, np.log(np.einsum("lkkn->lkn", factor)).sum(axis=1)


def integrate(
    response: Response,
    piece: Piece,
    eta: np.ndarray,
    root: np.ndarray,
    shape: Shape,
    nodes: int,
    modes: np.ndarray,
) -> Integral:
    """Integrate under each label's (L, N) linear predictor, from earlier ``modes``."""
    loadings, size = root.T @ piece.effects, len(root)
    squares, identity = loadings[:, None] * loadings, np.eye(size)[:, :, None]
    reach = np.maximum.reduceat(np.abs(loadings), piece.starts, axis=-1)
    limit, previous = np.full(modes[:, :1].shape, _LONGEST_STEP), np.zeros_like(modes)
    is_stretched = nodes in STRETCHED_NODES.get(size, ())
    settled = _SETTLED_FOR_STRETCHED if is_stretched else _SETTLED
    for _ in range(_NEWTON_STEPS):
        centre = at_points(piece, eta, loadings, modes[:, None])[:, 0]
        slopes, curvatures = response.newton(piece.rows, centre, shape)
        factor, log_det = _inverse_root(piece.total(curvatures[:, None, None] * squares) + identity)
        gradient = piece.total(slopes[:, None] * loadings) - modes
        step = np.einsum("labn,lbn->lan", factor, np.einsum("labn,lan->lbn", factor, gradient))
        length = (np.abs(step) * reach).sum(axis=1, keepdims=True)
        # A step that turns back has overshot, so the next may go only half as far.
        limit = np.where((step * previous).sum(axis=1, keepdims=True) < 0, limit / 2, limit)
        previous = step * np.minimum(1.0, limit / (length + 1e-300))
        modes = modes + previous
        if length.max(initial=0.0) < (_SETTLED_FOR_LAPLACE if nodes == 1 else settled):
            break

    offsets, log_weights = (_stretched if is_stretched else hermite)(nodes, size)
    points = modes[:, None] + np.einsum("labn,kb->lkan", factor, offsets)
    values, at_nodes = response.terms(piece.rows, at_points(piece, eta, loadings, points), shape)
    weights = piece.total(values) - (points**2).sum(axis=2) / 2
    weights += (log_weights + (offsets**2).sum(axis=1) / 2)[:, None]
    peak = weights.max(axis=1)
    weights = np.exp(np.maximum(weights - peak[:, None], -200.0))
    mass = weights.sum(axis=1)
    weights /= mass[:, None]
    at_nodes *= piece.spread(weights)
    slopes = at_nodes.sum(axis=1)
    root_slopes = np.zeros((len(eta), size, size, len(piece.visits)))
    for a, column in enumerate(piece.effects):
        root_slopes[:, a] = np.einsum("lkn,lkbn->lbn", piece.total(at_nodes * column), points)

    if nodes == 1 and size:
        # Laplace's determinant moves with the linear predictor, directly and through the mode.
        covariance = piece.spread(np.einsum("lakn,lbkn->labn", factor, factor))
        pulled = np.einsum("labn,bn->lan", covariance, loadings)
        third = (
            response.newton(piece.rows, centre + _NUDGE, shape)[1]
            - response.newton(piece.rows, centre - _NUDGE, shape)[1]
        ) / (2 * _NUDGE)
        direct = -third * (pulled * loadings).sum(axis=1) / 2
        shift = np.einsum(
            "labn,lbn->lan", covariance, piece.spread(piece.total(direct[:, None] * loadings))
        )
        extra = direct - curvatures * (shift * loadings).sum(axis=1)
        by_row = (
            extra[:, None] * piece.spread(modes)
            + slopes[:, None] * shift
            - curvatures[:, None] * pulled
        )
        root_slopes += piece.total(piece.effects[:, None] * by_row[:, None])
        slopes = slopes + extra
    log_density = peak + np.log(mass) + log_det
    return Integral(log_density, modes, factor, points, weights, slopes, root_slopes, curvatures)
