"""The means of another variable by true subgroup, from each subject's likelihoods.

This is the second step of a two-step estimator, as the StepMix package documents Bakk and Kuha's.
With the mixture held still, a multinomial logit of the subgroup on the variable is fitted to the
subjects' likelihoods; the means then follow from the posteriors that it gives. A subject with few
visits has flat likelihoods and says little, so the variable may depend on the visits.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from samem.support.steps import damped_step

_RIDGE = 1e-3  # keeps the odds finite where the variable rules a subgroup out
_MOST_LEVELS = 4  # a variable with more distinct values is taken as continuous
_STEPS, _HALVINGS = 100, 20  # of Newton's method; separation takes the most
_TOLERANCE = 1e-9
_CERTAIN = 1 - 1e-12


def subgroup_means(
    y: np.ndarray,
    weights: np.ndarray,
    posterior: np.ndarray,
    log_prior: np.ndarray,
    basis: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimate the means of (n, L) values, given the (n, m) posteriors and their priors.

    Values that differ by subgroup, (n, m, L), need the logit's columns as ``basis``.

    Returns
    -------
    means : (m, L).
    influence : (n, m, L) what each subject adds to their error, with the mixture known.
    leverage : (n, m, m, L) their slopes in each log-likelihood, over that subgroup's posterior.
    """
    size, (basis, y) = posterior.shape[1], (_basis(y), y[:, None]) if basis is None else (basis, y)
    updated, prior = fit_logit(basis, weights, posterior, log_prior)
    shares = (weights[:, None] / (weights @ updated))[:, :, None]
    means = (updated[:, :, None] * shares * y).sum(axis=0)
    residuals = (y - means) * shares
    influence = updated[:, :, None] * residuals
    if updated is posterior:
        return means, influence, np.zeros((len(y), size, *means.shape))

    # Through the logit, a subject's surprise in subgroup h moves every mean.
    direct = np.einsum("nhg,ngl->nhgl", _softmax_slopes(updated), residuals)
    slopes = np.tensordot(basis, direct, (0, 0)).swapaxes(0, 1)
    curvature = _curvature(basis, weights, prior) - _curvature(basis, weights, updated)
    curvature += _RIDGE * np.eye(len(curvature))
    loading = np.linalg.solve(curvature, slopes.reshape(len(curvature), -1)).reshape(slopes.shape)
    through = np.tensordot(basis * weights[:, None], loading, (1, 1))
    influence += np.einsum("nh,nhgl->ngl", updated - prior, through)
    direct += np.einsum("nhk,nkgl->nhgl", _softmax_slopes(updated), through)
    return means, influence, direct / np.maximum(posterior, 1e-300)[:, :, None, None]


def _basis(y: np.ndarray) -> np.ndarray:
    """Return the logit's columns: a level for each value, or a line broken at the median.

    A straight line is exact for normal values of one variance. The break allows for unequal
    variances, and more breaks cost more in small-sample bias than they remove.
    """
    if y.shape[1] > 1:
        return y - y.min(axis=0)
    values = np.unique(y)
    if len(values) > _MOST_LEVELS:
        values = np.unique(np.quantile(y, [0, 0.5, 1]))
    return np.column_stack([np.interp(y[:, 0], values, peak) for peak in np.eye(len(values))])


def _softmax_slopes(shares: np.ndarray) -> np.ndarray:
    return shares[:, :, None] * (np.eye(shares.shape[1]) - shares[:, None])


def _curvature(basis: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    left = _softmax_slopes(shares)[:, :, :, None] * (basis * weights[:, None])[:, None, None]
    size = shares.shape[1] * basis.shape[1]
    return np.tensordot(left, basis, (0, 0)).swapaxes(1, 2).reshape(size, size)


def fit_logit(
    basis: np.ndarray, weights: np.ndarray, posterior: np.ndarray, log_prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posteriors and the priors at the best odds."""
    if posterior.max(axis=1).min() > _CERTAIN:
        return posterior, posterior
    with np.errstate(divide="ignore"):
        log_likelihood = np.log(posterior) - log_prior

    def evaluate(odds: np.ndarray) -> tuple[float, tuple[np.ndarray, ...]]:
        log_prior = basis @ odds.T
        log_prior -= logsumexp(log_prior, axis=1, keepdims=True)
        mass = logsumexp(log_prior + log_likelihood, axis=1, keepdims=True)
        value = weights @ mass[:, 0] - _RIDGE * (odds**2).sum() / 2
        return value, (odds, np.exp(log_prior + log_likelihood - mass), np.exp(log_prior))

    value, (odds, posterior, prior) = evaluate(np.zeros((log_likelihood.shape[1], basis.shape[1])))
    for _ in range(_STEPS):
        gradient = (((posterior - prior) * weights[:, None]).T @ basis - _RIDGE * odds).ravel()
        curvature = _curvature(basis, weights, prior) - _curvature(basis, weights, posterior)
        values, vectors = np.linalg.eigh(curvature)
        step = vectors @ (gradient @ vectors / (np.abs(values) + _RIDGE))
        if gradient @ step < _TOLERANCE:
            break
        if not (found := damped_step(evaluate, odds, step.reshape(odds.shape), value, _HALVINGS)):
            break
        value, (odds, posterior, prior) = found
    return posterior, prior
