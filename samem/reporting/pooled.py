"""The summary of fits to multiply imputed frames."""

from __future__ import annotations

from samem.reporting.blocks import SAMEMSummary, Table
from samem.reporting.events import describe_event, ratio_table
from samem.reporting.wald import tabulate
from samem.results.pooling import Imputations
from samem.results.tables import membership_params


def summarise_pooled(imputations: Imputations, alpha: float) -> SAMEMSummary:
    """Lay out what was pooled, the coefficients, the subgroups and any hazard ratios."""
    fits, first = imputations.fits, imputations.first
    overview = [
        ("Formula", " ".join(first.blueprint.formula.split())),
        *describe_event(first),
        ("Imputations", f"{len(fits)}, of {first.tally.n_subjects:,} subjects"),
        ("Converged", f"{sum(fitted.converged for fitted in fits)} of {len(fits)}"),
    ]
    note = "Pooling does not test whether the subgroups are real: read each fit's evidence."
    tables = [Table("Fits pooled by Rubin's rules", None, overview, "ll", note)]
    if first.linear_names:
        table = imputations.coefficients(alpha).loc[list(first.linear_names)]
        columns = ["index", "coef", "se", "pvalue", "lower", "upper", "missing"]
        note = "missing: the share of the variance that comes from the imputation."
        tables.append(tabulate("Linear coefficients", table, columns, note, alpha))
    for j, name in enumerate(first.names.partitions):
        rows = [
            (r.Index, f"{r.size:,}", f"{r.share:.1%}") for r in imputations.sizes(j).itertuples()
        ]
        tables.append(Table(f"Subgroups of {name}", ["subgroup", "subjects", "share"], rows, "lrr"))
    if len(table := imputations.pooled(membership_params)):
        columns = ["term", "subgroup", "predictor", "coef", "se", "pvalue"]
        tables.append(tabulate("Predictors of subgroup", table, columns, coef="log odds"))
    return SAMEMSummary([*tables, *ratio_table(first, imputations.hazard_ratios(alpha), alpha)])
