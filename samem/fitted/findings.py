"""The evidence and the variance components, as frames."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from samem.evidence.separation import LEVEL
from samem.evidence.verdicts import RIVALS
from samem.fitted.fitting import pairs, verdicts
from samem.fitted.outcome import Outcome
from samem.fitted.variances import subgroup_variances
from samem.likelihoods.glmm.latent import Ordinal
from samem.mixture.structure import Parameters


def evidence(outcome: Outcome) -> pd.DataFrame:
    """Tabulate the verdicts."""
    rows, is_strict = [], outcome.settings.criterion == "strict"
    for size, verdict in zip(outcome.estimate.fit.sizes, verdicts(outcome), strict=True):
        is_open = verdict.verdict == "unresolved" or (
            verdict.verdict == "distinct" and not is_strict
        )
        rows.append(
            (
                size,
                verdict.n_distinct,
                "single" if size == 1 and not is_open else verdict.verdict,
                *(getattr(verdict, name) for name in RIVALS),
                verdict.survivors,
                verdict.gap,
                verdict.n_chosen,
                verdict.best_rival,
                verdict.pvalue,
            )
        )
    names = ["n_subgroups", "n_distinct", "verdict", *(f"bic_{name}" for name in RIVALS)]
    names += ["bic_survivors", "gap_z", "n_examined", "best_rival", "pvalue"]
    return pd.DataFrame(rows, columns=names, index=pd.Index(outcome.partition_names, name="term"))


def separation(outcome: Outcome, partition: int) -> pd.DataFrame:
    """Tabulate the evidence that each pair of a fit's subgroups is apart."""
    labels = outcome.labels[partition]
    rows = [(labels[g], labels[h], d, p, p <= LEVEL) for g, h, d, p in pairs(outcome)[partition]]
    table = pd.DataFrame(rows, columns=["first", "second", "distance", "pvalue", "distinct"])
    return table.astype({"distance": float, "pvalue": float, "distinct": bool})


def variances(outcome: Outcome) -> pd.DataFrame:
    """Tabulate the variance components, with their standard errors."""
    return subgroup_variances(outcome)[["term", "subgroup", "component", "estimate", "se"]]


def thresholds(outcome: Outcome, with_errors: bool = True) -> pd.DataFrame | None:
    """Tabulate an ordinal response's cut points, with the intercept taken into them."""
    response, estimate = outcome.response, outcome.estimate
    if not isinstance(response, Ordinal):
        return None

    def cuts(parameters: Parameters) -> np.ndarray:
        return (
            response.cuts(parameters.variance.dependence)
            - estimate.to_params[0] @ parameters.coefficients
        )

    levels = outcome.blueprint.quantities[outcome.blueprint.response].levels or [
        f"{v:g}" for v in response.values
    ]
    names = [f"{low}|{high}" for low, high in pairwise(levels)]
    table = pd.DataFrame({"estimate": cuts(estimate.fit.parameters)}, names)
    return (
        table.assign(se=outcome.uncertainty.of(cuts, estimate.fit.parameters))
        if with_errors
        else table
    )
