"""Steps that every iteration shares: a damped Newton step, SQUAREM's leap, and the E step."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

_T = TypeVar("_T")
LOG_FLOOR = -50.0  # a smaller probability changes no sum


def capped(step: np.ndarray, longest: float) -> np.ndarray:
    """Shorten a step so that no entry exceeds ``longest``: a quadratic holds only nearby."""
    return step / max(1.0, np.abs(step).max() / longest)


def damped_step(
    evaluate: Callable[[np.ndarray], tuple[float, _T]],
    origin: np.ndarray,
    step: np.ndarray,
    to_reach: float,
    tries: int,
    shrink: float = 2.0,
    noise: float = 0.0,
) -> tuple[float, _T] | None:
    """Divide a step by ``shrink`` until the objective is at least ``to_reach`` (step halving).

    ``evaluate`` returns the objective at a point, and whatever else the caller wants of it. The
    first such pair that is good enough is returned. None is, after ``tries`` points or after one
    that falls short by less than ``noise``, the objective's own error.
    """
    for done in range(tries):
        found = evaluate(origin + step / shrink**done)
        if found[0] >= to_reach:
            return found
        if to_reach - found[0] < noise:
            break
    return None


def squarem(
    x0: np.ndarray, x1: np.ndarray, x2: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray | float], np.ndarray]]:
    """Extrapolate along two EM steps, of one vector or of each column.

    Returns the proposed length, and the point at any length; a length of 1 gives ``x2``. This is
    SQUAREM, of Varadhan and Roland (2008): see the manual of R's SQUAREM package.
    """
    move, bend = x1 - x0, x2 - 2 * x1 + x0
    proposed = np.sqrt((move**2).sum(axis=0) / np.maximum((bend**2).sum(axis=0), 1e-300))
    return proposed, lambda length: x0 + 2 * length * move + length**2 * bend


def to_posterior(log_joint: np.ndarray) -> np.ndarray:
    """Turn (m, ...) log densities into posteriors, in place; return the log of their sums."""
    peak = log_joint.max(axis=0)
    log_joint -= peak
    np.exp(np.maximum(log_joint, LOG_FLOOR, out=log_joint), out=log_joint)
    mass = log_joint.sum(axis=0)
    log_joint /= mass
    return peak + np.log(mass)
