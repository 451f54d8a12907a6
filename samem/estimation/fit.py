"""One fitted candidate, small enough to keep many of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samem.estimation.structure import Parameters, Structure


@dataclass(frozen=True)
class Fit:
    """A structure with its fitted parameters.

    Attributes
    ----------
    llf : the mixture log-likelihood of the standardised response.
    df : number of parameters, penalised curves counting their effective number.
    n : the effective number of subjects.
    counts : for each term, the number of subjects that each subgroup is most probable for.
    entropies : for each term, the summed entropy of the subjects' posteriors.
    edf : for each term, each curve's effective degrees of freedom.
    status : "converged", "stopped" (early), or "pinned" (a subgroup was about to be too small).
    trace : the penalised objective after each step.
    """

    structure: Structure
    parameters: Parameters
    llf: float
    df: float
    n: float
    counts: tuple[np.ndarray, ...]
    entropies: tuple[float, ...]
    edf: tuple[np.ndarray, ...]
    status: str
    trace: tuple[float, ...] = ()

    @property
    def sizes(self) -> tuple[int, ...]:
        """Number of subgroups of each term."""
        return self.structure.sizes

    def score(self, criterion: str = "bic") -> float:
        """Return "aic", "bic" or "icl" for the standardised response; lower is better."""
        value = -2 * self.llf + self.df * parameter_cost(criterion, self.n)
        return value + 2 * sum(self.entropies) if criterion == "icl" else value

    def relative_entropy(self, term: int) -> float:
        """Return 1 when a term's labels are certain and 0 when they are guesses."""
        size = self.sizes[term]
        return 1.0 if size == 1 else float(1 - self.entropies[term] / (self.n * np.log(size)))


def parameter_cost(criterion: str, n: float) -> float:
    """Return what one parameter adds to a criterion."""
    return 2.0 if criterion == "aic" else float(np.log(n))
