"""What a family supplies for prediction: from a linear predictor to a new observation.

Under each of L joint labels, the linear predictor of each of N rows is a mixture of K normals.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from samem.mixture.labels import Labels
from samem.mixture.structure import Parameters

#: The origin and the unit of a standardised response: numbers, or (N,) for several responses.
Units = tuple[np.ndarray | float, np.ndarray | float]


@dataclass(frozen=True)
class Latent:
    """What subjects add to their labels' linear predictors. Any axis may have length 1.

    Attributes
    ----------
    variance : (L, 1, N) that of each normal.
    dispersion : (L, 1, N) the scale of a new observation's error.
    centres, weights : (L, K, N) each normal's mean and probability.
    absorbed : pairs of an (L, N) mask on the labels and, (N, P), the part of each column that the
        subject's own visits account for. An error in its coefficient cancels to that extent.
    df : (N,) under heavy tails, each normal and its error are a t with that variance.
    """

    variance: np.ndarray
    dispersion: np.ndarray
    centres: np.ndarray = field(default_factory=lambda: np.zeros((1, 1, 1)))
    weights: np.ndarray = field(default_factory=lambda: np.ones((1, 1, 1)))
    absorbed: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    df: np.ndarray | float = np.inf


@dataclass(frozen=True)
class Observations:
    """New observations at some rows, whose mean is the linear predictor. Families override it.

    Attributes
    ----------
    origin, unit : turn a standardised linear predictor into the caller's units.
    offset : (N,) the known part of the standardised linear predictor.
    limits : (2, N) the least and the greatest value that each row can take.
    """

    origin: np.ndarray | float
    unit: np.ndarray | float
    offset: np.ndarray
    limits: np.ndarray

    def mean(self, eta: np.ndarray, latent: Latent, parameters: Parameters) -> np.ndarray:
        """Return the mean over normals that are centred on ``eta``, in the caller's units."""
        return self.origin + self.unit * eta

    def variances(
        self, eta: np.ndarray, latent: Latent, parameters: Parameters
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of the mean over those normals, and of an observation about it."""
        return self.unit**2 * latent.variance, self.unit**2 * latent.dispersion

    def draw(
        self, eta: np.ndarray, latent: Latent, parameters: Parameters, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw an observation from each normal, centred on ``eta``, in the caller's units."""
        between, residual = self.variances(eta, latent, parameters)
        noise = rng.standard_normal(eta.shape)
        if np.isfinite(latent.df).all():
            noise *= np.sqrt((latent.df - 2) / rng.chisquare(latent.df, eta.shape))
        return self.origin + self.unit * eta + np.sqrt(between + residual) * noise

    def linear(self) -> Observations:
        """Return the same rows on the scale of the linear predictor."""
        return Observations(self.origin, self.unit, self.offset, self.limits)


class Posterior(ABC):
    """What their visits say of a batch of n subjects.

    Attributes
    ----------
    labels, shares : their joint labels, and the probability of each, (L, n).
    size : K.
    """

    labels: Labels
    shares: np.ndarray
    size = 1

    @abstractmethod
    def latent(
        self, rows: np.ndarray, owner: np.ndarray, matrix: np.ndarray, effects: np.ndarray
    ) -> Latent:
        """Return what they add to some rows, given each row's subject in the batch, W and Z."""
