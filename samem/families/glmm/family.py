"""The kinds of response by name, and the family that holds one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from samem.design.arrays import Design
from samem.families.base import ParameterGroup
from samem.families.cohort import Cohort
from samem.families.columns import Columns
from samem.families.glmm import steps
from samem.families.glmm.latent import Censored, Ordinal
from samem.families.glmm.likelihood import GlmmLikelihood
from samem.families.glmm.prediction import GlmmObservations, GlmmPosterior, quantile_residuals
from samem.families.glmm.quadrature import (
    MOST_BY_QUADRATURE,
)
from samem.families.glmm.responses import (
    Binomial,
    NegativeBinomial,
    Poisson,
    Response,
    ZeroInflatedPoisson,
)
from samem.families.observations import Observations, Posterior, Units
from samem.mixture.structure import Parameters, Structure, Variance

#: Nodes per random effect in a search, with few visits and with more. The final fit adds more.
_SEARCH_NODES = {1: (9, 5), 2: (5, 4)}
RESPONSES = {
    kind.name: kind
    for kind in (Binomial, Poisson, NegativeBinomial, ZeroInflatedPoisson, Ordinal, Censored)
}
_FEW_VISITS = 8  # with fewer, a subject's posterior is skewed enough to need more nodes
_FIRST_SPREAD = 0.8  # of the random effects, on the scale of the link


@dataclass(frozen=True)
class Glmm:
    """A response of any kind in `RESPONSES`. ``nodes`` is per random effect; None takes a few."""

    response: Response
    nodes: int | None = None
    likelihood = GlmmLikelihood
    has_scale = is_linear = False
    quantile_residuals = staticmethod(quantile_residuals)

    @property
    def is_measured(self) -> bool:
        """Whether the linear predictor has the response's units."""
        return isinstance(self.response, Censored)

    @property
    def categories(self) -> tuple[float, ...]:
        """An ordinal response's values."""
        return self.response.values if isinstance(self.response, Ordinal) else ()

    def observations(
        self,
        design: Design,
        rows: np.ndarray,
        units: Units,
        parameters: Parameters,
        category: int | None,
    ) -> Observations:
        """Return new observations at some rows, or whether they fall in one category."""
        response, (origin, unit) = self.response, map(float, units)
        extras = {name: values[rows] for name, values in design.extras.items()}
        given = response.rows(design.endog[rows], extras, origin, unit)
        ends = response.limits if isinstance(response, Censored) else response.support
        if category is not None:  # its probability is the mean of scores that are 1 there, else 0
            scores = np.eye(len(self.categories))[category]
            response, ends = Ordinal(response.link, tuple(scores)), (0.0, 1.0)
        known = np.outer([0.0, *ends], np.ones(len(rows)))
        offset, *limits = map(extras.get, ("offset", "lower", "upper"), known)
        return GlmmObservations(origin, unit, offset / unit, np.array(limits), response, given)

    def posteriors(
        self,
        likelihood: GlmmLikelihood,
        parameters: Parameters,
        design: Design,
        targets: np.ndarray,
    ) -> Iterator[Posterior]:
        """Yield each batch's posterior."""
        for position in range(len(likelihood.cohort.batches)):
            yield GlmmPosterior(likelihood, position, parameters)

    def n_nodes(self, cohort: Cohort) -> int:
        """Return the nodes per random effect: 1 is Laplace's approximation."""
        size = cohort.columns.n_effects
        if not 0 < size <= MOST_BY_QUADRATURE:
            return 1
        return self.nodes or _SEARCH_NODES[size][int(cohort.visits.mean() >= _FEW_VISITS)]

    def working(self, has_effects: bool) -> tuple[str, float | None]:
        """Return the initial GEE's working correlation."""
        return "exchangeable" if has_effects and not isinstance(
            self.response, Ordinal
        ) else "independence", None

    def start(self, variance: float, correlation: float, n_effects: int) -> Variance:
        """Return a moderate spread of random effects, and the response's first shape."""
        return Variance(
            1.0, _FIRST_SPREAD * np.eye(n_effects) / np.sqrt(max(n_effects, 1)), self.response.start
        )

    def reported(self, parameters: Parameters, unit: float) -> dict[str, float]:
        """Return the response's shape by name."""
        return self.response.reported(parameters.variance.dependence, unit)

    def groups(
        self, columns: Columns, structure: Structure, parameters: Parameters
    ) -> list[ParameterGroup]:
        """Return the root, and the entries of the shape that are not at a bound."""
        return steps.groups(columns, self.response, parameters)
