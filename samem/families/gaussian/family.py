"""The Gaussian family: its E step, from each subject's cross-products alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from samem.design.arrays import Design
from samem.families.base import Family
from samem.families.errors import ByTime, State, errors_from_state
from samem.families.gaussian import algebra, scores, shape, variance
from samem.families.gaussian.crossproducts import CrossProducts, cross_products, sets_kept
from samem.families.gaussian.density import (
    Density,
    GaussianExpectation,
    Grams,
    expect,
    label_density,
)
from samem.families.gaussian.dependence import improve_dependence, serial_promise
from samem.families.gaussian.prediction import (
    GaussianObservations,
    GaussianPosterior,
    SerialProcess,
)
from samem.families.gaussian.simulation import drawn_errors, simulate_response
from samem.families.likelihood import (
    RULED_OUT,
    SMALLEST_SCALE,
    Evaluation,
    LabelScores,
    Likelihood,
    join,
)
from samem.families.observations import Observations, Posterior, Units
from samem.mixture.labels import all_labels, is_enumerated
from samem.mixture.structure import Parameters, Variance


class GaussianLikelihood(Likelihood):
    """The likelihood with the random effects' covariance and the errors' correlation held still."""

    @property
    def products(self) -> list[CrossProducts]:
        """Each batch's cross-products."""
        return cross_products(self.cohort, self.variance)

    def grams(self) -> Iterator[Grams]:
        """Yield each batch's W'V^-1 W and log|V|; a very large cohort does not keep them."""
        cohort = self.cohort

        def compute() -> Iterator[Grams]:
            for products in self.products:
                yield [algebra.marginalise(cohort.layout, products, root) for root in self.roots]

        if not (kept := sets_kept(cohort, len(self.roots)) or cohort.is_small):
            return compute()
        key = (
            self.variance.dependence,
            self.variance.shape,
            *(root.tobytes() for root in self.roots),
        )
        return iter(cohort.remembered("grams", key, lambda: list(compute()), kept))

    def _densities(self, parameters: Parameters) -> Iterator[tuple[int, Grams, Density]]:
        slots, coefficients = self.slots, parameters.coefficients
        products = coefficients[slots.left] * coefficients[slots.right]
        for position, grams in enumerate(self.grams()):
            batch = self.cohort.batches[position]
            pairs = [slots.pairs(products, gram) for gram, _ in grams]
            if position not in self.labels:
                is_few = is_enumerated(self.structure.sizes)
                self.labels[position] = (
                    all_labels(slots) if is_few else self.beam(position, parameters, grams[0][0])
                )
            labels = self.labels[position]
            yield (
                position,
                grams,
                label_density(
                    slots, self.structure, parameters, labels, batch.visits, pairs, grams
                ),
            )

    def by_label(self, parameters: Parameters) -> Iterator[tuple[int, Grams, Density, np.ndarray]]:
        """Yield each batch's position, cross-products, density and shares in the labels."""
        for position, grams, density in self._densities(parameters):
            yield position, grams, density, self._shares(position, parameters, density)[0]

    def _shares(
        self, position: int, parameters: Parameters, density: Density
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the subjects' shares in the labels, their log-likelihood and the objective."""
        posterior, log_mass, prior = self.weigh(position, parameters, density.kernel)

        def distance() -> np.ndarray:
            squares = density.quadratic
            if self.structure.plain_distance:
                slots, coefficients = self.slots, parameters.coefficients
                products = coefficients[slots.left] * coefficients[slots.right]
                pairs = slots.pairs(products, self.products[position].ww)
                squares = self.labels[position].quadratic(pairs)
            return np.where(prior > RULED_OUT / 2, squares, np.inf)

        shares = self.structure.assignment.shares(posterior, distance)
        loglike = density.constant + log_mass
        if shares is posterior:
            return shares, loglike, loglike
        return shares, loglike, density.constant + (density.kernel * shares).sum(axis=0)

    def _expect(
        self, position: int, parameters: Parameters, density: Density
    ) -> GaussianExpectation:
        shares, *totals = self._shares(position, parameters, density)
        expected = expect(self.labels[position], density, shares, *totals)
        return replace(expected, posterior=shares) if self.hazard.needs_posterior else expected

    def __call__(self, parameters: Parameters) -> Evaluation:
        slots, expectations = self.slots, []
        sums = np.zeros(len(slots.left))
        for position, grams, density in self._densities(parameters):
            expected = self._expect(position, parameters, density)
            for moments, (gram, _) in zip(expected.by_root, grams, strict=True):
                slots.accumulate(sums, moments * self.cohort.batches[position].weights, gram)
            expectations.append(expected)
        return Evaluation(parameters, expectations, slots.gram(sums))

    @property
    def n_parameters(self) -> int:
        columns, structure = self.cohort.columns, self.structure
        scales = 1 + sum(structure.sizes[j] - 1 for j in structure.scaled)
        errors = len(self.variance.dependence + self.variance.shape) + structure.heavy_tails
        return scales + len(self.roots) * columns.n_covariances + errors

    def working_grams(self, state: Evaluation, within: bool = True) -> Iterator[np.ndarray]:
        separate = self.structure.separate
        if not within:
            yield from (products.ww for products in self.products)
        elif separate is None:
            yield from (grams[0][0] for grams in self.grams())
        else:
            for grams, expected in zip(self.grams(), state.batches, strict=True):
                shares = expected.marginals[self.slots.partitions[separate]]
                yield np.einsum("cn,csn->sn", shares, [gram for gram, _ in grams])

    def effect_loadings(self, state: Evaluation) -> Iterator[np.ndarray]:
        return (algebra.loadings(products, self.variance.root) for products in self.products)

    def improve_scale(self, state: Evaluation, coefficients: np.ndarray) -> float:
        scale = coefficients @ state.gram @ coefficients / self.cohort.n_rows
        if self.structure.heavy_tails:
            # Parameter expansion: the inverse noise scales average 1 at the maximum.
            scale /= self.cohort.average(state.joined("inverse_scale"))
        return max(float(scale), SMALLEST_SCALE)

    def allows(self, parameters: Parameters) -> bool:
        return variance.is_in_range(self, parameters)

    def quick_steps(self) -> list[Callable[[Evaluation], Parameters]]:
        structure = self.structure
        scaled = [j for j in structure.scaled if j != structure.separate]
        steps: list = [partial(variance.improve_multiples, self, j) for j in scaled]
        return steps + [self.improve_tail] * structure.heavy_tails

    improve_tail = variance.improve_tail

    def improve_variance(self, state: Evaluation, tolerance: float, n_steps: int) -> Parameters:
        return variance.improve_variance(self, state, tolerance, n_steps)

    improve_dependence = improve_dependence
    improve_shape = shape.improve_shape

    def effects(self, state: Evaluation) -> np.ndarray:
        by_slot, effects = self.slots.by_slot(state.parameters.coefficients), []
        by_root: Iterable[list[np.ndarray]] = ([batch.marginals] for batch in state.batches)
        if self.structure.separate is not None:
            by_root = (
                [self.labels[position].marginals(shares * mask) for mask in density.masks or []]
                for position, _, density, shares in self.by_label(state.parameters)
            )
        for products, marginals in zip(self.products, by_root, strict=True):
            total, fitted = np.zeros(products.zz.shape[1:]), by_slot @ products.zw
            for root, shares in zip(self.roots, marginals, strict=True):
                covariance, _ = algebra.effect_covariance(root, products.zz)
                total -= np.einsum(
                    "abn,bn->an", covariance, np.einsum("qmn,mn->qn", fitted, shares)
                )
            effects.append(total)
        return join(effects)

    def label_effects(self, parameters: Parameters) -> Iterator[np.ndarray]:
        by_slot = self.slots.by_slot(parameters.coefficients)
        for position, _, density in self._densities(parameters):
            products, labels = self.products[position], self.labels[position]
            fitted = np.array([labels.total(part) for part in by_slot @ products.zw])
            covariances = [algebra.effect_covariance(r, products.zz)[0] for r in self.roots]
            yield -np.sum(
                [
                    mask[:, None] * np.einsum("abn,bln->lan", covariance, fitted)
                    for mask, covariance in zip(
                        density.masks or [np.ones((1, 1))], covariances, strict=True
                    )
                ],
                axis=0,
            )

    def coefficient_scores(self, state: Evaluation, free: np.ndarray) -> np.ndarray:
        return scores.coefficient_scores(self, state, free)

    def label_scores(self, state: Evaluation) -> Iterator[LabelScores] | None:
        return scores.label_scores(self, state)

    def simulate(self, parameters: Parameters, rng: np.random.Generator) -> np.ndarray:
        return simulate_response(self.cohort, self.structure, parameters, rng)

    def quantile_residuals(
        self, parameters: Parameters, rng: np.random.Generator
    ) -> np.ndarray | None:
        structure, errors = self.structure, self.cohort.columns.family.errors
        if structure.heavy_tails or structure.scaled or errors.is_serial or self.variance.shape:
            return drawn_errors(self, parameters, self.by_label(parameters), rng)
        return None

    groups = staticmethod(scores.variance_groups)

    def posteriors(
        self, parameters: Parameters, design: Design, targets: np.ndarray
    ) -> Iterator[Posterior]:
        variance = parameters.variance
        serial = SerialProcess(self.cohort, design, targets, variance.dependence, variance.shape)
        shared = self.roots, self.slots.by_slot(parameters.coefficients), variance
        for k, _, density, shares in self.by_label(parameters):
            own = self.labels[k], shares, density, self.products[k]
            yield GaussianPosterior(*own, *shared, serial, k)

    def serial_promise(self, state: Evaluation) -> float:
        return serial_promise(self, state)


class Gaussian(Family):
    """A normal response, or with heavy tails a multivariate t, whose errors may be correlated."""

    name, links, argument, with_limits = "gaussian", ("identity",), None, "censored"
    title = gee = in_statsmodels = "Gaussian"
    likelihood = GaussianLikelihood
    has_scale = is_measured = is_linear = True

    def to_state(self) -> State:
        return {"name": self.name, **self.errors.to_state()}

    @classmethod
    def from_state(cls, state: State) -> Family:
        return cls(errors=errors_from_state(state))

    def observations(
        self,
        design: Design,
        rows: np.ndarray,
        units: Units,
        parameters: Parameters,
        category: int | None,
    ) -> Observations:
        relative = self.errors.variances(design, rows, parameters.variance.dependence)
        limits = np.outer([-np.inf, np.inf], np.ones(len(rows)))
        return GaussianObservations(*units, np.zeros(len(rows)), limits, relative)

    def remedies(self, is_heaped: bool) -> list[str]:
        if self.transform:
            return ["transform='spline'"] * (self.transform.kind != "spline")
        return ["limits= where the response piles up"] * is_heaped + ["transform='spline'"]

    def working(self, has_effects: bool) -> tuple[str, float | None]:
        errors = self.errors
        if errors.working == "independence" and has_effects:
            return "exchangeable", None
        return errors.working, None if isinstance(errors, ByTime) else errors.fixed

    def start(self, variance: float, correlation: float, n_effects: int) -> Variance:
        """Share the GEE's residual variance between the random effects and the errors."""
        ratio = correlation / (1 - correlation) if n_effects else 0.0
        root = np.sqrt(ratio / max(n_effects, 1)) * np.eye(n_effects)
        return Variance(variance / (1 + ratio), root, self.errors.start(correlation))

    def reported(self, parameters: Parameters, unit: float) -> dict[str, float]:
        """Return the errors' correlation and nugget, and the tails, where they are estimated."""
        errors, dependence = self.errors, parameters.variance.dependence
        values = {
            "correlation": errors.correlation(dependence) or 0.0,
            "nugget": errors.nugget(dependence),
        }
        found = {name: values[name] for name in errors.bounds if name in values}
        return found | ({"tail_df": tail} if (tail := parameters.variance.tail) < np.inf else {})
