"""What each subject's visits say of its own curve on one partition."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from samem.estimation.em import Effort, maximise
from samem.estimation.fit import Fit
from samem.estimation.residuals import PartialResiduals
from samem.evidence.thresholds import MOST_PROPOSERS, ROUNDING
from samem.families.cohort import Cohort
from samem.families.errors import Independent
from samem.families.likelihood import join, likelihood_of

_SOME_ROWS = 3000
_STEPS = 12  # of EM for the curves' covariance, which only weighs the visits
_UNMATCHED = 0.25  # of the errors' variance, by which a line may fail to be a random effect
_LINE_PARTS = 5  # few enough points at once to enumerate their joint labels


@dataclass(frozen=True)
class Scores:
    """Subjects' least squares for their own curves: a score averages its gram times the curve.

    Attributes
    ----------
    gram, score : (n, d, d) and (n, d).
    noise : (n, d, d) the variance that measurement error gives to the score.
    weights, precision : (n,), the second from each subject's own scatter.
    squares, visits : (n,) its residual sum of squares, and the number of terms in that.
    """

    gram: np.ndarray
    score: np.ndarray
    noise: np.ndarray
    weights: np.ndarray
    precision: np.ndarray
    squares: np.ndarray
    visits: np.ndarray

    def __getitem__(self, subjects: np.ndarray | slice) -> Scores:
        return Scores(**{name: values[subjects] for name, values in vars(self).items()})

    def mean(self, shares: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the curve of a group, in which the subjects have these shares."""
        weights = (shares + 1e-12) * self.weights * self.precision
        total = np.tensordot(weights, self.gram, 1)
        total += 1e-8 * np.trace(total) * np.eye(len(total))
        return np.linalg.solve(total, weights @ self.score)

    def moved(self, curves: np.ndarray) -> Scores:
        """Add a curve, (d,) or (n, d), to each subject's response."""
        change = (self.gram @ curves[..., None])[..., 0]
        squares = self.squares + ((2 * self.score + change) * curves).sum(axis=1)
        return replace(self, score=self.score + change, squares=squares)


def uncorrelated(cohort: Cohort, fit: Fit) -> PartialResiduals:
    """Refit without serial errors, which belong to subjects' true curves and need not be normal."""
    if (family := cohort.columns.family).errors.is_serial:
        cohort = cohort.with_family(replace(family, errors=Independent()))
        start = fit.parameters.with_variance(dependence=())
        fit = maximise(cohort, fit.structure, start, Effort(tolerance=0.5, max_rounds=3))
    return PartialResiduals(cohort, fit)


class Placement:
    """One partition of a fit, with the others held at each subject's expected curves.

    Attributes
    ----------
    within, scores : about each subject's expected curve, and about zero.
    informed : (n,) whether the partition has any effect on each subject.
    directions : as columns, the ways in which subgroups may differ.
    """

    def __init__(self, residuals: PartialResiduals, partition: int) -> None:
        self.residuals, self.partition = residuals, partition
        cohort, fit, likelihood = residuals.cohort, residuals.fit, residuals.likelihood
        self.columns, scale = cohort.layout.columns[partition + 1], fit.parameters.variance.scale
        self.informed, gram = cohort.informed[partition], residuals.gram(partition).T.copy() / scale
        effects = join(
            [part[:, self.columns] for part in likelihood.effect_loadings(residuals.state)]
        )
        noise = gram - np.einsum("qan,qbn->nab", effects, effects) / scale
        score = -residuals.gradient[self.columns].T / scale
        squares = (residuals.coefficients * residuals.gradient).sum(axis=0) / scale
        ones = np.ones(len(score))
        self.within = Scores(gram, score, noise, cohort.weights, ones, squares, cohort.visits)
        self.scores = self.within.moved(residuals.coefficients[self.columns].T)
        blocks, terms = cohort.columns.blocks, cohort.columns.terms_of(partition)
        self.directions = block_diag(*(blocks[j].directions(fit.structure.forms[j]) for j in terms))
        some = slice(None, None, 1 + len(cohort.design.endog) // _SOME_ROWS)
        self._rows = cohort.columns.matrix(cohort.design, some)
        values, counts = np.unique(self._rows[:, len(fit.parameters.linear)], return_counts=True)
        step = np.median(np.repeat(np.gradient(values), counts)) if len(values) > 1 else 0.0
        self._least_scale = max((ROUNDING * step) ** 2 / scale, 1e-8)

    def population(self, scores: Scores) -> Scores:
        """Restate scores for one population, whose curves have any covariance.

        Only the scatter about a subject's own curve counts as measurement error. The rest is part
        of its true position, since nothing says that it is normal.
        """
        scores, is_scaled = scores.moved(-scores.mean()), self.residuals.likelihood.is_quadratic
        some = scores[:: 1 + len(scores.score) // MOST_PROPOSERS]
        identity, typical = np.eye(some.score.shape[1]), some.gram.mean(axis=0)
        spread, scale = 10 * np.linalg.inv(typical + 1e-6 * np.trace(typical) * identity), 1.0
        for part in [some] * _STEPS + [scores]:
            shrink = np.linalg.inv(scale * identity + part.gram @ spread)
            gram, score = shrink @ part.gram, np.einsum("nab,nb->na", shrink, part.score)
            noise_scale, weights = scale, part.weights / part.weights.sum()
            left = part.moved(-score @ spread).squares.clip(0) / scale
            df = (part.visits - np.einsum("nab,ba->n", gram, spread)).clip(1e-3)
            if is_scaled:
                scale = max(scale * (weights @ left) / (weights @ df), self._least_scale)
            excess = (score.T * weights) @ score - np.tensordot(weights, gram, 1)
            spread = spread + spread @ excess @ spread
        # Each subject's own scatter is drawn towards the average, as far as they are alike.
        unequal = weights @ ((left - df) ** 2 - 2 * df) / (weights @ (df * (df + 2)))
        prior, ways = 4 + 2 / max(unequal * is_scaled, 1e-6), self.directions
        shrink = ways.T @ shrink
        return replace(
            scores,
            gram=ways.T @ gram @ ways,
            score=score @ ways,
            noise=noise_scale * shrink @ scores.noise @ shrink.transpose(0, 2, 1),
            precision=(prior + df) / (prior + left * is_scaled),
        )

    def along(self, start: np.ndarray, step: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return each subject's exact log-likelihood at points of a line, (n, points).

        The random effects give up as much of their variance along the line as it can stand in for.
        """
        cohort, fit, partition = self.residuals.cohort, self.residuals.fit, self.partition
        root, rows = fit.parameters.variance.root, self._rows
        curve, loadings = rows[:, self.columns] @ step, rows[:, cohort.layout.width :] @ root
        along = np.linalg.lstsq(loadings, curve, rcond=1e-3)[0]
        information = np.mean(self.residuals.state.joined("curvatures")) * cohort.visits.mean()
        unmatched = information * np.mean((curve - loadings @ along) ** 2)
        length = max(along @ along, 1e-12)
        given = min(1.0, length * _UNMATCHED / max(unmatched, 1e-12), length)
        root = root - (1 - np.sqrt(1 - given)) * np.outer(root @ along, along) / length
        found = []
        for part in np.array_split(points, _LINE_PARTS):
            curves, structure = start + part[:, None] * step, fit.structure
            parameters = fit.parameters.with_subgroups(partition, curves, np.ones(len(part)))
            parameters = parameters.with_variance(root=root)
            likelihood = likelihood_of(
                cohort, structure.with_size(partition, len(part)), parameters
            )
            state = likelihood(parameters)
            marginals = state.marginals[likelihood.slots.partitions[partition]]
            found.append(np.log(marginals * len(part) + 1e-300) + state.joined("loglike"))
        return np.vstack(found).T

    def distances(self, posterior: np.ndarray, curves: np.ndarray | None = None) -> np.ndarray:
        """Return, (m, m), how many standard deviations apart groups lie for a typical member.

        Of two groups, it is the one whose visits tell the curves apart less well: a curve can be
        anything where its members were never seen.
        """
        scores = replace(self.scores, precision=self.residuals.state.residual_weights)
        members = posterior * scores.weights * scores.gram.any(axis=(1, 2)) + 1e-300
        typical = np.tensordot(members * scores.precision, scores.gram, 1)
        if curves is None:
            curves = np.array([scores.mean(shares) for shares in posterior])
        apart = curves[:, None] - curves
        squares = np.einsum("gha,gab,ghb->gh", apart, typical, apart) / members.sum(axis=1)[:, None]
        return np.sqrt(np.minimum(squares, squares.T).clip(0))
