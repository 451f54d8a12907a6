"""The BIC paths as a frame."""

from __future__ import annotations

import numpy as np
import pandas as pd

from samem.estimation.sampling import is_near
from samem.results.fitted import FittedModel

_CRITERIA = ("aic", "bic", "icl")
_COLUMNS = ("term", "n_subgroups", "llf", "df", *_CRITERIA, "entropy", "sizes", "selected", "bound")


def bic_path(fitted: FittedModel, only_near: bool = False) -> pd.DataFrame:
    """Tabulate every candidate of every partition, or those near the chosen one."""
    shift, chosen, search = fitted.estimate.log_jacobian, fitted.estimate.fit, fitted.search
    is_strict, rows = fitted.settings.criterion == "strict", []
    for partition, path in enumerate(search.paths if only_near else fitted.paths):
        best = chosen.sizes[partition]
        if is_strict:
            best = min(path.values(), key=lambda fit: fit.score("guarded")).sizes[partition]
        for size, fit in path.items():
            near = is_near(size, best)
            if size in passed_over(fitted, partition) or (only_near and not near):
                continue
            selected = size == chosen.sizes[partition]
            is_own = selected and not search.examined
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


def passed_over(fitted: FittedModel, partition: int) -> dict[int, float]:
    """Return the larger candidates whose BIC is lower, but by no more than chance gives."""
    if fitted.settings.criterion not in ("bic", "strict"):
        return {}
    fit, path = fitted.estimate.fit, fitted.search.paths[partition]
    return {
        size: fit.score() - other.score()
        for size, other in path.items()
        if other.score() < fit.score() and other.score("guarded") >= fit.score("guarded")
    }
