"""The summary's tables of estimates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from samem.reporting.blocks import Table
from samem.reporting.events import hazard_ratios
from samem.reporting.markup import fixed, number, percent, pvalue
from samem.reporting.wald import FIGURES, tabulate
from samem.results import evidence as findings
from samem.results import tables, variances
from samem.results.curves import curves
from samem.results.fitted import FittedModel
from samem.results.recommended import verdicts

#: How each kind of variance component is named.
_COMPONENTS = {
    "variance": "Var({0.component})",
    "error": "Var({0.component})",
    "axis": "Random {0.component} ({0.share:.1%})",
    "corr": "Corr({0.component})",
}


def estimates(fitted: FittedModel, alpha: float) -> Iterator[Table]:
    """Yield the coefficients, the variances and the subgroups."""
    if fitted.linear_names:
        table = tables.linear_coefficients(fitted, alpha)
        yield tabulate("Linear coefficients", table, ["index", *FIGURES], _on_errors(fitted), alpha)
    yield from variation(fitted, alpha)


def variation(fitted: FittedModel, alpha: float, least: int = 1) -> Iterator[Table]:
    """Yield the variances, and the subgroups of partitions that have at ``least`` so many."""
    if (cuts := findings.thresholds(fitted)) is not None:
        note = "A positive coefficient favours the higher categories."
        yield tabulate("Thresholds", cuts, ["index", "estimate", "se"], note)
    yield from _variances(fitted)
    yield from _subgroup_variances(fitted)
    yield from _subgroups(fitted, alpha, least)
    yield from _varying(fitted, alpha)
    yield from hazard_ratios(fitted, alpha)


def side_by_side(fitted: FittedModel, strict: FittedModel, alpha: float) -> Iterator[Table]:
    """Yield the coefficients of the model to report, beside those of the fit as written."""
    if not strict.linear_names:
        return
    table, other = (tables.linear_coefficients(fit, alpha) for fit in (strict, fitted))
    table["written"] = [f"{number(row.coef)} ({number(row.se)})" for row in other.itertuples()]
    title, note = "Model to report: coefficients", _on_errors(strict)
    columns = ["index", "coef", "se", "pvalue", "interval", "written"]
    yield tabulate(title, table, columns, note, alpha, written="as written (se)")


def describe_basis(fitted: FittedModel, term: int) -> str:
    """Describe a term's splines."""
    smooth = fitted.blueprint.smooths[term]
    if smooth.kind == "varying":
        return "linear coefficients by subgroup"
    size = f"{smooth.basis.df} by {smooth.across.df}" if smooth.across else smooth.basis.df
    parts = [f"{size} B-splines of degree {smooth.basis.degree}"]
    if smooth.penalty:
        parts.append(f"penalty {smooth.penalty}")
    return ", ".join(parts + ["one shared level"] * smooth.shape_only)


def _on_errors(fitted: FittedModel) -> str:
    known = ", and take the numbers of subgroups as known" * bool(fitted.names.terms)
    return f"Standard errors are robust by {fitted.blueprint.cluster or 'subject'}{known}."


def _subgroups(fitted: FittedModel, alpha: float, least: int) -> Iterator[Table]:
    classification = tables.classification(fitted)
    for term, name in enumerate(fitted.names.partitions):
        if len(fitted.labels[term]) < least:
            continue
        listed = classification[classification["term"] == name]
        terms = fitted.estimate.columns.terms_of(term)
        columns = {
            "subgroup": [str(label) for label in fitted.labels[term]],
            "subjects": [f"{size:,}" for size in listed["size"]],
            "share": [f"{share:.1%}" for share in listed["share"]],
        }
        note = " ".join(
            f"{fitted.names.terms[j] + ': ' if len(terms) > 1 else ''}{describe_basis(fitted, j)}."
            for j in terms
        )
        if len(listed) > 1 and not fitted.settings.fixed_labels[term]:
            columns["mean posterior"] = [fixed(mean, 3) for mean in listed["mean_posterior"]]
            columns["odds correct"] = [
                ">999" if odds > 999 else fixed(odds, 1) for odds in listed["odds_correct"]
            ]
            note = (
                f"Relative entropy {listed['entropy'].iloc[0]:.3f} (1: every label is certain). "
                "Subjects are counted by label, shares by probability. A mean posterior over 0.7 "
                f"and odds of correct classification over 5 are the usual marks. {note}"
            )
        if any(fitted.blueprint.smooths[j].penalty for j in terms):
            columns["edf"] = [fixed(edf, 1) for edf in listed["edf"]]
        rows, align = zip(*columns.values(), strict=True), "l" + "r" * (len(columns) - 1)
        yield Table(f"Subgroups of {name}", list(columns), rows, align, note)
        if fitted.blueprint.membership_formulas[term] and len(listed) > 1:
            yield from _odds_ratios(fitted, term, alpha)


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
    rows = [
        (_COMPONENTS[r.kind].format(r), fixed(r.estimate, 4), "")
        if r.kind == "corr"
        else (_COMPONENTS[r.kind].format(r), number(r.estimate), number(r.sd))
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
        rows.append((f"Correlation ({kind}{detail})", number(fitted.dep_params), ""))
    rows += [(label, number(others[name]), "") for name, label in fitted.family.labels.items()]
    if (nugget := estimate.nugget) is not None:
        rows.append(("Nugget (share of the error that is not serial)", fixed(nugget, 4), ""))
    if any(name.startswith("z(") for name in fitted.names.effects) and estimate.columns.added:
        notes.append("The strict criterion added random effects; z(x) is x standardised.")
    if "tail_df" in others:
        rows.append(("Degrees of freedom of the t", fixed(others["tail_df"], 2), ""))
        notes.append("Tails are heavy, so these variances are a multivariate t's scale parameters.")
    if estimate.fit.structure.scaled:
        notes.append("These are averages over the subgroups.")
    if rows:
        yield Table(
            "Variance components", ["", "estimate", "std dev"], rows, "lrr", " ".join(notes)
        )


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
            "The numbers of subgroups as written, by BIC once it has settled how subjects vary, "
            "and with a peak of their own. BIC gain: that of the best subgroups over one curve, "
            "under that variation. p: of one single-peaked population, adjusted for the pairs "
            "tested."
        )
        if any(v.n_found == 1 and v.survivors > 0 for v in verdicts(fitted)):
            note += " In a cohort this small, chance alone can give a gain of this size."
        yield Table("Evidence for subgroups", headers, rows, "l" + "r" * 6, note)
