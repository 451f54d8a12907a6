"""The BIC paths as a frame, and the evidence's paths in the terms of the model to report."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from samem.estimation.fit import Fit
from samem.estimation.paths import rising
from samem.estimation.sampling import is_near, with_far_rows
from samem.evidence.verdicts import Examination
from samem.inference.estimate import with_ranges
from samem.results.fitted import FittedModel
from samem.results.notes import passed_over

_CRITERIA = ("aic", "bic", "icl")
_COLUMNS = ("term", "n_subgroups", "llf", "df", *_CRITERIA, "entropy", "sizes", "selected", "bound")


def bic_path(fitted: FittedModel, only_near: bool = False) -> pd.DataFrame:
    """Tabulate every candidate of every partition, or those near the chosen one."""
    shift, chosen, selection = (
        fitted.estimate.log_jacobian,
        fitted.estimate.fit,
        fitted.selection,
    )
    is_strict, rows = fitted.settings.criterion == "strict", []
    for partition, path in enumerate(selection.paths if only_near else fitted.paths):
        best = chosen.sizes[partition]
        if is_strict:
            best = min(path.values(), key=lambda fit: fit.score("guarded")).sizes[partition]
        for size, fit in path.items():
            near = is_near(size, best)
            if size in passed_over(fitted, partition) or (only_near and not near):
                continue
            selected = size == chosen.sizes[partition]
            is_own = selected and not selection.examined
            is_fit = fit.status == "finished" or (near and fit.status == "converged")
            is_bound = not (is_own or size == best or is_fit)
            sizes = chosen.counts[partition] if is_own else np.sort(fit.counts[partition])[::-1]
            rows.append(
                (fitted.names.partitions[partition], size, fit.llf + shift, fit.df)
                + tuple(fit.score(criterion) - 2 * shift for criterion in _CRITERIA)
                + (np.nan if is_bound else fit.relative_entropy(partition), tuple(sizes.tolist()))
                + (selected, is_bound, size == best)
            )
    table = pd.DataFrame(rows, columns=[*_COLUMNS, "by_bic"])
    table = table.astype(dict.fromkeys(("selected", "bound", "by_bic"), bool))
    return table if is_strict else table.drop(columns="by_bic")


def examined_paths(
    examination: Examination, reported: Fit, min_size: int
) -> tuple[dict[int, Fit], ...]:
    """Return the paths that the verdicts rest on, ready to be shown without their cohort."""
    model, selection = examination.model, examination.selection
    if selection.pending:
        selection = with_far_rows(model.cohort, selection, min_size)
    plain = replace(model.variation, refined=())

    def shown(fit: Fit) -> Fit:
        # The test may have used more knots, but curves are drawn on the caller's.
        parameters = examination.refitter.start(replace(model, fit=fit), plain)
        return replace(with_ranges(model.cohort, fit), parameters=parameters)

    # A number whose examined fit had too small a subgroup is missing, yet it may be reported.
    return tuple(
        dict(sorted(({size: reported} | {m: shown(fit) for m, fit in path.items()}).items()))
        for path, size in zip(rising(selection).paths, reported.sizes, strict=True)
    )
