"""New observations of a response that is not normal: moments over the random effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, softmax

from samem.families.gaussian.algebra import effect_covariance
from samem.families.glmm.likelihood import IntegratedLikelihood
from samem.families.glmm.quadrature import clipped, points_of
from samem.families.glmm.responses import Response, Rows, Shape
from samem.families.observations import Latent, Observations, Posterior
from samem.mixture.structure import Parameters
from samem.support.stacks import times

_REACH = 6.0  # standard deviations of the random effects
_SPACING = 0.7  # of nodes, in those and on the link's scale: a logistic mean is then right to 1e-9
_FINEST = 100  # times as close as that, for the widest effects
_LARGEST_VARIANCE = 100.0  # of a log rate, whose square would soon overflow


@dataclass(frozen=True)
class GlmmObservations(Observations):
    """Integrates a kind of response's conditional moments over a normal linear predictor."""

    response: Response
    rows: Rows

    def _moments(self, eta: np.ndarray, variance: np.ndarray, shape: Shape) -> np.ndarray:
        """Return the mean, the variance of the conditional mean, and the mean variance."""
        if not variance.any():
            mean, residual = self.response.moments(self.rows, clipped(eta.copy()), shape)
            return np.array([mean, 0 * mean, residual])
        if self.response.link == "log":
            # A count's moments are quadratic in its rate. So a rate that is either 0 or one other
            # value, with the lognormal's mean and variance, gives them exactly.
            variance = np.minimum(variance, _LARGEST_VARIANCE)
            moments = self.response.moments(self.rows, clipped(eta.copy()) + 1.5 * variance, shape)
            mean, residual = np.exp(-variance) * np.array(moments)
            return np.array([mean, mean**2 * np.expm1(variance), residual])
        # Gauss-Hermite nodes would step over a link that is steep beside wide effects.
        spread = np.sqrt(variance)
        count = int(_REACH / _SPACING + 1) * int(min(np.ceil(spread.max()), _FINEST))
        nodes = np.linspace(-_REACH, _REACH, 2 * count + 1)
        centre, totals = self.response.moments(self.rows, clipped(eta.copy()), shape)[0], 0.0
        for node, weight in zip(nodes, softmax(-(nodes**2) / 2), strict=True):
            mean, residual = self.response.moments(self.rows, clipped(eta + node * spread), shape)
            totals += weight * np.array([mean - centre, (mean - centre) ** 2, residual])
        shift, square, residual = np.asarray(totals)
        return np.array([centre + shift, square - shift**2, residual])

    def mean(self, eta: np.ndarray, latent: Latent, parameters: Parameters) -> np.ndarray:
        shape, variance = self.response.widened(parameters.variance.shape, latent.variance)
        return self.origin + self.unit * self._moments(eta, variance, shape)[0]

    def variances(
        self, eta: np.ndarray, latent: Latent, parameters: Parameters
    ) -> tuple[np.ndarray, np.ndarray]:
        _, between, residual = self._moments(eta, latent.variance, parameters.variance.shape)
        return self.unit**2 * between, self.unit**2 * residual

    def draw(
        self, eta: np.ndarray, latent: Latent, parameters: Parameters, rng: np.random.Generator
    ) -> np.ndarray:
        if latent.variance.any():
            eta = eta + np.sqrt(latent.variance) * rng.standard_normal(eta.shape)
        drawn = self.response.draw(self.rows, clipped(eta.copy()), parameters.variance.shape, rng)
        return np.clip(self.origin + self.unit * drawn, *self.limits)


class GlmmPosterior(Posterior):
    """Under each label, a subject's random effects lie at the nodes of its quadrature."""

    def __init__(
        self, likelihood: IntegratedLikelihood, position: int, parameters: Parameters
    ) -> None:
        matrix, piece, _, found, self.shares, _ = likelihood.integrals(position, parameters)
        self.labels, self._root = likelihood.labels[position], parameters.variance.root
        points, weights = points_of(found.frame, likelihood.nodes), found.weights
        if points.shape[1] == 1 and (size := points.shape[2]):
            # Laplace's one node has no spread, so two on each axis of its normal stand in.
            axes = np.sqrt(size) * found.frame[:, :, 1:].swapaxes(1, 2)
            points = points + np.concatenate([axes, -axes], axis=1)
            weights = np.full(points[:, :, 0].shape, 0.5 / size)
        self._points, self._weights, self.size = points, weights, points.shape[1]

        curvatures = (piece.spread(self.shares) * found.curvatures).sum(axis=0)
        products = likelihood.products(position, parameters, matrix, curvatures)
        self._slopes = times(effect_covariance(self._root, products.zz)[0], products.zw)

    def latent(
        self, rows: np.ndarray, owner: np.ndarray, matrix: np.ndarray, effects: np.ndarray
    ) -> Latent:
        centres = np.einsum("nq,lkqn->lkn", effects @ self._root, self._points[..., owner])
        absorbed = np.ones((1, 1)), np.einsum("nq,qpn->np", effects, self._slopes[:, :, owner])
        one = np.ones((1, 1, 1))
        return Latent(0 * one, one, centres, self._weights[..., owner], [absorbed])


def quantile_residuals(
    likelihood: IntegratedLikelihood, parameters: Parameters, rng: np.random.Generator
) -> np.ndarray:
    """Return randomised quantile residuals in the design's order; under the model they are normal.

    Each subject's labels and random effects are drawn once from their posterior. Their means would
    follow the data too closely, and leave the residuals too small.
    """
    cohort, variance = likelihood.cohort, parameters.variance
    residuals = np.empty(len(cohort.design.endog))
    for position, batch in enumerate(cohort.batches):
        _, piece, eta, found, posterior, _ = likelihood.integrals(position, parameters)
        label = (np.log(posterior) + rng.gumbel(size=posterior.shape)).argmax(axis=0)
        each = np.arange(len(label))
        effects, factors = found.means[label, :, each], found.frame[label, :, 1:, each]
        effects += np.einsum("nab,nb->na", factors, rng.standard_normal(effects.shape))
        own = eta[piece.spread(label), np.arange(eta.shape[1])]
        own += (piece.spread(variance.root @ effects.T) * piece.effects).sum(axis=0)
        ends = likelihood.response.cdf(piece.rows, clipped(own), variance.shape)
        drawn = rng.uniform(*np.sort(ends, axis=0))
        residuals[cohort.design.rows_of(batch.subjects)] = ndtri(drawn.clip(1e-12, 1 - 1e-12))
    return residuals
