"""One fitted candidate, small enough to keep many of."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from samem.families.cohort import Cohort
from samem.families.likelihood import Evaluation, Likelihood, likelihood_of
from samem.mixture.structure import Parameters, Structure, put

_CHANCE = 0.001  # how often a search may add a subgroup to one normal population


@dataclass(frozen=True)
class Fit:
    """A structure with its fitted parameters.

    Attributes
    ----------
    llf : the mixture log-likelihood of the standardised response.
    df : number of parameters, penalised curves counting their effective number.
    n : the effective number of subjects.
    counts : for each partition, how many subjects each subgroup is most probable for.
    entropies : for each partition, the summed entropy of the subjects' posteriors.
    n_informed : for each partition, the effective number of subjects that those two go by.
    edf : for each partition, (m, blocks) each curve's effective degrees of freedom.
    status : "converged", "stopped" (early), or "at min_size" (a subgroup got too small).
        A row of a path is "finished" if it also had the starts that a chosen fit has.
    trace : the penalised objective after each step.
    ranges : of a row of a path, for each term, (m, 2) where each subgroup's members were seen.
    """

    structure: Structure
    parameters: Parameters
    llf: float
    df: float
    n: float
    counts: tuple[np.ndarray, ...]
    entropies: tuple[float, ...]
    n_informed: tuple[float, ...]
    edf: tuple[np.ndarray, ...]
    status: str
    trace: tuple[float, ...] = ()
    ranges: tuple[np.ndarray, ...] = ()

    @property
    def sizes(self) -> tuple[int, ...]:
        """Number of subgroups of each partition."""
        return self.structure.sizes

    def score(self, criterion: str = "bic") -> float:
        """Return "aic", "bic", "icl" or "guarded" for the standardised response; lower is better.

        "guarded" is what a search by BIC minimises: see `chance_surcharge`.
        """
        value = -2 * self.llf + self.df * parameter_cost(criterion, self.n)
        if criterion == "guarded":
            value += sum(
                (m - 1) * chance_surcharge(self.subgroup_df(j), self.n)
                for j, m in enumerate(self.sizes)
            )
        return value + 2 * sum(self.entropies) if criterion == "icl" else value

    def reordered(self, partition: int, order: np.ndarray) -> Fit:
        """Return the fit with one partition's subgroups in another order."""
        return replace(
            self,
            parameters=self.parameters.reordered(partition, order),
            counts=put(self.counts, partition, self.counts[partition][order]),
            edf=put(self.edf, partition, self.edf[partition][order]),
        )

    def subgroup_df(self, partition: int) -> float:
        """Return the effective number of coefficients of an average subgroup."""
        return float(self.edf[partition].sum(axis=1).mean())

    def relative_entropy(self, partition: int) -> float:
        """Return 1 when a partition's labels are certain and 0 when they are guesses."""
        size = self.sizes[partition]
        return (
            1.0
            if size == 1
            else float(1 - self.entropies[partition] / (self.n_informed[partition] * np.log(size)))
        )


def parameter_cost(criterion: str, n: float) -> float:
    """Return what one parameter adds to a criterion."""
    return 2.0 if criterion == "aic" else float(np.log(n))


def chance_surcharge(curve_df: float, n: float) -> float:
    """Return what a further subgroup must gain beyond BIC's penalty, so as not to be chance.

    BIC's penalty falls with the cohort, but what the best of all splits gains by chance does not:
    it is roughly chi-squared on twice the curve's degrees of freedom (Wolfe's approximation).
    The penalty is raised to that distribution's 0.1% point. With six basis functions this is
    nothing from 110 subjects up.
    """
    return max(0.0, float(chdtri(2 * curve_df, _CHANCE)) - (curve_df + 1) * math.log(n))


def evaluation(cohort: Cohort, fit: Fit) -> tuple[Likelihood, Evaluation]:
    """Return a fit's likelihood and its E step, which is kept until another is asked for."""
    kept = cohort.cache.get("evaluation")
    if (
        kept is None
        or kept[0] is not fit.parameters
        or kept[1] is not cohort.known
        or kept[2].structure != fit.structure
    ):
        likelihood = likelihood_of(cohort, fit.structure, fit.parameters)
        kept = cohort.cache["evaluation"] = (
            fit.parameters,
            cohort.known,
            likelihood,
            likelihood(fit.parameters),
        )
    return kept[2:]
