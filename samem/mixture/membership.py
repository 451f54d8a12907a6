"""The prior probability of each subgroup: plain shares, or a multinomial logit."""

from __future__ import annotations

import numpy as np

from samem.support.steps import capped, damped_step

#: Precision of a weak prior on slopes of standardised predictors: finite under separation.
SLOPE_PRECISION = 0.01
_LONGEST_STEP = 3.0  # in log odds; Newton's steps overshoot where probabilities are extreme
_HALVINGS = 10  # after which a step is too short to matter


def log_shares(logits: np.ndarray, predictors: np.ndarray | None) -> np.ndarray:
    """Return log probabilities, (m, n), or (m, 1) without predictors."""
    odds = logits[:, :1] if predictors is None else logits @ predictors
    return odds - np.logaddexp.reduce(odds, axis=0)


def centred_slopes(logits: np.ndarray) -> np.ndarray:
    """Return the part of the logits that is penalised; it has no reference subgroup."""
    slopes = logits - logits.mean(axis=0)
    slopes[:, 0] = 0.0
    return slopes


def slope_penalty(logits: np.ndarray) -> float:
    """Return minus the log of the weak prior."""
    if logits.shape[1] == 1:
        return 0.0
    return SLOPE_PRECISION / 2 * float((centred_slopes(logits) ** 2).sum())


def information(logits: np.ndarray, predictors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the logit's Fisher information with the labels known, (m r, m r)."""
    size, width = logits.shape
    scaled = np.exp(log_shares(logits, predictors))[:, None] * predictors
    flat = scaled.reshape(size * width, -1)
    matrix = -(flat * weights) @ flat.T
    for g in range(size):
        span = slice(g * width, (g + 1) * width)
        matrix[span, span] += (scaled[g] * weights) @ predictors.T
    return matrix


def slope_precision(size: int, width: int) -> np.ndarray:
    """Return the weak prior's precision, (m r, m r)."""
    return SLOPE_PRECISION * np.kron(np.eye(size) - 1 / size, np.diag(np.arange(width) > 0))


def improve_logits(
    logits: np.ndarray, posterior: np.ndarray, predictors: np.ndarray | None, weights: np.ndarray
) -> np.ndarray:
    """Take an M step: exact without predictors, one safeguarded Newton step with them."""
    if len(logits) == 1:
        return logits
    if predictors is None:
        return np.log(posterior @ weights + 1e-10)[:, None]

    def objective(trial: np.ndarray) -> tuple[float, np.ndarray]:
        fit = (posterior * log_shares(trial, predictors)).sum(axis=0) @ weights
        return float(fit) - slope_penalty(trial), trial

    surprise = (posterior - np.exp(log_shares(logits, predictors))) * weights
    gradient = surprise @ predictors.T - SLOPE_PRECISION * centred_slopes(logits)
    curvature = information(logits, predictors, weights) + slope_precision(*logits.shape)
    # Adding one number to every subgroup's logit changes nothing; the jitter picks one solution.
    curvature += 1e-8 * weights.sum() * np.eye(logits.size)
    step = capped(np.linalg.solve(curvature, gradient.ravel()), _LONGEST_STEP)
    found = damped_step(
        objective, logits, step.reshape(logits.shape), objective(logits)[0], _HALVINGS
    )
    return found[1] if found else logits
