"""The covariance of the estimates: a sandwich by subject around the mixture's information.

The bread is the observed information of the mixture likelihood in all its parameters, so it
allows for uncertain labels. The meat sums the outer products of the subjects' scores, or
of the clusters'.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from samem.families.cohort import Cohort
from samem.families.roots import root_directions
from samem.inference.clusters import clustered_meat
from samem.inference.estimate import Estimate
from samem.inference.information import Curvature
from samem.mixture.membership import log_shares
from samem.mixture.structure import Parameters

_LARGE_SUBGROUP = 1000  # subjects of larger subgroups have no leverage to speak of
_MEMBER = 0.01  # the probability of a small subgroup from which a subject's leverage counts
_CELLS = 2**20  # leverages held at once
_NUDGE = 1e-4  # standard errors, for differences
_IN_DOUBT = 1e-9  # a label that is surer than this adds no error to a centring
#: In parameters of order 1, a likelihood that curves upwards by less than this is as good as flat.
_FLAT = 0.1
_ZERO = 0.01  # a random effect's standard deviation, relative to the noise
_ROUNDING = 1e-4  # of differences, relative to the diagonal
_LEAST_INFORMATION = 1e-2  # in a parameter of order 1; less is a flat direction


@dataclass(frozen=True)
class Uncertainty:
    """What is known of the estimates' errors.

    Attributes
    ----------
    engine : the covariance of ``Parameters.flat``. It may stop after the logits.
    params : that of the reported coefficients.
    is_definite : whether the information matrix is positive definite, as at a maximum.
    """

    engine: np.ndarray
    params: np.ndarray
    is_definite: bool

    def of(self, function: Callable[[Parameters], np.ndarray], at: Parameters) -> np.ndarray:
        """Return the standard errors of a function's values, by the delta method."""
        flat, shape = at.flat, np.shape(function(at))
        if len(self.engine) < len(flat):
            return np.full(shape, np.nan)
        moving = np.flatnonzero(np.diag(self.engine) > 0)
        slopes = np.zeros((*shape, len(moving)))
        for column, k in enumerate(moving):
            step = (np.arange(len(flat)) == k) * _NUDGE * min(self.engine[k, k] ** 0.5, 1.0)
            above, below = (function(at.with_flat(flat + sign * step)) for sign in (1, -1))
            slopes[..., column] = (above - below) / (2 * step[k])
        variances = ((slopes @ self.engine[np.ix_(moving, moving)]) * slopes).sum(axis=-1)
        return np.sqrt(variances.clip(0))


def uncertainty(cohort: Cohort, estimate: Estimate) -> Uncertainty:
    """Compute the standard errors."""
    local = Curvature(cohort, estimate.fit)
    centring = _Centring(local)
    bread, inside = invert(information := local.information(centring.listen)), _off_boundary(local)
    is_definite = is_positive_definite(information[np.ix_(inside, inside)])
    free, width = local.free, local.free.shape[1]
    if cohort.clusters is None:
        scores = local.subject_scores()
        meat = scores @ scores.T
        meat[:width, :width] += free.T @ _leverage_loss(local) @ free
    else:
        meat = clustered_meat(local, information, cohort.clusters)
    meat += local.group_precision
    meat[:width, :width] += free.T @ _shape_precision(local) @ free
    meat[width : local.n_mean, width : local.n_mean] += local.prior_precision()
    meat += _unseen_events(local, information, meat)
    covariance, expansion = bread @ meat @ bread, local.expansion

    shifts = estimate.centring_shifts
    to_params = estimate.to_params @ expansion[: len(free)] + shifts @ centring.slopes
    params = to_params @ covariance @ to_params.T + (shifts * centring.variances) @ shifts.T
    engine = expansion @ covariance @ expansion.T
    return Uncertainty((engine + engine.T) / 2, (params + params.T) / 2, is_definite)


def _off_boundary(local: Curvature) -> np.ndarray:
    """Mark the coordinates other than those that lengthen or turn a variance of zero.

    No subject has a score in those, so their curvature reaches no other standard error. The fit
    has already found that lifting such a variance gains next to nothing.
    """
    roots, inside = local.parameters.roots(local.structure.separate), np.ones(local.size, bool)
    moves = [root_directions(local.cohort.columns, root) @ root.T for root in roots]
    inside[local.span_of("root")] = np.linalg.norm(np.concatenate(moves), axis=(1, 2)) > _ZERO
    return inside


def _unseen_events(local: Curvature, information: np.ndarray, meat: np.ndarray) -> np.ndarray:
    """Return what the meat lacks where under one event is expected, and none may be seen."""
    axes = np.eye(local.size)[:, local.span_of("hazard")]
    expected, vectors = np.linalg.eigh(axes.T @ information @ axes)
    axes = axes @ vectors
    lacking = (expected - np.diag(axes.T @ meat @ axes)).clip(0) * (expected < 1)
    return (axes * lacking) @ axes.T


def _sizes(information: np.ndarray) -> np.ndarray:
    """Return what scales each coordinate to an information of about 1."""
    return np.sqrt(np.maximum(np.abs(np.diag(information)), _LEAST_INFORMATION))


def invert(information: np.ndarray) -> np.ndarray:
    """Return the inverse. Where the likelihood curves upwards, the curvature's size stands in."""
    size = _sizes(information)
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    vectors /= size[:, None]
    return (vectors / np.maximum(np.abs(values), 1e-12)) @ vectors.T


def is_positive_definite(information: np.ndarray) -> bool:
    """Say whether the likelihood curves upwards nowhere. Flat directions do no harm."""
    size = _sizes(information)
    lifted = (information + _FLAT * np.eye(len(size))) / np.outer(size, size)
    return bool(np.linalg.eigvalsh(lifted).min(initial=0.0) > -_ROUNDING)


class _Centring:
    """The error in each term's average over the rows, which comes from not knowing the labels.

    Attributes
    ----------
    slopes : (terms, coordinates) how it moves with the parameters, through the posteriors.
    variances : (terms,) what would be left if the parameters were known.
    """

    def __init__(self, local: Curvature) -> None:
        cohort, blocks = local.cohort, local.cohort.columns.blocks
        self.slopes, self.variances = np.zeros((len(blocks), local.size)), np.zeros(len(blocks))
        self._sums: dict[int, tuple[slice, np.ndarray]] = {}
        for j, block in enumerate(blocks):
            span = local.likelihood.slots.partitions[block.partition]
            posterior = local.state.marginals[span]
            if not len(doubted := np.flatnonzero(posterior.max(axis=0) < 1 - _IN_DOUBT)):
                continue
            curves = block.to_caller @ local.parameters.curves[block.partition][:, block.span].T
            rows = cohort.design.rows_of(cohort.subjects[doubted])
            values = block.expansion(
                *cohort.design.term(j, rows), curves * block.expansion.level[:, None]
            )
            visits, sums = cohort.visits[doubted], np.zeros_like(posterior)
            sums[:, doubted] = np.add.reduceat(values, np.cumsum(visits) - visits).T
            sums = (sums - (sums * posterior).sum(axis=0)) * cohort.weights / cohort.rows_of_term(j)
            self.variances[j], self._sums[j] = (posterior * sums**2).sum(), (span, sums)

    def listen(self, subjects: np.ndarray | slice, coordinates: slice, slopes: np.ndarray) -> None:
        for j, (span, sums) in self._sums.items():
            self.slopes[j, coordinates] += np.einsum("gkn,gn->k", slopes[span], sums[:, subjects])


def _leverage_loss(local: Curvature) -> np.ndarray:
    """Return what fitting takes out of the meat: the sum of H_i H^-1 H_i over subjects.

    Residuals are smaller than errors, and vanish for a subgroup of one. Putting the
    expected loss back keeps the bands of small subgroups honest.
    """
    cohort, state, free, slots = local.cohort, local.state, local.free, local.likelihood.slots
    scale = local.parameters.variance.scale
    whole = free @ invert(free.T @ (state.gram / scale + local.precision) @ free) @ free.T
    small = np.concatenate([[cohort.n_subjects], *local.fit.counts]) < _LARGE_SUBGROUP
    loss = np.zeros_like(whole)
    grams = local.likelihood.working_grams(state) if small.any() else ()
    for gram, batch, expected in zip(grams, cohort.batches, state.batches, strict=False):
        chosen = np.flatnonzero(expected.marginals[small].sum(axis=0) > _MEMBER)
        for part in np.array_split(chosen, 1 + len(chosen) * whole.size // _CELLS):
            square = cohort.layout.unpack(gram[:, part])[slots.column[:, None], slots.column]
            square *= slots.square(expected.moments[:, part])[slots.slot[:, None], slots.slot]
            square *= batch.weights[part] ** 1.5 / scale
            loss += np.tensordot(square, np.tensordot(whole, square, 1), ([1, 2], [0, 2]))
    return loss


def _shape_precision(local: Curvature) -> np.ndarray:
    """Return the penalty on the curves' shapes, whose bias the bands should allow for.

    Levels are left out: where two partitions coincide, an even split defines them.
    """
    to_shape = np.eye(len(local.precision))
    for block in local.cohort.columns.blocks:
        for places in local.constraints.slots.places(block):
            to_shape[places[:, None], places] -= np.outer(block.level, block.average)
    return to_shape.T @ local.precision @ to_shape


@dataclass(frozen=True)
class Sensitivity:
    """How one partition's likelihoods depend on the fitted mixture, in the design's order.

    Attributes
    ----------
    log_prior : (n, m) the log probabilities before any visit.
    slopes : (n, m, coordinates) the posterior times the slope of each subgroup's log-likelihood,
        up to a constant per subject.
    influence : (n, coordinates) what each subject adds to the parameters' error.
    """

    log_prior: np.ndarray
    slopes: np.ndarray
    influence: np.ndarray


def sensitivity(cohort: Cohort, estimate: Estimate, partition: int) -> Sensitivity:
    """Differentiate one partition's posteriors, for a second step that must carry their error."""
    local, logits = Curvature(cohort, estimate.fit), estimate.fit.parameters.logits
    span, predictors = local.likelihood.slots.partitions[partition], cohort.predictors[partition]
    posterior = local.state.marginals[span]
    slopes = np.zeros((len(posterior), local.size, cohort.n_subjects))

    def listen(subjects: np.ndarray | slice, coordinates: slice, part: np.ndarray) -> None:
        slopes[:, coordinates, subjects] = part[span]

    influence = invert(local.information(listen)) @ local.subject_scores()
    # The prior's part in those slopes is not the likelihood's.
    start = local.free.shape[1] + sum(odds[1:].size for odds in logits[:partition])
    width = logits[partition].shape[1]
    for g in range(1, len(posterior)):
        place = slice(start + (g - 1) * width, start + g * width)
        slopes[g, place] -= posterior[g] * (1.0 if predictors is None else predictors)
    log_prior = log_shares(logits[partition], predictors) + np.zeros_like(posterior)
    ordered = cohort.in_design_order
    return Sensitivity(
        ordered(log_prior).T, ordered(slopes).transpose(2, 0, 1), ordered(influence).T
    )
