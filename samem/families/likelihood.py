"""The mixture likelihood of any family: the E step, and what a family must supply for it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from samem.design.arrays import Design
from samem.families.batch import Batch
from samem.families.cohort import Cohort
from samem.families.columns import Columns
from samem.families.observations import Posterior
from samem.mixture.labels import BeamLabels, Labels
from samem.mixture.membership import log_shares
from samem.mixture.structure import Parameters, Structure
from samem.support.stacks import sandwich

#: The dispersion, as a share of the response's variance, below which a fit counts as exact.
SMALLEST_SCALE = 1e-12
#: No subgroup's error variance goes under this share of the average. Without such a bound, a
#: subgroup whose curve passes through a few subjects' visits has an infinite likelihood.
LEAST_VARIANCE_RATIO = 0.01
_LOG_FLOOR = -200.0  # keeps subnormal numbers, which are very slow, out of the products
RULED_OUT = -1e12  # the log prior of a label that is known to be wrong; -inf would give NaN


@dataclass(frozen=True)
class Expectation:
    """What one E step knows about a batch.

    With z a subject's occupancy of the slots, u is the weight of its residuals: 1, unless the
    tails are heavy or its subgroups scale the variance.

    Attributes
    ----------
    loglike : (n,) the mixture log-likelihood.
    objective : (n,) what the iteration watches: ``loglike``, or the nearest curves' log density.
    marginals : (M, n) E[z].
    moments : (pairs, n) E[u z z'].
    posterior : (L, n), if the event needs it.
    """

    loglike: np.ndarray
    objective: np.ndarray
    marginals: np.ndarray
    moments: np.ndarray
    posterior: np.ndarray | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Evaluation:
    """An E step over a cohort.

    ``gram`` is the expected cross-product of the columns under each coefficient, so that
    c' gram c is the expected sum of squares at any coefficients c.
    """

    parameters: Parameters
    batches: list
    gram: np.ndarray

    def joined(self, name: str) -> np.ndarray:
        """Return one field of every batch, along the subjects."""
        return join([getattr(batch, name) for batch in self.batches])

    @cached_property
    def marginals(self) -> np.ndarray:
        """(M, n) posterior probability of each slot."""
        return self.joined("marginals")

    @cached_property
    def residual_weights(self) -> np.ndarray:
        """(n,) E[u]."""
        return join([batch.moments[0] for batch in self.batches])


@dataclass(frozen=True)
class LabelScores:
    """Some subjects' scores under each label, for Louis's identity.

    Attributes
    ----------
    subjects : (n,) their positions in the cohort.
    occupancy : (L, M, n or 1).
    posterior : (L, n).
    scores : (L, coefficients, n).
    bend : (n,) how far a label's curvature falls short of ``gram``, in outer products of its score.
    """

    subjects: np.ndarray
    occupancy: np.ndarray
    posterior: np.ndarray
    scores: np.ndarray
    bend: np.ndarray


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
    scores: Callable[[Likelihood, Evaluation], np.ndarray] | None = None
    renews: bool = True
    precision: np.ndarray | None = None


def join(pieces: list[np.ndarray]) -> np.ndarray:
    """Join per-batch arrays along the subjects."""
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=-1)


class Likelihood(ABC):
    """A cohort's likelihood, with the variance components that are costly to change held still.

    This class sums over the labels. A family's subclass brings the density under each label and
    the updates of its parameters. Each subject's set of joint labels is found on the first call
    and then kept, so that later calls evaluate one fixed function; ``labels_of`` shares them with
    another likelihood.
    """

    #: Whether ``Evaluation.gram`` bounds the likelihood, so that no M step can overshoot.
    is_quadratic = True
    #: What a step may lose for each subject, if the scores have an integration error of their own.
    slack = 0.0

    def __init__(
        self,
        cohort: Cohort,
        structure: Structure,
        parameters: Parameters,
        labels_of: Likelihood | None = None,
    ) -> None:
        self.cohort, self.structure, self.variance = cohort, structure, parameters.variance
        self.roots = parameters.roots(structure.separate)
        self.slots = cohort.columns.slots(structure)
        self.hazard = cohort.columns.hazard
        self.labels: dict[int, Labels] = {} if labels_of is None else labels_of.labels

    @abstractmethod
    def __call__(self, parameters: Parameters) -> Evaluation:
        """Take an E step, and collect the sums that the M step needs."""

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The number of the family's parameters, the random effects' among them."""

    @abstractmethod
    def working_grams(self, state: Evaluation, within: bool = True) -> Iterator[np.ndarray]:
        """Yield each batch's W'V^-1 W, (size, n), of the least squares that approximate it.

        V allows for the random effects only if ``within``.
        """

    @abstractmethod
    def effect_loadings(self, state: Evaluation) -> Iterator[np.ndarray]:
        """Yield each batch's L'Z'V^-1 W, (q, P, n): how the random effects move the scores."""

    def improve_scale(self, state: Evaluation, coefficients: np.ndarray) -> float:
        """Return the dispersion that goes with new coefficients."""
        return 1.0

    def allows(self, parameters: Parameters) -> bool:
        """Say whether parameters that no step of the family's gave may be tried."""
        return False

    def quick_steps(self) -> list[Callable[[Evaluation], Parameters]]:
        """Return proposals for the parameters that change without renewing the likelihood."""
        return []

    @abstractmethod
    def improve_variance(self, state: Evaluation, tolerance: float, n_steps: int) -> Parameters:
        """Raise the expected log-likelihood in the variance components."""

    def improve_dependence(self, state: Evaluation, tolerance: float) -> Parameters | None:
        """Move the errors' parameters, which takes passes over the rows, if that gains enough."""
        return None

    def improve_shape(self, state: Evaluation, tolerance: float) -> Parameters | None:
        """Move a transform, which takes such passes too, if that gains enough."""
        return None

    @abstractmethod
    def effects(self, state: Evaluation) -> np.ndarray:
        """Return the predicted random effects on the standardised columns, (q, n)."""

    @abstractmethod
    def label_effects(self, parameters: Parameters) -> Iterator[np.ndarray]:
        """Yield each batch's predicted random effects under each label, (L, q, n)."""

    @abstractmethod
    def coefficient_scores(self, state: Evaluation, free: np.ndarray) -> np.ndarray:
        """Return each subject's score along the ``free`` directions, (F, n)."""

    def label_scores(self, state: Evaluation) -> Iterator[LabelScores] | None:
        """Yield the scores of the subjects for whom ``gram`` is not the whole curvature.

        None says that the curvature must be found by differences.
        """
        return None

    @abstractmethod
    def simulate(self, parameters: Parameters, rng: np.random.Generator) -> np.ndarray:
        """Draw a response in the caller's units, in the design's row order."""

    @staticmethod
    @abstractmethod
    def groups(
        columns: Columns, structure: Structure, parameters: Parameters
    ) -> list[ParameterGroup]:
        """Return the family's parameters, less any that sit at a bound, for the standard errors."""

    @abstractmethod
    def posteriors(
        self, parameters: Parameters, design: Design, targets: np.ndarray
    ) -> Iterator[Posterior]:
        """Yield each batch's posterior; its subjects are the ``targets`` of those in ``design``."""

    def quantile_residuals(
        self, parameters: Parameters, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Return residuals that are normal under the model, or None if the plain ones are."""
        return None

    def serial_promise(self, state: Evaluation) -> float:
        """Return what its serial errors might gain on ``state``, that of a fit without them."""
        return 0.0

    def saturated(self, state: Evaluation, partition: int) -> np.ndarray:
        """Say of each subgroup whether its members are always at the bottom (-1) or the top (1)."""
        return np.zeros(self.structure.sizes[partition], dtype=int)

    def beam(self, position: int, parameters: Parameters, gram: np.ndarray) -> BeamLabels:
        """Find a batch's likeliest joint labels, from its subjects' least squares."""
        slots, coefficients = self.slots, parameters.coefficients
        gamma = slots.square(
            slots.pairs(coefficients[slots.left] * coefficients[slots.right], gram)
        )
        # No label pairs two subgroups of one partition, but the search moves between them.
        for j, (span, curves) in enumerate(zip(slots.partitions, parameters.curves, strict=True)):
            gamma[span, span] = sandwich(curves, self.cohort.layout.block(gram, j + 1, j + 1))
        gamma /= parameters.variance.scale
        return BeamLabels(slots, gamma, self.log_prior(self.cohort.batches[position], parameters))

    def weigh(
        self, position: int, parameters: Parameters, log_density: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a batch's posterior (L, n), the log of its mass (n,) and the labels' log prior."""
        prior = self.labels[position].total(
            self.log_prior(self.cohort.batches[position], parameters)
        )
        posterior = log_density + prior
        self.hazard.weigh(self, position, parameters, posterior)
        peak = posterior.max(axis=0)
        posterior -= peak
        np.exp(np.maximum(posterior, _LOG_FLOOR, out=posterior), out=posterior)
        mass = posterior.sum(axis=0)
        posterior /= mass
        return posterior, peak + np.log(mass), prior

    def log_prior(self, batch: Batch, parameters: Parameters) -> np.ndarray:
        """Return each slot's log prior: (M, n), or (M, 1) when all subjects share it."""
        shared = all(item is None for item in batch.predictors + batch.known)
        log_prior = np.zeros((self.slots.count, 1 if shared else len(batch.visits)))
        for partition, logits, predictors, known in zip(
            self.slots.partitions, parameters.logits, batch.predictors, batch.known, strict=True
        ):
            if len(logits) > 1:
                log_prior[partition] = log_shares(logits, predictors)
            if known is not None:
                is_other = (np.arange(len(logits))[:, None] != known) & (known >= 0)
                log_prior[partition][is_other] = RULED_OUT
        return log_prior


def likelihood_of(
    cohort: Cohort,
    structure: Structure,
    parameters: Parameters,
    labels_of: Likelihood | None = None,
) -> Likelihood:
    """Return the likelihood of the cohort's family."""
    kind = cohort.columns.hazard.likelihood(cohort.columns.family)
    return kind(cohort, structure, parameters, labels_of)


def groups_of(
    columns: Columns, structure: Structure, parameters: Parameters
) -> list[ParameterGroup]:
    """Return the family's parameters and the event's."""
    own = columns.hazard.likelihood(columns.family).groups(columns, structure, parameters)
    return own + columns.hazard.groups(parameters)
