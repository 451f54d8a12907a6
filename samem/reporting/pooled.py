"""The summary of fits to multiply imputed frames."""

from __future__ import annotations

from collections import Counter

import pandas as pd

from samem.reporting.blocks import SAMEMSummary, Table
from samem.reporting.estimates import interval_headers
from samem.reporting.events import describe_event, ratio_table
from samem.reporting.markup import number, pvalue
from samem.results.fitted import FittedModel


def summarise_pooled(
    fits: list[FittedModel],
    coefficients: pd.DataFrame,
    shares: dict[str, pd.Series],
    memberships: pd.DataFrame,
    predictors: pd.DataFrame,
    ratios: pd.DataFrame,
    alpha: float,
) -> SAMEMSummary:
    """Lay out what was pooled, the coefficients, the subgroups and any hazard ratios."""
    first = fits[0]
    overview = [
        ("Formula", " ".join(first.blueprint.formula.split())),
        *describe_event(first),
        ("Imputations", f"{len(fits)}, of {first.tally.n_subjects:,} subjects"),
        ("Converged", f"{sum(fitted.converged for fitted in fits)} of {len(fits)}"),
    ]
    note = "Pooling does not test whether the subgroups are real: read each fit's evidence."
    rows = [
        (
            r.Index,
            number(r.coef),
            number(r.se),
            pvalue(r.pvalue),
            number(r.lower),
            number(r.upper),
            f"{r.missing:.0%}",
        )
        for r in coefficients.itertuples()
    ]
    headers = ["", "coef", "std err", "P>|t|", *interval_headers(alpha), "missing"]
    tables = [
        Table("Fits pooled by Rubin's rules", None, overview, "ll", note),
        Table(
            "Linear coefficients",
            headers,
            rows,
            "lrrrrrr",
            "missing: the share of the variance that comes from the imputation.",
        ),
    ]
    if not rows:
        del tables[1]
    for name, of_term in shares.items():
        counts = Counter(memberships[name].dropna())
        sizes = [(label, f"{counts[label]:,}", f"{share:.1%}") for label, share in of_term.items()]
        tables.append(
            Table(f"Subgroups of {name}", ["subgroup", "subjects", "share"], sizes, "lrr")
        )
    if len(predictors):
        odds = [
            (r.term, r.subgroup, r.predictor, number(r.coef), number(r.se), pvalue(r.pvalue))
            for r in predictors.itertuples()
        ]
        headers = ["term", "subgroup", "predictor", "log odds", "std err", "P>|t|"]
        tables.append(Table("Predictors of subgroup", headers, odds, "lllrrr"))
    return SAMEMSummary([*tables, *ratio_table(first, ratios, alpha)])
