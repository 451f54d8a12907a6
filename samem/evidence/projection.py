"""Place subjects on the line between two subgroups' curves, each with its own precision."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from samem.estimation.residuals import PartialResiduals
from samem.evidence.unimodality import EDGES, Line
from samem.families.likelihood import join, likelihood_of

_SOME_ROWS = 3000
_UNMATCHED = 0.25  # of the errors' variance, by which a line may fail to be a random effect
_LINE_PARTS = 5  # few enough points at once to enumerate their joint labels
_RIDGE = 0.01  # in typical subjects' information: keeps a curve finite without its only member
_INVOLVED = 1e-4  # a subject less likely than this to be in either subgroup says nothing of them
_INFORMATIVE = 1e-2  # nor does one whose visits put them under a tenth of a standard error apart
_MANY_MEMBERS = 1000  # in a larger subgroup, one subject hardly changes the information
_LEAST_ERROR = 1e-4  # as a share of a position's variance


class Placement:
    """The subgroups of one partition, seen through each subject's visits.

    For subjects who were held out of the fit, ``held_out`` gives the subgroups' sizes in the whole
    cohort, and the weights that these subjects have there.
    """

    def __init__(
        self,
        residuals: PartialResiduals,
        partition: int,
        held_out: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.residuals, self.partition = residuals, partition
        fit, cohort = residuals.fit, residuals.cohort
        self.columns = cohort.layout.columns[partition + 1]
        self.curves, self.posterior = (
            fit.parameters.curves[partition],
            residuals.posterior(partition),
        )
        self.is_held_out = held_out is not None
        self.sizes: np.ndarray = held_out[0] if held_out else self.posterior @ cohort.weights
        self.weights: np.ndarray = held_out[1] if held_out else cohort.weights
        self.precision = residuals.state.residual_weights / fit.parameters.variance.scale
        self.gram = residuals.gram(partition) * self.precision
        #: (d, n) the gram times each subject's unshrunk curve.
        self.cross = np.einsum("abn,bn->an", self.gram, residuals.coefficients[self.columns])
        self.cross -= residuals.gradient[self.columns] * self.precision

    def distances(self, curves: np.ndarray, posterior: np.ndarray) -> np.ndarray:
        """Return, (m, m), how many standard deviations apart curves lie for a typical member.

        Of the two subgroups, it is the one whose visits tell the curves apart less well: a curve
        can be anything where its members were never seen.
        """
        members = posterior * self.weights * self.gram.any(axis=(0, 1)) + 1e-300
        typical = self.gram @ (members / members.sum(axis=1, keepdims=True)).T
        differences = curves[:, None] - curves
        squares = np.einsum("gha,abg,ghb->gh", differences, typical, differences).clip(0)
        return np.sqrt(np.minimum(squares, squares.T))

    def _without_self(self, g: int, subjects: np.ndarray) -> np.ndarray:
        """Return, (d, n), a subgroup's curve as the others would fit it without each subject.

        A subject draws the curve towards itself, which in a small subgroup would pass for a gap.
        """
        member, curve = self.posterior[g] * self.weights, self.curves[g]
        if self.is_held_out:
            return np.tile(curve[:, None], len(subjects))
        total = self.gram @ member + _RIDGE * (self.gram.mean(axis=2) + np.eye(len(curve)))
        gram, share = self.gram[:, :, subjects], member[subjects]
        pull = share * (self.cross[:, subjects] - np.einsum("abn,b->an", gram, curve))
        if member.sum() > _MANY_MEMBERS:
            return curve[:, None] - np.linalg.solve(total, pull)
        others = (total[:, :, None] - share * gram).T
        return curve[:, None] - np.linalg.solve(others, pull.T[:, :, None])[:, :, 0].T

    @cached_property
    def _latent(self) -> np.ndarray:
        residuals = self.residuals
        grams = residuals.likelihood.latent_grams(residuals.state, self.partition)
        return join(list(grams)) * self.precision

    def latent_variance(self, direction: np.ndarray, subjects: np.ndarray | slice) -> np.ndarray:
        """Return the true curves' part in the variance of the scores along (d, n) directions."""
        return np.einsum("an,abn,bn->n", direction, self._latent[:, :, subjects], direction).clip(0)

    def line(self, g: int, h: int, via: Sequence[int] = ()) -> Line:
        """Place the subjects on the line from the larger of two subgroups to the smaller.

        Only the measurement errors count as known noise. The random effects, and a serial process
        beside a nugget, are part of the true positions, since nothing says that they are normal.
        Members of ``via`` are put on the line too.
        """
        totals, others = self.sizes[[g, h]], np.delete(self.sizes, [g, h, *via]).sum()
        if totals[0] < totals[1]:
            return self.line(h, g, via)
        if not self.residuals.likelihood.is_quadratic:
            return self._exact_line(g, h, via)
        inside = self.posterior[[g, h, *via]].sum(axis=0)
        subjects = np.flatnonzero(inside >= min(_INVOLVED, inside.max()))
        start, end = self._without_self(g, subjects), self._without_self(h, subjects)
        along = np.einsum("an,abn->bn", end - start, self.gram[:, :, subjects])
        length = np.maximum(((end - start) * along).sum(axis=0), 1e-12)
        positions = ((end - start) * self.cross[:, subjects] - start * along).sum(axis=0) / length
        # A subject's noise scale is judged apart from its position, or the middle would seem noisy.
        nearest = np.minimum(np.abs(positions), np.abs(positions - 1))
        count = self.residuals.fit.parameters.variance.tail + self.residuals.cohort.visits[subjects]
        unbiased = (1 - 1 / count) / np.maximum(1 - length * nearest**2 / count, 1 / count)
        latent = np.minimum(self.latent_variance(end - start, subjects) / length, 1 - _LEAST_ERROR)

        # The posteriors say how much likelier the other subgroups are than these two.
        apart = np.array([positions, positions - 1])
        fitted = (
            np.log(totals / totals.sum())[:, None]
            + (np.log(length / (2 * np.pi)) - length * apart**2) / 2
        )
        ends = np.maximum(self.posterior[[g, h]].sum(axis=0)[subjects], 1e-300)
        outside = np.delete(self.posterior, [g, h, *via], axis=0).sum(axis=0)
        odds = outside[subjects] / ends * totals.sum() / max(others, 1e-300)
        log_elsewhere = np.logaddexp(*fitted) + np.log(odds + 1e-300)

        used = length > _INFORMATIVE
        member = (self.posterior[h] * self.weights)[subjects] * length * used + 1e-300
        return Line.of_normals(
            positions[used],
            np.sqrt((1 - latent) / length / unbiased)[used],
            log_elsewhere[used],
            self.weights[subjects][used],
            spread=float(np.sqrt(np.average(latent / length, weights=member))),
            distance=float(np.average(1 / length, weights=member) ** -0.5),
        )

    def _exact_line(self, g: int, h: int, via: Sequence[int]) -> Line:
        """Evaluate the likelihood along the line, where a normal error would not describe it.

        The random effects give up as much of their variance along the line as it can stand in for.
        """
        residuals, partition = self.residuals, self.partition
        cohort, fit, step = residuals.cohort, residuals.fit, self.curves[h] - self.curves[g]
        root = fit.parameters.variance.root
        rows = cohort.columns.matrix(
            cohort.design, slice(None, None, 1 + len(cohort.design.endog) // _SOME_ROWS)
        )
        curve, loadings = rows[:, self.columns] @ step, rows[:, cohort.layout.width :] @ root
        along = np.linalg.lstsq(loadings, curve, rcond=1e-3)[0]
        information = np.mean(residuals.state.joined("curvatures")) * cohort.visits.mean()
        unmatched = information * np.mean((curve - loadings @ along) ** 2)
        variance = min(1 / max(along @ along, 1e-12), _UNMATCHED / max(unmatched, 1e-12), 1.0)
        root = root - (1 - np.sqrt(max(1 - variance * along @ along, 0.0))) * np.outer(
            root @ along, along
        ) / max(along @ along, 1e-12)

        found = []
        for points in np.array_split(EDGES, _LINE_PARTS):
            parameters = fit.parameters.with_subgroups(
                partition, self.curves[g] + points[:, None] * step, np.ones(len(points))
            )
            parameters = parameters.with_variance(root=root)
            likelihood = likelihood_of(
                cohort, fit.structure.with_size(partition, len(points)), parameters
            )
            state = likelihood(parameters)
            marginals = state.marginals[likelihood.slots.partitions[partition]]
            found.append(np.log(marginals * len(points) + 1e-300) + state.joined("loglike"))
        outside = np.delete(self.posterior, [g, h, *via], axis=0).sum(axis=0)
        share = max(np.delete(self.sizes, [g, h, *via]).sum() / self.sizes.sum(), 1e-300)
        elsewhere = np.log(outside / share + 1e-300) + residuals.state.joined("loglike")
        distance = float(self.distances(self.curves[[g, h]], self.posterior[[g, h]])[0, 1])
        spread = min(np.sqrt(variance) * (along @ along > 1e-12), 1 / max(distance, 1e-6))
        return Line.of_values(np.vstack(found).T, elsewhere, self.weights, float(spread), distance)
