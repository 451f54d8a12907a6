"""The main ways in which subjects' curves differ: principal components of the fitted covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from samem.design.knots import frequencies, quantiles
from samem.estimation.fit import Fit
from samem.estimation.residuals import PartialResiduals
from samem.families.cohort import Cohort
from samem.inference.prediction import prior_scales
from samem.mixture.membership import log_shares

_ROWS = 3000  # stand for the covariate's distribution
_POINTS = 150  # of those, at which a serial process is laid out
_SPANNED = 0.02  # a random effect is a curve in the covariate if no more of it is left over
_LEAST_SHARE = 1e-4
_FAR = 40.0  # standard deviations, beyond which a normal has no mass left
_FAN = 1.5  # subjects fan out if they end so many times as far apart as they began
_FAINT = 0.1  # of an axis's largest value; smaller values do not count as changes of sign


@dataclass(frozen=True)
class Axes:
    """Variances (k,), and curves (d, k) of mean square 1, on the standardised response.

    A subject's scores are ``of_effects``, (k, q), times its random effects, plus what any serial
    process adds: ``of_process``, (k, d), times its weighted residuals on the term's columns.
    ``by_subgroup``, (m, k), holds the scores' variances in each of the term's subgroups.
    """

    variances: np.ndarray
    curves: np.ndarray
    of_effects: np.ndarray
    of_process: np.ndarray
    by_subgroup: np.ndarray


def axes_of(cohort: Cohort, fit: Fit, term: int) -> Axes:
    """Decompose what the random effects, and any serial process, add to a term's curve."""
    design, columns, variance = cohort.design, cohort.columns, fit.parameters.variance
    rows = np.linspace(0, len(design.endog) - 1, min(_ROWS, len(design.endog))).astype(int)
    x, weights = design.smooth[term][rows], np.ones(len(rows))
    if design.weights is not None:
        weights = design.weights[design.subject_of_row[rows]]
    basis, effects = columns.blocks[term].values(design, rows), columns.raw_effects(design, rows)
    loadings = np.linalg.lstsq(basis, effects, rcond=None)[0]
    left = np.linalg.norm(effects - basis @ loadings, axis=0)
    sizes = effects.std(axis=0) * np.sqrt(len(rows)), 1e-6 * np.linalg.norm(effects, axis=0)
    # A slope on another covariate is held at that covariate's mean, where it shifts the level.
    acts = basis.any(axis=1)
    at_mean = np.outer(columns.blocks[term].level, np.average(effects[acts], 0, weights[acts]))
    loadings = np.where(left <= np.sqrt(_SPANNED) * np.maximum(*sizes), loadings, at_mean)
    loadings, errors = loadings @ columns.random_map, columns.family.errors
    serial = np.zeros((len(loadings), len(loadings)))
    is_along = errors.is_serial and np.array_equal(errors.time_variable.values(design, rows), x)
    if is_along and design.by[term] is None:
        points = quantiles(x, frequencies(weights), np.linspace(0, 1, _POINTS))
        gaps = np.abs(points[:, None] - points)
        if errors.name == "ar1":
            gaps = np.round(gaps / errors.time_unit)
        process = (1 - errors.nugget(variance.dependence)) * errors.apart(gaps, variance.dependence)
        smoother = np.linalg.pinv(columns.blocks[term].basis(points))
        serial = smoother @ process @ smoother.T

    roots = loadings @ np.array(fit.parameters.roots(fit.structure.separate))
    scales = _scales(cohort, fit, columns.blocks[term].partition)
    covariances = np.tensordot(scales, roots @ roots.swapaxes(1, 2) + serial, 1)

    x, basis, weights = x[acts], basis[acts], weights[acts] / weights[acts].sum()
    metric = np.asarray(np.linalg.qr(basis * np.sqrt(weights)[:, None], mode="r"))
    values, vectors = np.linalg.eigh(metric @ covariances[0] @ metric.T)
    kept = np.flatnonzero(values > max(_LEAST_SHARE * values.sum(), 0.0))[::-1]
    curves = np.linalg.lstsq(metric, vectors[:, kept], rcond=None)[0]
    # A high score means a high curve towards the end of the range.
    order = np.argsort(x)
    late = np.diff(np.r_[0.0, weights[order].cumsum()] ** 4)
    curves *= np.where(late @ basis[order] @ curves < 0, -1, 1)
    to_scores = (metric @ curves).T @ metric
    by_subgroup = np.einsum("ka,gab,kb->gk", to_scores, covariances[1:], to_scores)
    return Axes(values[kept], curves, to_scores @ loadings, to_scores @ serial, by_subgroup)


def _scales(cohort: Cohort, fit: Fit, partition: int) -> np.ndarray:
    """Return `prior_scales`, (1 + m, roots), in the cohort and in each subgroup of a partition."""
    slots, size = cohort.columns.slots(fit.structure), fit.sizes[partition]
    shares = np.ones((1 + size, slots.count, 1))
    for j, span in enumerate(slots.partitions):
        priors = log_shares(fit.parameters.logits[j], cohort.predictors[j])
        priors = np.exp(priors) * np.ones(len(cohort.weights))
        shares[:, span, 0] = np.average(priors, 1, cohort.weights)
    shares[1:, slots.partitions[partition], 0] = np.eye(size)
    # Under heavy tails the axes keep to the scale of the t, which a few subjects do not sway.
    parameters = fit.parameters.with_variance(tail=np.inf)
    return prior_scales(slots, fit.structure, parameters, shares)[:, :, 0] * np.ones((1 + size, 1))


def scores_of(cohort: Cohort, fit: Fit, term: int, axes: Axes) -> np.ndarray:
    """Return each subject's expected score on each axis, (n, k), in the design's order."""
    block, residuals = cohort.columns.blocks[term], PartialResiduals(cohort, fit)
    gradient = residuals.gradient[cohort.layout.columns[block.partition + 1]][block.span]
    effects = residuals.likelihood.effects(residuals.state)
    return cohort.in_design_order(axes.of_effects @ effects - axes.of_process @ gradient).T


def quantiles_of(
    scores: np.ndarray, weights: np.ndarray, variance: float, levels: list[float]
) -> list[float]:
    """Return quantiles of the true scores, from the expected ones and the fitted variance.

    Expected scores are drawn towards zero, and tied where the visits say little. The variance that
    they lack is each one's doubt, which is put back as a normal error.
    """
    doubt = np.sqrt(max(variance - np.average(scores**2, weights=weights), 1e-6 * variance, 1e-24))
    low, high = scores.min() - _FAR * doubt, scores.max() + _FAR * doubt

    def excess(score: float, level: float) -> float:
        return np.average(ndtr((score - scores) / doubt), weights=weights) - level

    return [brentq(excess, low, high, (level,), xtol=1e-9 * doubt) for level in levels]


def shape_of(values: np.ndarray) -> str:
    """Name an axis from its values along the covariate."""
    sizes = np.abs(values)
    turns = np.count_nonzero(np.diff(np.sign(values[sizes > _FAINT * sizes.max()])))
    if turns == 0 and sizes[-1] > max(_FAN * sizes[0], sizes.max() / _FAN):
        return "level and slope together"
    if turns == 0 and sizes.min() > sizes.max() / 3:
        return "overall level"
    if turns == 0:
        third = ("early", "middle", "late")[3 * int(sizes.argmax()) // len(sizes)]
        return f"{third} level"
    return {1: "rate of change", 2: "curvature"}.get(int(turns), "shorter swings")
