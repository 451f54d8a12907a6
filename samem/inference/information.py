"""The log-likelihood around a fit: its curvature in all parameters, and each subject's score."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from samem.estimation.fit import Fit, evaluation
from samem.families.cohort import Cohort
from samem.families.columns import Columns
from samem.families.likelihood import Evaluation, LabelScores, Likelihood, groups_of, likelihood_of
from samem.mixture import membership
from samem.mixture.structure import Parameters

_STEP = 1e-6  # for differences of analytic gradients
_CENTRAL_STEP = 1e-4  # for those of a numerical integral, which are noisier
_WIDE_STEP = 1e-3  # for second differences of the likelihood

#: Is told, for some subjects and coordinates, the slopes of the posteriors: (M, coordinates, n).
Listener = Callable[[np.ndarray | slice, slice, np.ndarray], None]


class Coordinates:
    """A fit's free parameters as one vector.

    It holds the free coefficients and the logits, then the parameter groups: first those with
    analytic scores, then those that are differenced.
    """

    def __init__(self, columns: Columns, fit: Fit) -> None:
        self.parameters, structure = fit.parameters, fit.structure.soft
        self.constraints = columns.constraints(structure)
        self.free = self.constraints.free
        groups = groups_of(columns, structure, self.parameters)
        self.groups = sorted((g for g in groups if g.size), key=lambda g: g.scores is None)
        self.n_mean = self.free.shape[1] + sum(odds[1:].size for odds in self.parameters.logits)
        self.n_analytic = self.n_mean + sum(g.size for g in self.groups if g.scores)
        self.size = self.n_mean + sum(group.size for group in self.groups)

    @property
    def group_precision(self) -> np.ndarray:
        """The precision of the groups' weak priors, in all the coordinates."""
        blocks = (
            np.zeros((g.size,) * 2) if g.precision is None else g.precision for g in self.groups
        )
        return block_diag(np.zeros((self.n_mean,) * 2), *blocks)

    def span_of(self, name: str) -> slice:
        """Return a group's place among the coordinates; it is empty if there is no such group."""
        start = self.n_mean
        for group in self.groups:
            if group.name == name:
                return slice(start, start + group.size)
            start += group.size
        return slice(0)

    def moved(self, step: np.ndarray) -> tuple[Parameters, bool]:
        """Return the parameters after a step, and whether they need a new likelihood."""
        old, start = self.parameters, self.free.shape[1]
        moved = old.with_coefficients(old.coefficients + self.free @ step[:start])
        logits = []
        for odds in old.logits:
            shift = step[start : start + odds[1:].size].reshape(odds[1:].shape)
            logits.append(np.vstack([odds[:1], odds[1:] + shift]))
            start += shift.size
        moved, renew = replace(moved, logits=tuple(logits)), False
        for group in self.groups:
            part, start = step[start : start + group.size], start + group.size
            if part.any():
                moved, renew = group.moved(moved, part), renew or group.renews
        return moved, renew

    @property
    def expansion(self) -> np.ndarray:
        """The slopes of ``Parameters.flat`` in these coordinates."""
        rows, width = self.free.shape
        expansion = np.zeros((len(self.parameters.flat), self.size))
        expansion[:rows, :width] = self.free
        for k, step in enumerate(_STEP * np.eye(self.size)[width:], width):
            expansion[:, k] = (self.moved(step)[0].flat - self.moved(-step)[0].flat) / (2 * _STEP)
        return expansion


class Curvature(Coordinates):
    """The likelihood in those coordinates."""

    def __init__(self, cohort: Cohort, fit: Fit) -> None:
        super().__init__(cohort.columns, fit)
        self.cohort, self.fit, self.structure = cohort, fit, fit.structure.soft
        self.precision = self.constraints.precision(self.parameters)
        self.likelihood, self.state = evaluation(cohort, replace(fit, structure=self.structure))
        if not self.likelihood.is_quadratic:
            # Differences of an integral need its modes at rest, and untouched by earlier calls.
            self.likelihood = likelihood_of(cohort, self.structure, self.parameters)
            for _ in range(3):
                self.state = self.likelihood(replace(self.parameters))
        self._scores = self._other_scores(self.likelihood, self.state)
        self._differenced: list[np.ndarray] = []

    def _evaluate(self, step: np.ndarray) -> tuple[Likelihood, Evaluation]:
        (moved, renew), likelihood = self.moved(step), self.likelihood
        if renew:
            likelihood = likelihood_of(self.cohort, self.structure, moved, likelihood)
        return likelihood, likelihood(moved)

    def _gradient(self, state: Evaluation, scores: np.ndarray) -> np.ndarray:
        """Return the penalised gradient in the analytic coordinates, given `_other_scores`."""
        parameters = state.parameters
        curvature = state.gram / parameters.variance.scale + self.precision
        coefficients = -self.free.T @ (curvature @ parameters.coefficients)
        gradient = np.append(coefficients, scores @ self.cohort.weights)
        slopes = [membership.centred_slopes(odds)[1:].ravel() for odds in parameters.logits]
        logits = slice(len(coefficients), self.n_mean)
        gradient[logits] -= membership.SLOPE_PRECISION * np.concatenate([[], *slopes])
        return gradient

    def _gradient_after(self, step: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        likelihood, state = self._evaluate(step)
        return self._gradient(state, self._other_scores(likelihood, state)), state

    def _logit_scores(
        self, occupancy: np.ndarray, parameters: Parameters, subjects: np.ndarray | slice
    ) -> list[np.ndarray]:
        """Return each partition's (..., logits, n) scores at (..., M, n) occupancies."""
        scores = []
        for span, logits, predictors in zip(
            self.likelihood.slots.partitions, parameters.logits, self.cohort.predictors, strict=True
        ):
            x = None if predictors is None else predictors[:, subjects]
            surprise = occupancy[..., span, :] - np.exp(membership.log_shares(logits, x))
            product = surprise[..., 1:, None, :] * (1.0 if x is None else x)
            scores.append(product.reshape(*product.shape[:-3], logits[1:].size, product.shape[-1]))
        return scores

    def _other_scores(self, likelihood: Likelihood, state: Evaluation) -> np.ndarray:
        """Return the subjects' scores in the logits and the groups that have them."""
        logits = self._logit_scores(state.marginals, state.parameters, slice(None))
        groups = [g.scores(likelihood, state) for g in self.groups if g.scores]
        return np.vstack([np.empty((0, self.cohort.n_subjects)), *logits, *groups])

    def prior_precision(self) -> np.ndarray:
        """Return the precision of the weak prior on the logits' slopes, in their coordinates."""
        shapes = (odds.shape for odds in self.parameters.logits)
        blocks = (membership.slope_precision(m, r)[r:, r:] for m, r in shapes)
        return block_diag(np.empty((0, 0)), *blocks)

    @property
    def prior_information(self) -> np.ndarray:
        """The part of `information` that comes from penalties and priors, and not from subjects."""
        mean = block_diag(self.free.T @ self.precision @ self.free, self.prior_precision())
        return self.group_precision + np.pad(mean, (0, self.size - self.n_mean))

    def _with_labels_known(self) -> np.ndarray:
        """Return the information on the coefficients and logits if the labels were seen."""
        curvature = self.state.gram / self.parameters.variance.scale + self.precision
        blocks = [np.empty((0, 0))]
        for logits, predictors in zip(self.parameters.logits, self.cohort.predictors, strict=True):
            weights, width = self.cohort.weights, logits.shape[1]
            if predictors is None:
                predictors, weights = np.ones((1, 1)), weights.sum(keepdims=True)
            blocks.append(membership.information(logits, predictors, weights)[width:, width:])
        logit_block = block_diag(*blocks) + self.prior_precision()
        return block_diag(self.free.T @ curvature @ self.free, logit_block)

    def _missing(self, part: LabelScores, listen: Listener) -> np.ndarray:
        """Return the information that the labels hide, their scores' variance (Louis)."""
        occupancy = np.broadcast_to(part.occupancy, (*part.occupancy.shape[:2], len(part.subjects)))
        logits = self._logit_scores(occupancy, self.parameters, part.subjects)
        scores = np.concatenate([self.free.T @ part.scores, *logits], axis=1)
        weights, width = part.posterior * self.cohort.weights[part.subjects], self.free.shape[1]
        missing = np.zeros((self.n_mean,) * 2)
        if part.bend.any():
            missing[:width, :width] = _outer(scores[:, :width], weights * part.bend)
        scores -= np.einsum("ln,lfn->fn", part.posterior, scores)
        slopes = (occupancy * part.posterior[:, None]).T @ scores.transpose(2, 0, 1)
        listen(part.subjects, slice(self.n_mean), slopes.transpose(1, 2, 0))
        return missing + _outer(scores, weights)

    def information(self, listen: Listener) -> np.ndarray:
        """Return minus the Hessian of the penalised log-likelihood."""
        hessian, axes = np.zeros((self.size, self.size)), np.eye(self.size)
        mean, analytic, first = self.n_mean, self.n_analytic, 0
        if (parts := self.likelihood.label_scores(self.state)) is not None:
            missing = sum(self._missing(part, listen) for part in parts)
            hessian[:mean, :mean], first = missing - self._with_labels_known(), mean

        origin, everyone = (self._gradient(self.state, self._scores), self.state), slice(None)
        # Large counts curve the likelihood a million times more within subjects than between
        # them, and the error of a one-sided difference in the first would swamp the second.
        ahead, back = (_STEP, 0.0) if self.likelihood.is_quadratic else (_CENTRAL_STEP,) * 2
        for k in range(first, analytic):
            rise, up = self._gradient_after(ahead * axes[k])
            fall, down = self._gradient_after(-back * axes[k]) if back else origin
            hessian[:analytic, k] = (rise - fall) / (ahead + back)
            slopes = (up.marginals - down.marginals) / (ahead + back)
            listen(everyone, slice(k, k + 1), slopes[:, None])
        hessian[first:, :first] = hessian[:first, first:].T

        centre, weights, step = self.state.joined("loglike"), self.cohort.weights, _WIDE_STEP
        for k in range(analytic, self.size):
            (rise, up), (fall, down) = (self._gradient_after(h * axes[k]) for h in (step, -step))
            hessian[k, :analytic] = hessian[:analytic, k] = (rise - fall) / (2 * step)
            above, below = up.joined("loglike"), down.joined("loglike")
            hessian[k, k] = (above + below - 2 * centre) @ weights / step**2
            self._differenced.append((above - below) / (2 * step))
            listen(everyone, slice(k, k + 1), (up.marginals - down.marginals)[:, None] / (2 * step))
        for j, k in combinations(range(analytic, self.size), 2):
            ends = (
                self._evaluate(h * (axes[j] + axes[k]))[1].joined("loglike") for h in (step, -step)
            )
            along_both = (sum(ends) - 2 * centre) @ weights / step**2
            hessian[j, k] = hessian[k, j] = (along_both - hessian[j, j] - hessian[k, k]) / 2
        return self.group_precision - (hessian + hessian.T) / 2

    def subject_scores(self) -> np.ndarray:
        """Return each subject's weighted score, (size, n); `information` must have run."""
        coefficients = self.likelihood.coefficient_scores(self.state, self.free)
        return np.vstack([coefficients, self._scores, *self._differenced]) * self.cohort.weights


def _outer(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sum the outer products of (L, F, n) scores under (L, n) weights."""
    flat = (scores * np.sqrt(weights)[:, None]).transpose(1, 0, 2).reshape(scores.shape[1], -1)
    return flat @ flat.T
