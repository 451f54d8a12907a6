"""The evidence and the thresholds, as frames."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from samem.evidence.separation import LEVEL
from samem.evidence.verdicts import RIVALS
from samem.mixture.structure import Parameters
from samem.results.fitted import FittedModel
from samem.results.recommended import pairs, verdicts


def evidence(fitted: FittedModel) -> pd.DataFrame:
    """Tabulate the verdicts."""
    rows, is_strict = [], fitted.settings.criterion == "strict"
    for size, verdict in zip(fitted.estimate.fit.sizes, verdicts(fitted), strict=True):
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
    return pd.DataFrame(rows, columns=names, index=pd.Index(fitted.names.partitions, name="term"))


def separation(fitted: FittedModel, partition: int) -> pd.DataFrame:
    """Tabulate the evidence that each pair of a fit's subgroups is apart."""
    labels = fitted.labels[partition]
    rows = [(labels[g], labels[h], d, p, p <= LEVEL) for g, h, d, p in pairs(fitted)[partition]]
    table = pd.DataFrame(rows, columns=["first", "second", "distance", "pvalue", "distinct"])
    return table.astype({"distance": float, "pvalue": float, "distinct": bool})


def thresholds(fitted: FittedModel, with_errors: bool = True) -> pd.DataFrame | None:
    """Tabulate an ordinal response's cut points, with the intercept taken into them."""
    family, estimate = fitted.family, fitted.estimate
    if not family.categories:
        return None

    def cuts(parameters: Parameters) -> np.ndarray:
        return family.thresholds(parameters) - estimate.to_params[0] @ parameters.coefficients

    levels = fitted.blueprint.quantities[fitted.blueprint.response].levels or [
        f"{v:g}" for v in family.categories
    ]
    names = [f"{low}|{high}" for low, high in pairwise(levels)]
    table = pd.DataFrame({"estimate": cuts(estimate.fit.parameters)}, names)
    return (
        table.assign(se=fitted.uncertainty.of(cuts, estimate.fit.parameters))
        if with_errors
        else table
    )
