"""The M step for the variance components, with the labels' posterior held still."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samem.families.cohort import Cohort
from samem.families.gaussian import algebra
from samem.families.gaussian.crossproducts import cross_products
from samem.families.likelihood import (
    LEAST_VARIANCE_RATIO,
    SMALLEST_SCALE,
    Evaluation,
    Likelihood,
    join,
)
from samem.families.transform import is_too_steep
from samem.mixture.structure import Parameters, Variance
from samem.support.stacks import times
from samem.support.steps import damped_step

TAIL_RANGE = (2.05, 500.0)  # from a barely finite variance to as good as normal
LARGEST_ROOT = 1e5  # random effects this many times the noise leave no digits for it
_EMPTY = 1e-6  # subjects, under which a subgroup keeps the variances that it has
_TAIL_PROBE = 0.02  # in log degrees of freedom, for differences


@dataclass(frozen=True)
class Residuals:
    """Expected residual moments by subject, over the labels of one root, with t = Z'R^-1 r.

    ``shares`` is the probability of those labels, (n,); ``squares`` is E[u r'R^-1 r], (n,);
    ``effects`` is E[u t t'] and ``zz`` is Z'R^-1 Z, both (q, q, n); ``log_det`` is log|R|, (n,).
    """

    shares: np.ndarray
    squares: np.ndarray
    effects: np.ndarray
    zz: np.ndarray
    log_det: np.ndarray


@dataclass(frozen=True)
class Improved:
    """The expected log-likelihood, up to a constant, at a new noise variance and root."""

    value: float
    scale: float
    root: np.ndarray


def is_in_range(likelihood: Likelihood, parameters: Parameters) -> bool:
    """Say whether the variances keep to the bounds that their own steps do."""
    variance, structure = parameters.variance, likelihood.structure
    bounds = likelihood.cohort.columns.family.errors.bounds.values()
    return (
        variance.scale >= SMALLEST_SCALE
        and np.abs(variance.root).max(initial=0.0) <= LARGEST_ROOT
        and not is_too_steep(variance.shape)
        and all(
            low <= x <= high for x, (low, high) in zip(variance.dependence, bounds, strict=True)
        )
        and (not structure.heavy_tails or TAIL_RANGE[0] <= variance.tail <= TAIL_RANGE[1])
        and all(
            parameters.log_scales(j).min() >= np.log(LEAST_VARIANCE_RATIO) for j in structure.scaled
        )
    )


def root_shares(likelihood: Likelihood, state: Evaluation) -> np.ndarray:
    """Return each subject's probability of having each root, (roots, n)."""
    separate = likelihood.structure.separate
    return state.marginals[slice(1) if separate is None else likelihood.slots.partitions[separate]]


def residual_moments(likelihood: Likelihood, state: Evaluation) -> list[Residuals]:
    """Collect the residual moments at the current correlation, from cross-products alone."""
    slots, separate = likelihood.slots, likelihood.structure.separate
    by_slot = slots.by_slot(state.parameters.coefficients)
    products = cross_products(likelihood.cohort, state.parameters.variance)
    zz, log_det = join([part.zz for part in products]), join([part.log_det for part in products])
    if separate is None:
        marginal = state.joined("squares")[None]
    else:
        marginal = state.joined("slot_squares")[slots.partitions[separate]]
    found = []
    for c, shares in enumerate(root_shares(likelihood, state)):
        effects = join(
            [
                second_moment(by_slot @ part.zw, slots.square(batch.by_root[c])) + batch.pulls[c]
                for part, batch in zip(products, state.batches, strict=True)
            ]
        )
        covariance, _ = algebra.effect_covariance(likelihood.roots[c], zz)
        squares = marginal[c] + np.einsum("abn,abn->n", covariance, effects)
        found.append(Residuals(shares, squares, effects, zz, log_det))
    return found


def second_moment(by_slot: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return E[t t'] from each slot's share of t, (q, M, n), and E[z z'], (M, M, n)."""
    return np.einsum("amn,bmn->abn", times(by_slot, moments), by_slot)


def improve_variance(
    likelihood: Likelihood, state: Evaluation, tolerance: float, n_steps: int
) -> Parameters:
    """Raise the expected log-likelihood in the noise variances and the random effects."""
    residuals = residual_moments(likelihood, state)
    improved = improve_roots(likelihood, state, residuals, likelihood.roots, tolerance, n_steps)
    return adopt(likelihood, state, improved)


def improve_roots(
    likelihood: Likelihood,
    state: Evaluation,
    residuals: list[Residuals],
    roots: list[np.ndarray],
    tolerance: float,
    n_steps: int,
) -> list[Improved]:
    """Improve each of ``roots`` on its labels' residuals."""
    scale, floors = state.parameters.variance.scale, least_scales(likelihood, state.parameters)
    return [
        _improve_root(likelihood.cohort, part, root, floor, tolerance, n_steps)
        if part.shares.sum() > _EMPTY
        else Improved(0.0, scale, root)
        for part, root, floor in zip(residuals, roots, floors, strict=True)
    ]


def least_scales(likelihood: Likelihood, parameters: Parameters) -> np.ndarray:
    """Return the least noise variance that may go with each root."""
    if (separate := likelihood.structure.separate) is None:
        return np.array([SMALLEST_SCALE])
    least = LEAST_VARIANCE_RATIO * np.exp(-parameters.log_scales(separate))
    return np.maximum(parameters.variance.scale * least, SMALLEST_SCALE)


def adopt(likelihood: Likelihood, state: Evaluation, improved: list[Improved]) -> Parameters:
    """Return the parameters with new variances. The shared ones are the subgroups' average."""
    cohort, parameters, separate = (
        likelihood.cohort,
        state.parameters,
        likelihood.structure.separate,
    )
    scales = np.array([part.scale for part in improved])
    scales /= cohort.average(state.joined("inverse_scale"))
    if separate is None:
        return parameters.with_variance(scale=float(scales[0]), root=improved[0].root)
    scales *= np.exp(parameters.log_scales(separate))
    shares, roots = (
        cohort.average(root_shares(likelihood, state)),
        np.array([p.root for p in improved]),
    )
    scale = float(shares @ scales)
    average = np.einsum("c,cak,cbk->ab", shares * scales / scale, roots, roots)
    parameters = parameters.with_extra(separate, "log_scale", np.log(scales / scale))
    parameters = parameters.with_extra(separate, "root", roots)
    return parameters.with_variance(scale=scale, root=cohort.columns.factor(average))


def _improve_root(
    cohort: Cohort,
    residuals: Residuals,
    root: np.ndarray,
    floor: float,
    tolerance: float,
    n_steps: int,
) -> Improved:
    """Run parameter-expanded EM (PX-EM) on the random effects, with the noise profiled out.

    Writing b = L v, each step regresses the residuals on the unobserved v to get a new L, and
    then absorbs v's fitted covariance into it. Unlike plain EM this does not crawl towards a
    variance of zero. Columns of L that are zero stay so, which keeps a reduced rank.
    """
    weights, blocks = cohort.weights, cohort.columns.random_blocks
    size, counted = len(blocks), weights * residuals.shares
    linked = blocks[:, None] == blocks
    free = np.flatnonzero(linked)
    weighted_zz = (residuals.zz * weights).reshape(size * size, len(weights))
    total, n_rows = residuals.squares @ weights, counted @ cohort.visits
    fixed_log_det = residuals.log_det @ counted

    value = -np.inf
    for step in range(n_steps + 1):
        spherical, log_det = algebra.spherical_covariance(root, residuals.zz)
        cross = times(root.T @ residuals.effects, spherical)  # E[t v'] by subject
        cross_total = cross @ weights
        squares = max(total - np.vdot(root, cross_total), 0.0)
        scale, before = max(squares / n_rows, floor), value
        value = -0.5 * (
            n_rows * np.log(scale) + squares / scale + log_det @ counted + fixed_log_det
        )
        if size == 0 or step == n_steps or value - before < tolerance:
            break
        projected = (root.T @ cross.reshape(size, -1)).reshape(cross.shape)
        second = times(spherical, projected) + spherical * (scale * residuals.shares)  # E[v v']
        normal = (weighted_zz @ second.reshape(size * size, -1).T).reshape((size,) * 4)
        normal = normal.transpose(0, 2, 1, 3).reshape(size * size, -1)[free][:, free]
        normal.flat[:: len(free) + 1] += 1e-12 * normal.diagonal().max()
        loading = np.zeros(size * size)
        loading[free] = np.linalg.solve(normal, cross_total.ravel()[free])
        spread = (second @ weights) * linked / (counted.sum() * scale)
        moved = loading.reshape(size, size) @ np.linalg.cholesky(spread)
        if np.abs(moved).max() > LARGEST_ROOT:
            break
        root = moved
    return Improved(float(value), float(scale), root)


def improve_multiples(likelihood: Likelihood, partition: int, state: Evaluation) -> Parameters:
    """Update one partition's multiples of the variance, which average 1 over the subjects."""
    cohort, parameters, span = (
        likelihood.cohort,
        state.parameters,
        likelihood.slots.partitions[partition],
    )
    scale, posterior = parameters.variance.scale, state.marginals[span]
    squares = state.joined("slot_squares")[span] @ cohort.weights / scale
    ratios = (squares + _EMPTY) / (posterior @ (cohort.weights * cohort.visits) + _EMPTY)
    multiples = np.maximum(np.exp(parameters.log_scales(partition)) * ratios, LEAST_VARIANCE_RATIO)
    average = float(cohort.average(posterior) @ multiples)
    moved = parameters.with_extra(partition, "log_scale", np.log(multiples / average))
    return moved.with_variance(scale=max(scale * average, SMALLEST_SCALE))


def improve_tail(likelihood: Likelihood, state: Evaluation) -> Parameters:
    """Raise the expected t likelihood in its degrees of freedom."""
    cohort, variance = likelihood.cohort, state.parameters.variance
    parts = [
        (part.by_label, b.visits) for part, b in zip(state.batches, cohort.batches, strict=True)
    ]

    def loglike(log_tail: float) -> float:
        trial = Variance(variance.scale, variance.root, tail=np.exp(log_tail))
        kernel = join([(s * algebra.log_kernel(q, v, trial)[0]).sum(axis=0) for (s, q), v in parts])
        return float((kernel + algebra.log_constant(cohort.visits, 0.0, trial)) @ cohort.weights)

    here, probe = np.log(variance.tail), _TAIL_PROBE
    below, centre, above = (loglike(here + h) for h in (-probe, 0.0, probe))
    slope, curvature = (above - below) / (2 * probe), (2 * centre - above - below) / probe**2
    step = slope / max(curvature, abs(slope) / 2, 1e-12)

    def within_range(log_tail: np.ndarray) -> tuple[float, float]:
        target = float(np.clip(log_tail, *np.log(TAIL_RANGE)))
        return loglike(target), float(np.exp(target))

    found = damped_step(within_range, here, np.asarray(step), centre, tries=4, shrink=3)
    return state.parameters.with_variance(tail=found[1]) if found else state.parameters
