"""The summary's tables of estimates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from samem.reporting.blocks import Table
from samem.reporting.events import hazard_ratios
from samem.reporting.markup import fixed, number, percent, pvalue
from samem.reporting.outlines import subgroups
from samem.reporting.wald import FIGURES, precision, tabulate
from samem.results import evidence as findings
from samem.results import tables, variances
from samem.results.curves import curves
from samem.results.fitted import FittedModel
from samem.results.hypotheses import smooth_terms
from samem.results.recommended import verdicts

#: How each kind of variance component is named.
_COMPONENTS = {
    "variance": "Var({0.component})",
    "error": "Var({0.component})",
    "axis": "Random {0.component} ({0.share:.1%})",
    "corr": "Corr({0.component})",
}


def estimates(
    fitted: FittedModel, alpha: float, strict: FittedModel | None = None
) -> Iterator[Table]:
    """Yield a fit's tables. They are brief if the ``strict`` model is recommended in its place."""
    yield from coefficients(fitted, alpha, strict)
    if (cuts := findings.thresholds(fitted)) is not None:
        note = "A positive coefficient favours the higher categories."
        yield tabulate("Thresholds", cuts, ["index", "estimate", "se"], note)
    yield from _variances(fitted)
    yield from _subgroup_variances(fitted)
    if rows := [
        (r.Index, r.n_subgroups, f"{r.df:.4g}", fixed(r.statistic, 1), pvalue(r.pvalue))
        for r in smooth_terms(fitted).itertuples()
    ]:
        headers = ["term", "subgroups", "df", "statistic", "p"]
        yield Table("Smooth terms: tests of no effect", headers, rows, "lrrrr")
    for j, labels in enumerate(fitted.labels):
        yield from subgroups(fitted, j, alpha, strict is not None)
        if fitted.blueprint.membership_formulas[j] and len(labels) > 1:
            yield from _odds_ratios(fitted, j, alpha)
    yield from _varying(fitted, alpha)
    yield from hazard_ratios(fitted, alpha)


def coefficients(
    fitted: FittedModel, alpha: float, strict: FittedModel | None = None
) -> Iterator[Table]:
    """Yield the linear coefficients, with a column for those of a ``strict`` model."""
    if not fitted.linear_names:
        return
    table, columns = tables.linear_coefficients(fitted, alpha), ["index", *FIGURES]
    unit = fitted.blueprint.cluster or "subject"
    note = f"Standard errors are robust by {unit}."
    if strict is not None:
        columns.append("recommended")
        table["recommended"] = [
            f"{number(row.coef, precision(row.se))} ({number(row.se, precision(row.se))})"
            for row in tables.linear_coefficients(strict, alpha).itertuples()
        ]
        note = f"Standard errors, the last in brackets, are robust by {unit}."
    yield tabulate("Linear coefficients", table, columns, note, alpha)


def _odds_ratios(fitted: FittedModel, term: int, alpha: float) -> Iterator[Table]:
    name = fitted.names.partitions[term]
    table = tables.ratios(fitted, tables.membership_params(fitted), alpha)
    table = table[(table["term"] == name) & (table["predictor"] != "Intercept")]
    if len(table):
        title = f"Predictors of subgroup on {name}"
        columns = ["subgroup", "predictor", "ratio", "pvalue", "lower", "upper"]
        note = (
            f"Odds of each subgroup against subgroup {fitted.labels[term][0]}, for one unit of "
            f"the predictor, with {percent(1 - alpha)} intervals."
        )
        yield tabulate(title, table, columns, note, alpha, ratio="odds ratio")


def _variances(fitted: FittedModel) -> Iterator[Table]:
    estimate, table, notes = fitted.estimate, variances.overall_variances(fitted), []
    others = table.set_index("kind")["estimate"]

    def row(label: str, value: float, kind: str) -> tuple[str, str, str, str]:
        return label, number(value), _error(table.loc[table["kind"] == kind, "se"].max()), ""

    rows = [
        (_COMPONENTS[r.kind].format(r), fixed(r.estimate, 3), "", "")
        if r.kind == "corr"
        else (_COMPONENTS[r.kind].format(r), number(r.estimate), _error(r.se), number(r.sd))
        for r in table[table["kind"].isin(_COMPONENTS)].itertuples()
    ]
    if "axis" in others:
        notes.append(
            "A random curve is shown by its axes: uncorrelated shapes of mean square 1 over "
            "the rows, each with its share of the curve's variance."
        )
    elif any(part.curves.names for part in fitted.blueprint.parts):
        notes.append("Random curves are left out: see spread() and cov_re.")
    if fitted.dep_params is not None:
        kind = variances.correlation_name(fitted)
        lag = {"ar1": ", one visit apart", "car1": f", one unit of {fitted.blueprint.time} apart"}
        detail = lag.get(kind, "") + ", fixed" * (fitted.settings.fixed_correlation is not None)
        rows.append(row(f"Correlation ({kind}{detail})", fitted.dep_params, "correlation"))
    rows += [row(label, others[name], name) for name, label in fitted.family.labels.items()]
    if (nugget := estimate.nugget) is not None:
        rows.append(row("Nugget (share of the error that is not serial)", nugget, "nugget"))
    if any(name.startswith("z(") for name in fitted.names.effects) and estimate.columns.added:
        notes.append("The strict criterion added random effects; z(x) is x standardised.")
    if "tail_df" in others:
        rows.append(row("Degrees of freedom of the t", others["tail_df"], "tail_df"))
        notes.append("Tails are heavy, so these variances are a multivariate t's scale parameters.")
    if estimate.fit.structure.scaled:
        notes.append("These are averages over the subgroups.")
    if rows:
        headers = ["", "estimate", "std err", "as std dev"]
        yield Table("Variance components", headers, rows, "lrrr", " ".join(notes))


def _error(se: float) -> str:
    return number(se, se) if se > 0 else ""


def _varying(fitted: FittedModel, alpha: float) -> Iterator[Table]:
    columns = ["subgroup", "x", "fit", "se", "lower", "upper"]
    for j, term in enumerate(fitted.blueprint.smooths):
        if term.kind == "varying":
            title, table = f"Coefficients of {term.name}", curves(fitted, j, alpha=alpha)
            note = "The subgroups' intercepts are departures from the overall one."
            note *= term.expansion.has_level
            yield tabulate(title, table, columns, note, alpha, x="", fit="coef")


def _subgroup_variances(fitted: FittedModel) -> Iterator[Table]:
    if not fitted.estimate.fit.structure.scaled:
        return
    table = variances.variances(fitted).dropna(subset="term")
    table = table[(table["kind"] != "covariance") & ~table["is_curve"]]
    table = table.set_axis("Var(" + table["component"] + ")")
    columns, note = ["subgroup", "index", "estimate", "se"], "res.variances has every component."
    for name, part in table.groupby("term", sort=False):
        yield tabulate(f"Each subgroup's variances on {name}", part, columns, note)


def evidence(fitted: FittedModel) -> Iterator[Table]:
    """Yield the figures behind the verdicts."""
    rows = []
    for name, v in zip(fitted.names.partitions, verdicts(fitted), strict=True):
        if not (np.isnan(v.survivors) and np.isnan(v.pvalue)):
            figures = fixed(v.survivors, 1), fixed(v.gap, 2), pvalue(v.pvalue)
            rows.append((name, v.n_chosen, v.n_found or "-", v.n_distinct, *figures))
    if rows:
        headers = ["term", "as written", "by BIC", "distinct", "BIC gain", "gap z", "p"]
        note = (
            "By BIC: once subjects may vary by degrees, with its gain over one curve. Distinct: "
            "with a dip between them; gap z and p test for that dip."
        )
        if any(v.n_found == 1 and v.survivors > 0 for v in verdicts(fitted)):
            note += " In a cohort this small, chance alone can give a gain of this size."
        yield Table("Evidence for subgroups", headers, rows, "l" + "r" * 6, note)
