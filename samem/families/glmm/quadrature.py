"""Integrate out the random effects of many subjects, under many labels, at once.

With b = L v and v standard normal, each integral is centred on its mode and scaled by its
curvature. Gauss-Hermite nodes then give adaptive quadrature, and a single node gives Laplace's
approximation. Arrays are (labels, ..., rows or subjects).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from samem.families.glmm.responses import LARGEST_ETA, Response, Rows, Shape
from samem.support.stacks import subject_grams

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
_STRAGGLERS = 0.3  # the share of subjects whose modes still move, under which they go on alone
_LEAST_PIVOT = 0.1
_NUDGE = 1e-5  # for the slope of the curvature
_CELLS = 2**17  # labels times nodes times rows, which fit the processor's cache

# glibc hands freed memory back to the system beyond twice the largest array freed so far, and the
# page faults of taking it again would be a fifth of each E step. This one is never touched.
np.empty(16 * _CELLS)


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

    def products(self, values: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Sum (L, N) values times (q, q, N) ones by subject, (L, q, q, n)."""
        if (size := len(squares)) <= MOST_BY_QUADRATURE:
            return self.total(values[:, None, None] * squares)
        sums = subject_grams(values.T, squares.reshape(size * size, -1).T, self.visits)
        return np.ascontiguousarray(sums).reshape(len(values), size, size, -1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Repeat (..., n) values for each of a subject's rows."""
        return values.repeat(self.visits, axis=-1)

    def take(self, subjects: np.ndarray | slice, rows: np.ndarray | slice) -> Piece:
        """Return some subjects, who have these rows."""
        response = {name: values[rows] for name, values in self.rows.items()}
        return Piece(response, self.visits[subjects], self.effects[:, rows])

    def split(self, cells: int) -> Iterator[tuple[Piece, slice, slice]]:
        """Yield pieces that fit the cache at ``cells`` a row, with their subjects and rows."""
        ends = self.starts + self.visits
        edges = np.flatnonzero(np.diff(ends * cells // _CELLS)) + 1
        for first, last in pairwise([0, *edges, len(ends)]):
            subjects, rows = slice(first, last), slice(self.starts[first], ends[last - 1])
            yield self.take(subjects, rows), subjects, rows


class Integral(NamedTuple):
    """The integrals of some subjects.

    Attributes
    ----------
    log_density : (L, n), less the response's constant.
    frame : (L, q, 1 + q, n) the mode of v, beside a root of its covariance there.
    weights, means : (L, K, n) the nodes' posterior probabilities, and (L, q, n) the mean of v.
    slopes : (L, N) the slope of ``log_density`` in each row's linear predictor.
    root_slopes : (L, q, q, n) its slope in the root.
    curvatures : (L, N) minus each row's curvature at the mode.
    """

    log_density: np.ndarray
    frame: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    slopes: np.ndarray
    root_slopes: np.ndarray
    curvatures: np.ndarray


@cache
def _rule(count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return 1 beside each node, (K, 1 + size), and its log weight over a normal's density, (K, 1).

    The stretched rule is the trapezoidal one in arcsinh(v): dense near 0, and far-reaching. A
    subject who is always at one end of the range has a cliff on one side of the mode and a long
    tail on the other. Gauss-Hermite nodes, almost evenly spaced, are slow to resolve both.
    """
    if count in STRETCHED_NODES.get(size, ()):
        steps = np.linspace(-1, 1, count) * np.arcsinh(2 * np.sqrt(count))
        nodes = np.sinh(steps)
        weights = np.cosh(steps) * np.exp(-(nodes**2) / 2)
    else:
        nodes, weights = roots_hermitenorm(count)
    grid = np.array(list(product(range(count), repeat=size)), dtype=int)
    logs = np.log(weights / weights.sum()) + nodes**2 / 2
    return np.insert(nodes[grid], 0, 1.0, axis=1), logs[grid].sum(axis=1, keepdims=True)


def clipped(eta: np.ndarray) -> np.ndarray:
    """Hold a linear predictor, in place, where nothing overflows."""
    return eta.clip(-LARGEST_ETA, LARGEST_ETA, out=eta)


def points_of(frame: np.ndarray, nodes: int) -> np.ndarray:
    """Return the values of v, (L, K, q, n), at the nodes that an `Integral.frame` places."""
    return (_rule(nodes, frame.shape[1])[0] @ frame).swapaxes(1, 2)


def at_nodes(
    piece: Piece, eta: np.ndarray, root: np.ndarray, frame: np.ndarray, nodes: int
) -> np.ndarray:
    """Return the linear predictors, (L, K, N), at those nodes."""
    lines = np.einsum("an,labn->lbn", root.T @ piece.effects, piece.spread(frame))
    lines[:, 0] += eta
    return clipped(_rule(nodes, len(root))[0] @ lines)


def _inverse_root(curvature: np.ndarray) -> np.ndarray:
    """Return the triangular F with F F' the inverse of each (L, q, q, n) matrix."""
    if (size := curvature.shape[1]) == 1:
        return 1 / np.sqrt(np.maximum(curvature, _LEAST_PIVOT))
    left, factor = curvature.copy(), np.zeros_like(curvature) + np.eye(size)[:, :, None]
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
    return factor


def _climb(
    response: Response,
    piece: Piece,
    eta: np.ndarray,
    root: np.ndarray,
    shape: Shape,
    modes: np.ndarray,
    settled: float,
    resumed: tuple[int, np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, ...]:
    """Return the modes, and the factor, linear predictors and curvatures of Newton's last step.

    ``resumed`` holds the steps taken so far, the limit on the next one, and the latest.
    """
    loadings = root.T @ piece.effects
    squares, identity = loadings[:, None] * loadings, np.eye(len(root))[:, :, None]
    reach = np.maximum.reduceat(np.abs(loadings), piece.starts, axis=-1)
    first, limit, previous = resumed or (0, np.full(1, _LONGEST_STEP), np.zeros(1))
    for done in range(first + 1, _NEWTON_STEPS + 1):
        centre = clipped(eta + np.einsum("an,lan->ln", loadings, piece.spread(modes)))
        slopes, curvatures = response.newton(piece.rows, centre, shape)
        factor = _inverse_root(piece.products(curvatures, squares) + identity)
        gradient = piece.total(slopes[:, None] * loadings) - modes
        step = np.einsum("labn,lbn->lan", factor, np.einsum("labn,lan->lbn", factor, gradient))
        length = (np.abs(step) * reach).sum(axis=1, keepdims=True)
        # A step that turns back has overshot, so the next may go only half as far.
        limit = np.where((step * previous).sum(axis=1, keepdims=True) < 0, limit / 2, limit)
        previous = step * np.minimum(1.0, limit / (length + 1e-300))
        modes, longest = modes + previous, length.max(axis=(0, 1))
        if longest.max() < settled or done == _NEWTON_STEPS:
            break
        if 0 < (moving := longest > _SETTLED_FOR_LAPLACE).sum() < _STRAGGLERS * len(moving):
            rows = np.flatnonzero(piece.spread(moving))
            rest = piece.take(moving, rows)
            so_far = done, limit[..., moving], previous[..., moving]
            modes[..., moving], factor[..., moving], centre[:, rows], curvatures[:, rows] = _climb(
                response, rest, eta[:, rows], root, shape, modes[..., moving], settled, so_far
            )
            break
    return modes, factor, centre, curvatures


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
    settled = _SETTLED_FOR_STRETCHED if nodes in STRETCHED_NODES.get(size, ()) else _SETTLED
    settled = _SETTLED_FOR_LAPLACE if nodes == 1 else settled
    modes, factor, centre, curvatures = _climb(response, piece, eta, root, shape, modes, settled)

    # All that is linear in a node is a product with the rule, so few arrays have every node.
    (rule, log_weights), frame = _rule(nodes, size), np.concatenate([modes[:, :, None], factor], 2)
    points = points_of(frame, nodes)
    values, slopes = response.terms(piece.rows, at_nodes(piece, eta, root, frame, nodes), shape)
    weights = piece.total(values)
    weights += log_weights - np.einsum("lkan,lkan->lkn", points, points) / 2
    peak = weights.max(axis=1)
    weights -= peak[:, None]
    np.exp(np.maximum(weights, -200.0, out=weights), out=weights)
    mass = weights.sum(axis=1)
    weights /= mass[:, None]
    slopes *= piece.spread(weights)
    means, moments = np.einsum("lkn,lkan->lan", weights, points), rule.T @ slopes
    by_effect = piece.total(piece.effects[:, None] * moments[:, None])
    slopes, root_slopes = moments[:, 0], np.einsum("lacn,lbcn->labn", by_effect, frame)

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
    log_density = peak + np.log(mass * np.einsum("lkkn->lkn", factor).prod(axis=1))
    return Integral(log_density, frame, weights, means, slopes, root_slopes, curvatures)
