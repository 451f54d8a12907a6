"""What estimation needs to know of a kind of response, and its parameters as vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from samem.design.arrays import Design
from samem.families.observations import Observations, Posterior, Units
from samem.mixture.structure import Parameters, Structure, Variance


@dataclass(frozen=True)
class ParameterGroup:
    """Some parameters as a vector.

    Attributes
    ----------
    name, size : what they are, and how many.
    moved : returns the parameters after a step in those entries.
    scores : each subject's score, (size, n), from a likelihood and its evaluation; None if it
        must be found by differences.
    renews : whether a step needs a new `Likelihood`.
    precision : that of a weak prior on them, (size, size), if they have one.
    """

    name: str
    size: int
    moved: Callable[[Parameters, np.ndarray], Parameters]
    scores: Callable[[Any, Any], np.ndarray] | None = None
    renews: bool = True
    precision: np.ndarray | None = None


class Component(Protocol):
    """A further part of the likelihood, which meets the response only in the labels."""

    def log_density(self, likelihood: Any, position: int, parameters: Parameters) -> np.ndarray:
        """Return a batch's log density under each label, (L, n)."""

    def penalty(self, parameters: Parameters) -> float:
        """Return minus the log of its weak prior."""

    def n_parameters(self, sizes: tuple[int, ...]) -> int:
        """Count its parameters."""

    def complete(self, parameters: Parameters) -> Parameters:
        """Return the parameters with its own written out, where they were left to default."""

    def improve(self, likelihood: Any, state: Any) -> Parameters:
        """Take an M step in its parameters."""

    def group(self, parameters: Parameters) -> ParameterGroup:
        """Return its parameters, for the standard errors."""


class Family(Protocol):
    """The distribution of a subject's responses, given its labels."""

    @property
    def likelihood(self) -> Any:
        """The subclass of `Likelihood` that evaluates it."""

    @property
    def has_scale(self) -> bool:
        """Whether ``Variance.scale`` is estimated; if not, it is 1."""

    @property
    def is_measured(self) -> bool:
        """Whether the linear predictor has the response's units, so that it can be standardised."""

    @property
    def is_linear(self) -> bool:
        """Whether the mean is the linear predictor, so that averages need no integral."""

    @property
    def categories(self) -> tuple[float, ...]:
        """The values whose probabilities it predicts, if the response is one of a few."""

    def observations(
        self,
        design: Design,
        rows: np.ndarray,
        units: Units,
        parameters: Parameters,
        category: int | None,
    ) -> Observations:
        """Return new observations at some rows, or whether they fall in one of ``categories``."""

    def posteriors(
        self, likelihood: Any, parameters: Parameters, design: Design, targets: np.ndarray
    ) -> Iterator[Posterior]:
        """Yield each batch's posterior; its subjects are the ``targets`` of those in ``design``."""

    def quantile_residuals(
        self, likelihood: Any, parameters: Parameters, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Return residuals that are normal under the model, or None if the plain ones are."""

    def working(self, has_effects: bool) -> tuple[str, float | None]:
        """Return the initial GEE's working correlation, and its value if that is fixed."""

    def start(self, variance: float, correlation: float, n_effects: int) -> Variance:
        """Return first variance components, from the GEE's residual variance and correlation."""

    def reported(self, parameters: Parameters, unit: float) -> dict[str, float]:
        """Return its estimated parameters other than variances, by name."""

    def groups(
        self, columns: Any, structure: Structure, parameters: Parameters
    ) -> list[ParameterGroup]:
        """Return its parameters, less any that sit at a bound, for the standard errors."""
