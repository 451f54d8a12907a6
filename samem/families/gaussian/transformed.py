"""A response that is Gaussian once it is transformed, and its predictions on its own scale."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace

import numpy as np

from samem.design.arrays import Design
from samem.design.blueprint import Blueprint
from samem.families.base import Family
from samem.families.errors import State, errors_from_state
from samem.families.gaussian.family import Gaussian
from samem.families.gaussian.prediction import GaussianObservations
from samem.families.observations import Latent, Observations, Units
from samem.families.transform import Transform
from samem.mixture.structure import Parameters, Variance

_SPACING, _REACH = 0.2, (9, 20)  # of the nodes of a mean, and their number a side: normal and t


@dataclass(frozen=True)
class TransformedObservations(GaussianObservations):
    """Integrates the inverse transform over a subject's unknown effects and its error."""

    transform: Transform

    def _moments(self, eta: np.ndarray, latent: Latent, parameters: Parameters) -> np.ndarray:
        """Return the mean and the variance of a new observation."""
        df = np.minimum(latent.df, 1e6)
        spread = np.sqrt((latent.variance + latent.dispersion * self.relative) * (1 - 2 / df))
        reach, shape = _REACH[bool(np.isfinite(latent.df).any())], parameters.variance.shape
        centre = self.origin + self.unit * eta
        median, sums, mass = self.transform.inverse(centre, shape), np.zeros(1), 0.0
        for place in _SPACING * np.arange(-reach, reach + 1):  # nodes that thin out in the tails
            node = 2 * np.sinh(place)
            weight = np.cosh(place) * np.exp(-(df + 1) / 2 * np.log1p(node**2 / df))
            gap = self.transform.inverse(centre + self.unit * spread * node, shape) - median
            sums, mass = sums + weight * np.array([gap, gap**2]), mass + weight
        shift, square = sums / mass
        return np.array([median + shift, square - shift**2])

    def mean(self, eta: np.ndarray, latent: Latent, parameters: Parameters) -> np.ndarray:
        return self._moments(eta, latent, parameters)[0]

    def variances(
        self, eta: np.ndarray, latent: Latent, parameters: Parameters
    ) -> tuple[np.ndarray, np.ndarray]:
        """Share an observation's variance as it is shared on the transformed scale."""
        between, residual = super().variances(eta, latent, parameters)
        ratio = self._moments(eta, latent, parameters)[1] / (between + residual)
        return between * ratio, residual * ratio

    def draw(
        self, eta: np.ndarray, latent: Latent, parameters: Parameters, rng: np.random.Generator
    ) -> np.ndarray:
        drawn = self.linear().draw(eta, latent, parameters, rng)
        return self.transform.recorded(drawn, parameters.variance.shape)

    def linear(self) -> Observations:
        return GaussianObservations(self.origin, self.unit, self.offset, self.limits, self.relative)


@dataclass(frozen=True, kw_only=True)
class Transformed(Gaussian):
    """The Gaussian family of a response that ``transform=`` bends."""

    transform: Transform

    is_linear, with_limits = False, ""

    def to_state(self) -> State:
        return super().to_state() | {"transform": astuple(self.transform)}

    @classmethod
    def from_state(cls, state: State) -> Family:
        return cls(errors=errors_from_state(state), transform=Transform(*state["transform"]))

    @property
    def support(self) -> tuple[float, float]:
        return self.transform.support

    def start(self, variance: float, correlation: float, n_effects: int) -> Variance:
        return replace(super().start(variance, correlation, n_effects), shape=self.transform.start)

    def observations(
        self,
        design: Design,
        rows: np.ndarray,
        units: Units,
        parameters: Parameters,
        category: int | None,
    ) -> Observations:
        plain = super().observations(design, rows, units, parameters, category)
        limits = np.outer(self.support, np.ones(len(rows)))
        return TransformedObservations(**vars(plain) | {"limits": limits}, transform=self.transform)

    def reported(self, parameters: Parameters, unit: float) -> dict[str, float]:
        found = super().reported(parameters, unit)
        if self.transform.kind == "power":
            found["power"] = self.transform.power(parameters.variance.shape)
        return found

    @property
    def labels(self) -> dict[str, str]:
        return {"power": "Power of the transform"} if self.transform.kind == "power" else {}

    def describe(self, blueprint: Blueprint, n_effects: int) -> Iterator[tuple[str, str]]:
        yield "Transform", self.transform.description
