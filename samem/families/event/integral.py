"""The event's factor of the likelihood, averaged over normal random effects.

For N cases, with b normal around 0, it is the mean of exp(pull'b - sum_t exp(rate_t + z_t'b)).
Each of S terms is one cause's hazard around one time. The z_t point nearly the same way, so the
sum varies along one or two directions of b, however many random effects there are. Those two get
adaptive Gauss-Hermite nodes. Over the others, each term has the mean of a lognormal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import roots_hermitenorm

from samem.support.steps import to_posterior

_RULES = roots_hermitenorm(11), roots_hermitenorm(3)
_POWER_STEPS, _NEWTON_STEPS = 2, 4
_LONGEST_STEP = 2.0  # in a log hazard
_LARGEST = 50.0  # in logs; keeps a trial step's hazard from overflowing


@dataclass(frozen=True)
class Integral:
    """The log of the mean, (N,), and expectations given the event as well.

    Attributes
    ----------
    hazards : (N, S) of each term.
    moved : (N, S, q) of each term times b.
    slope, bend : (N, q) and (N, q, q), the log's derivatives in b's mean and its covariance.
    """

    log: np.ndarray
    hazards: np.ndarray
    moved: np.ndarray
    slope: np.ndarray
    bend: np.ndarray


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply (N, a, b) by (N, b)."""
    return np.einsum("nab,nb->na", matrices, vectors)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("na,na->n", left, right)


def _exp(logs: np.ndarray) -> np.ndarray:
    """Exponentiate in place, short of overflow and of subnormal numbers, which are slow."""
    return np.exp(np.clip(logs, -4 * _LARGEST, _LARGEST, out=logs), out=logs)


def _main_axis(
    spread: np.ndarray, covariance: np.ndarray, guess: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the combination of b that moves the terms most, at variance 1, and b's slope on it."""
    for _ in range(_POWER_STEPS):
        guess = apply(spread, apply(covariance, guess))
        guess /= np.sqrt(_dot(guess, guess) + 1e-300)[:, None]
    axis = apply(covariance, guess)
    deviation = np.sqrt(np.abs(_dot(axis, guess)) + least)[:, None]
    return guess / deviation, axis / deviation


def _peak(rates: np.ndarray, loads: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where the integrand is highest along one axis, and its width there."""
    at, squares = np.zeros(len(rates)), loads**2
    longest = _LONGEST_STEP / np.sqrt(squares.max(axis=1) + 1e-18)
    for _ in range(_NEWTON_STEPS):
        terms = _exp(rates + loads * at[:, None])
        curvature = 1 + _dot(terms, squares)
        at += np.clip((pull - at - _dot(terms, loads)) / curvature, -longest, longest)
    return at, curvature**-0.5


def integrate(
    rates: np.ndarray, z: np.ndarray, pull: np.ndarray, covariance: np.ndarray
) -> Integral:
    """Integrate, given (N, S) ``rates``, (N, S, q) ``z``, (N, q) ``pull`` and b's covariance."""
    turned, rest, found = z.swapaxes(1, 2).copy(), covariance, []
    spread = (turned * _exp(rates - rates.max(axis=1, keepdims=True))[:, None]) @ z
    guess = z[:, -1] + 1e-3 * np.einsum("nqq->nq", spread)
    least = 1e-12 * np.einsum("nqq->n", covariance) + 1e-24  # any less is a rounding error
    for nodes, weights in _RULES:
        dual, axis = _main_axis(spread, rest, guess, least)
        rest = rest - axis[:, :, None] * axis[:, None]
        loads, along = apply(z, axis), _dot(pull, axis)
        centre, width = _peak(rates, loads, along)
        rates, offsets = rates + loads * centre[:, None], width[:, None] * nodes
        at = centre[:, None] + offsets
        logs = np.log(width)[:, None] + np.log(weights / weights.sum()) + nodes**2 / 2
        factors = _exp(offsets[:, :, None] * loads[:, None])
        found.append((dual, axis, at, logs + at * (along[:, None] - at / 2), factors))
    duals, axes, (x, y), (log_x, log_y), (by_x, by_y) = zip(*found, strict=True)

    shift, z_rest = apply(rest, pull), z @ rest
    by_y = by_y * _exp(rates + np.einsum("nsq,nsq->ns", z, shift[:, None] + z_rest / 2))[:, None]
    grid = log_x[:, :, None] + log_y[:, None] - by_x @ by_y.swapaxes(1, 2)
    log = to_posterior(grid.reshape(len(z), -1).T) + _dot(pull, shift) / 2
    # The expectations of each term, and of its products with the two coordinates.
    weighted = np.stack([grid, grid * x[:, :, None], grid * y[:, None]], axis=1)
    sums = weighted.swapaxes(2, 3).reshape(len(z), -1, x.shape[1]) @ by_x
    sums = np.einsum("nmys,nys->nsm", sums.reshape(len(z), 3, *by_y.shape[1:]), by_y)
    hazards, products, means = sums[:, :, 0], sums[:, :, 1:], np.einsum("nmxy->nm", weighted[:, 1:])

    slope, axis = pull - apply(turned, hazards), np.stack(axes, axis=1)
    moved = products @ axis + hazards[:, :, None] * (z_rest + apply(rest, slope)[:, None])
    # Off the axes, the terms count as certain. Along them, the nodes say what that leaves out.
    bend = slope[:, :, None] * slope[:, None] - (turned * hazards[:, None]) @ z
    lacking = pull[:, :, None] * means[:, None] - turned @ products - bend @ axis.swapaxes(1, 2)
    dual = np.stack([duals[0], duals[1] - duals[0] * _dot(duals[1], axes[0])[:, None]], axis=1)
    lacking = (lacking - dual.swapaxes(1, 2) @ (axis @ lacking) / 2) @ dual
    return Integral(log, hazards, moved, slope, (bend + lacking + lacking.swapaxes(1, 2)) / 2)
