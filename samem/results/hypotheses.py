"""Tests of whole terms, and of the event's independence of the measurements."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.stats.contrast import ContrastResults

from samem.evidence.thresholds import LEVEL
from samem.exceptions import OptionError
from samem.inference.wald import hotelling
from samem.results.events import independence
from samem.results.fitted import FittedModel
from samem.support.messages import MANY, listing

#: A statistic, its p-value and its degrees of freedom.
_Test = tuple[float, float, float]
#: A hypothesis as statsmodels takes it: a matrix on the coefficients, or text such as "age = 0".
Constraint = np.ndarray | str


def term_tests(
    fitted: FittedModel,
    wald_test: Callable[..., ContrastResults],
    skip_single: bool,
    extra: Sequence[tuple[str, Constraint]],
    parts: Sequence[str],
) -> pd.DataFrame:
    """Test each term, the terms whose names hold each of ``parts``, and ``extra`` hypotheses."""
    identity, smooths = np.eye(len(fitted.names.params))[:, fitted.shown], fitted.names.terms
    spans = {n: s for n, s in fitted.blueprint.linear_terms.items() if identity[s].any()}

    def test(constraint: Constraint) -> _Test:
        result = wald_test(constraint, use_f=False, scalar=True)
        statistic, df = float(result.statistic), result.df_denom
        return statistic, hotelling(statistic, df, fitted.error_df + 1), df

    def combined(part: str) -> _Test:
        linear = [j for n, s in spans.items() if part in n for j in range(s.start, s.stop)]
        if smooth := [j for j, name in enumerate(smooths) if part in name]:
            return _joint_test(fitted, smooth, linear)
        if not linear:
            raise OptionError(
                f"combine_terms has {part!r}, which is in no term's name. Use part of "
                f"{listing([*spans, *smooths], MANY)}."
            )
        return test(identity[linear])

    tested = {n: identity[s] for n, s in spans.items() if s.stop - s.start > 1 or not skip_single}
    rows = [
        *map(test, tested.values()),
        *(_joint_test(fitted, [j], []) for j in range(len(smooths))),
    ]
    rows += [*map(combined, parts), *(test(constraint) for _, constraint in extra)]
    names = [*tested, *smooths, *parts, *(name for name, _ in extra)]
    return pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint"])


def smooth_terms(fitted: FittedModel) -> pd.DataFrame:
    """Test of each smooth term that all of its curves are zero."""
    rows = []
    for j in range(len(fitted.names.terms)):
        statistic, pvalue, df = _joint_test(fitted, [j], [])
        rows.append((len(fitted.names.labels_of(j)), float(df), statistic, pvalue))
    index = pd.Index(fitted.names.terms, name="term")
    return pd.DataFrame(rows, index, ["n_subgroups", "df", "statistic", "pvalue"])


def _joint_test(fitted: FittedModel, terms: list[int], linear: list[int]) -> _Test:
    """Test that some terms' curves and some linear coefficients are all zero."""
    estimate, fit = fitted.estimate, fitted.estimate.fit
    free = estimate.columns.constraints(fit.structure).free
    identity, spans = np.eye(len(estimate.params)), map(estimate.span, terms)
    curves = [identity[:, s] @ linalg.orth(estimate.to_params[s] @ free, rcond=1e-9) for s in spans]
    directions = np.hstack([*curves, identity[:, linear]])
    directions /= np.sqrt(np.diag(directions.T @ fitted.cov_params @ directions))  # any units
    values = directions.T @ estimate.params
    variances, vectors = np.linalg.eigh(directions.T @ fitted.cov_params @ directions)
    statistic = ((values @ vectors) ** 2 / np.maximum(variances, 1e-14 * variances.max())).sum()
    blocks = [estimate.columns.blocks[j] for j in terms]
    lost = sum((b.width - fit.edf[b.partition][:, b.position]).sum() for b in blocks)
    df = max(1.0, directions.shape[1] - lost)
    pvalue = hotelling(statistic, df, min(fit.n, fitted.tally.n_independent))
    return float(statistic), float(pvalue), df


def is_event_dependent(fitted: FittedModel) -> bool:
    """Say whether the score test finds that the event follows the random effects."""
    test = independence(fitted)
    return test is not None and test[2] < LEVEL
