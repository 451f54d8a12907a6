"""The evidence and the thresholds, as frames."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from samem.evidence.thresholds import LEVEL
from samem.evidence.unimodality import BINS
from samem.evidence.verdicts import RIVALS
from samem.exceptions import OptionError
from samem.mixture.structure import Parameters
from samem.results.fitted import FittedModel
from samem.results.recommended import pairs, verdicts


def evidence(fitted: FittedModel) -> pd.DataFrame:
    """Tabulate the verdicts."""
    found = verdicts(fitted)
    fields = {"n_distinct": "n_distinct", "verdict": "verdict", "pvalue": "pvalue", "gap_z": "gap"}
    fields |= {f"bic_{name}": name for name in ("survivors", *RIVALS)}
    fields |= {"best_rival": "best_rival", "n_examined": "n_chosen"}
    sizes = zip(fitted.estimate.fit.sizes, found, strict=True)
    rows = [(size, *(getattr(v, name) for name in fields.values())) for size, v in sizes]
    index = pd.Index(fitted.names.partitions, name="term")
    return pd.DataFrame(rows, index, ["n_subgroups", *fields])


def dips(fitted: FittedModel, partitions: list[int]) -> list[tuple[str, float, pd.DataFrame]]:
    """Return each test's partition, its p-value, and its subjects as seen and as expected."""
    index, names = pd.IntervalIndex.from_breaks(BINS), ["seen", "one peak", "two peaks"]
    found = [
        (fitted.names.partitions[j], pvalue, pd.DataFrame(np.transpose(counts), index, names))
        for j in partitions
        for pvalue, counts in verdicts(fitted)[j].dips
    ]
    if not found:
        raise OptionError(
            "There is no test to draw: the subgroups were given, only one was allowed, there are "
            "too few subjects, or an earlier samem saved these results. Fit again with the number "
            "of subgroups left free."
        )
    return found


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
