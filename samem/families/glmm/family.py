"""What all families that are integrated numerically have in common."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from samem.design.arrays import Design
from samem.design.blueprint import Blueprint
from samem.families.base import Family
from samem.families.errors import State
from samem.families.glmm import prediction, steps
from samem.families.glmm.likelihood import IntegratedLikelihood
from samem.families.glmm.prediction import GlmmObservations
from samem.families.glmm.quadrature import HERMITE_NODES, MOST_BY_QUADRATURE, STRETCHED_NODES
from samem.families.glmm.responses import Response
from samem.families.observations import Observations, Posterior, Units
from samem.mixture.structure import Parameters, Variance

#: Nodes per random effect in a search, with few visits and with more. The final fit adds more.
_SEARCH_NODES = {1: (9, 5), 2: (5, 4)}
_FEW_VISITS = 8  # with fewer, a subject's posterior is skewed enough to need more nodes
_FIRST_SPREAD = 0.8  # of the random effects, on the scale of the link


class GlmmLikelihood(IntegratedLikelihood):
    """The likelihood, with the steps and the predictions that are built on it."""

    groups = staticmethod(steps.groups)
    improve_variance = steps.improve_variance
    quantile_residuals = prediction.quantile_residuals

    def posteriors(
        self, parameters: Parameters, design: Design, targets: np.ndarray
    ) -> Iterator[Posterior]:
        for position in range(len(self.cohort.batches)):
            yield prediction.GlmmPosterior(self, position, parameters)


@dataclass(frozen=True, kw_only=True)
class Glmm(Response):
    """A generalised linear mixed model. ``nodes`` is per random effect; None takes a few."""

    nodes: int | None = None

    likelihood = GlmmLikelihood
    refusal = "its variance follows from its mean, so it has no errors to correlate or scale"

    def to_state(self) -> State:
        own = {k: x for k, x in vars(self).items() if k not in ("errors", "transform", "nodes")}
        return {"name": self.name, "response": own, "nodes": self.nodes}

    @classmethod
    def from_state(cls, state: State) -> Family:
        return cls(**state["response"], nodes=state["nodes"])

    def working(self, has_effects: bool) -> tuple[str, float | None]:
        return "exchangeable" if has_effects else "independence", None

    def start(self, variance: float, correlation: float, n_effects: int) -> Variance:
        """Return a moderate spread of random effects, and the first shape."""
        root = _FIRST_SPREAD * np.eye(n_effects) / np.sqrt(max(n_effects, 1))
        return Variance(1.0, root, shape=tuple(entry.start for entry in self.shapes))

    def n_nodes(self, n_effects: int, visits: np.ndarray) -> int:
        if not 0 < n_effects <= MOST_BY_QUADRATURE:
            return 1
        return self.nodes or _SEARCH_NODES[n_effects][int(visits.mean() >= _FEW_VISITS)]

    @property
    def for_search(self) -> Family:
        return replace(self, nodes=None)

    def refinements(self, n_effects: int, visits: np.ndarray) -> list[Family]:
        if (first := self.n_nodes(n_effects, visits)) == 1:
            return []
        more = (n for n in HERMITE_NODES[n_effects] + STRETCHED_NODES[n_effects] if n > first)
        return [replace(self, nodes=count) for count in (first, *more)]

    def before_finest(self, n_effects: int) -> Family | None:
        counts = STRETCHED_NODES.get(n_effects)
        return replace(self, nodes=counts[-2]) if counts and self.nodes == counts[-1] else None

    def indicator(self, category: int) -> Glmm:
        """Return the family of a score that is 1 in one of ``categories``, and otherwise 0."""
        raise NotImplementedError

    def observations(
        self,
        design: Design,
        rows: np.ndarray,
        units: Units,
        parameters: Parameters,
        category: int | None,
    ) -> Observations:
        origin, unit = map(float, units)
        extras = {name: values[rows] for name, values in design.extras.items()}
        given = self.rows(design.endog[rows], extras, origin, unit)
        shown, ends = (
            (self, self.support) if category is None else (self.indicator(category), (0, 1))
        )
        known = np.outer([0.0, *ends], np.ones(len(rows)))
        offset, *limits = map(extras.get, ("offset", "lower", "upper"), known)
        return GlmmObservations(origin, unit, offset / unit, np.array(limits), shown, given)

    def reported(self, parameters: Parameters, unit: float) -> dict[str, float]:
        pairs = zip(self.shapes, parameters.variance.shape, strict=True)
        return {entry.name: float(entry.natural(x)) for entry, x in pairs if entry.label}

    @property
    def labels(self) -> dict[str, str]:
        return {entry.name: entry.label for entry in self.shapes if entry.label}

    def details(self, blueprint: Blueprint) -> list[str]:
        """Return what the summary says after its title."""
        return [f"{self.link} link"]

    def describe(self, blueprint: Blueprint, n_effects: int) -> Iterator[tuple[str, str]]:
        codes = blueprint.spec.codes
        known = [f"{role} {codes[role]}" for role in ("offset", "exposure") if role in codes]
        yield "Family", ", ".join([self.title, *self.details(blueprint), *known])
        if n_effects:
            quadrature = f"adaptive quadrature, {self.nodes} nodes per random effect"
            yield "Integration", quadrature if self.nodes else "Laplace approximation"

    @property
    def ends(self) -> tuple[str, str]:
        bottom = "all zeros" if self.support[0] == 0 else "always at the bottom of the range"
        return bottom, "always at the top of the range"
