"""The summary's tables of estimates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from samem.inference.wald import exponentiated
from samem.reporting.blocks import Table
from samem.reporting.events import hazard_ratios
from samem.reporting.markup import fixed, number, percent, pvalue, statistic_name
from samem.results import evidence as findings
from samem.results import tables, variances
from samem.results.curves import curves
from samem.results.fitted import FittedModel
from samem.results.recommended import verdicts

_VISIBLE_SHARE = 5e-4  # a smaller axis would print as 0.0%


def estimates(fitted: FittedModel, alpha: float) -> Iterator[Table]:
    """Yield the coefficients, the variances and the subgroups."""
    yield from _coefficients(fitted, alpha)
    yield from variation(fitted, alpha)


def variation(fitted: FittedModel, alpha: float, least: int = 1) -> Iterator[Table]:
    """Yield the variances, and the subgroups of partitions that have at ``least`` so many."""
    if (cuts := findings.thresholds(fitted)) is not None:
        rows = [(row.Index, number(row.estimate), number(row.se)) for row in cuts.itertuples()]
        note = "A positive coefficient favours the higher categories."
        yield Table("Thresholds", ["", "estimate", "std err"], rows, "lrr", note)
    if (table := _variances(fitted)) is not None:
        yield table
    yield from _subgroup_variances(fitted)
    yield from _subgroups(fitted, alpha, least)
    yield from _varying(fitted, alpha)
    yield from hazard_ratios(fitted, alpha)


def side_by_side(fitted: FittedModel, strict: FittedModel, alpha: float) -> Iterator[Table]:
    """Yield the coefficients of the model to report, beside those of the fit as written."""
    if not strict.linear_names:
        return
    table, written = (tables.linear_coefficients(fit, alpha) for fit in (strict, fitted))
    rows = [
        (
            r.Index,
            number(r.coef),
            number(r.se),
            pvalue(r.pvalue),
            f"{number(r.lower)} to {number(r.upper)}",
            f"{number(w.coef)} ({number(w.se)})",
        )
        for r, w in zip(table.itertuples(), written.itertuples(), strict=True)
    ]
    test, interval = f"P>|{statistic_name(table)}|", f"{percent(1 - alpha)} interval"
    headers = ["", "coef", "std err", test, interval, "as written (se)"]
    yield Table("Model to report: coefficients", headers, rows, "lrrrrr", _on_errors(strict))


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


def interval_headers(alpha: float) -> list[str]:
    """Head an interval's two columns, as statsmodels does."""
    return [f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.10g}]"]


def _coefficients(fitted: FittedModel, alpha: float) -> Iterator[Table]:
    if not fitted.linear_names:
        return
    table = tables.linear_coefficients(fitted, alpha)
    rows = [
        (
            r.Index,
            number(r.coef),
            number(r.se),
            fixed(r.statistic, 2) if abs(r.statistic) < 1e5 else number(r.statistic),
            pvalue(r.pvalue),
            number(r.lower),
            number(r.upper),
        )
        for r in table.itertuples()
    ]
    test = statistic_name(table)
    headers = ["", "coef", "std err", test, f"P>|{test}|", *interval_headers(alpha)]
    yield Table("Linear coefficients", headers, rows, "lrrrrrr", _on_errors(fitted))


def _on_errors(fitted: FittedModel) -> str:
    known = ", and take the numbers of subgroups as known" * bool(fitted.names.terms)
    return f"Standard errors are robust by {fitted.blueprint.cluster or 'subject'}{known}."


def _subgroups(fitted: FittedModel, alpha: float, least: int) -> Iterator[Table]:
    classification = tables.classification(fitted)
    for term, name in enumerate(fitted.names.partitions):
        if len(fitted.labels[term]) < least:
            continue
        listed, terms = (
            classification[classification["term"] == name],
            fitted.estimate.columns.terms_of(term),
        )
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
    table = exponentiated(tables.wald(fitted, tables.membership_params(fitted), alpha))
    rows = [
        (
            r.subgroup,
            r.predictor,
            number(r.ratio),
            pvalue(r.pvalue),
            *map(number, (r.lower, r.upper)),
        )
        for r in table.itertuples()
        if r.term == name and r.predictor != "Intercept"
    ]
    if rows:
        test = f"P>|{statistic_name(table)}|"
        headers = ["subgroup", "predictor", "odds ratio", test, *interval_headers(alpha)]
        note = (
            f"Odds of each subgroup against subgroup {fitted.labels[term][0]}, for one unit of "
            f"the predictor, with {percent(1 - alpha)} intervals."
        )
        yield Table(f"Predictors of subgroup on {name}", headers, rows, "llrrrr", note)


def _variances(fitted: FittedModel) -> Table | None:
    estimate, names, settings = fitted.estimate, fitted.names.effects, fitted.settings
    columns, table = estimate.columns, variances.overall_variances(fitted)
    effects, others = table[table["kind"] == "variance"], table.set_index("kind")["estimate"]
    rows, notes, pairs = [], [], []
    for members, _ in columns.effect_blocks:
        has_curve = effects["is_curve"].iloc[members].any()
        if has_curve and not columns.scaling.is_stacked:
            rows += _axes(variances.curve_axes(fitted, members))
            notes.append(
                "A random curve is shown by its axes: uncorrelated shapes of mean square 1 over "
                "the rows, each with its share of the curve's variance."
            )
            continue
        if has_curve:
            members = np.setdiff1d(members, variances.beside_curves(fitted))
            notes.append("Random curves are left out: see spread() and cov_re.")
        rows += _with_deviations(effects.iloc[members])
        pairs += [
            (f"Corr({names[r.of[0]]}, {names[r.of[1]]})", fixed(r.correlation, 4), "")
            for r in table.itertuples()
            if r.kind == "covariance" and set(r.of) <= set(members)
        ]
    rows += _with_deviations(table[table["kind"] == "error"]) + pairs

    errors = columns.family.errors
    if fitted.dep_params is not None:
        kind = errors.name if errors.is_serial else settings.cov_struct
        lag = {
            "ar1": ", one visit apart",
            "car1": f", one unit of {fitted.blueprint.time} apart",
        }
        held = ", fixed" * (settings.fixed_correlation is not None)
        rows.append(
            (f"Correlation ({kind}{lag.get(kind, '')}{held})", number(fitted.dep_params), "")
        )
    rows += [(label, number(others[name]), "") for name, label in fitted.family.labels.items()]
    if estimate.nugget is not None:
        rows.append(
            ("Nugget (share of the error that is not serial)", fixed(estimate.nugget, 4), "")
        )
    if any(name.startswith("z(") for name in names) and columns.added:
        notes.append("The strict criterion added random effects; z(x) is x standardised.")
    if "tail_df" in others:
        rows.append(("Degrees of freedom of the t", fixed(others["tail_df"], 2), ""))
        notes.append("Tails are heavy, so these variances are a multivariate t's scale parameters.")
    if estimate.fit.structure.scaled:
        notes.append("These are averages over the subgroups.")
    if not rows:
        return None
    return Table("Variance components", ["", "estimate", "std dev"], rows, "lrr", " ".join(notes))


def _with_deviations(table: pd.DataFrame) -> list[tuple[str, str, str]]:
    return [(f"Var({r.component})", number(r.estimate), number(r.sd)) for r in table.itertuples()]


def _axes(axes: list[variances.Axis]) -> list[tuple[str, str, str]]:
    return [
        (
            f"Random {a.curves}: axis {k}{f', {a.shape}' * bool(a.shape)} ({a.share:.1%})",
            number(a.variance),
            number(a.variance**0.5),
        )
        for k, a in enumerate(axes, 1)
        if k == 1 or a.share > _VISIBLE_SHARE
    ]


def _varying(fitted: FittedModel, alpha: float) -> Iterator[Table]:
    for j, term in enumerate(fitted.blueprint.smooths):
        if term.kind == "varying":
            table = curves(fitted, j, alpha=alpha)
            rows = [
                (r.subgroup, r.x, *map(number, (r.fit, r.se, r.lower, r.upper)))
                for r in table.itertuples()
            ]
            note = (
                "The subgroups' intercepts are departures from the overall one."
                * term.expansion.has_level
            )
            yield Table(
                f"Coefficients of {term.name}",
                ["subgroup", "", "coef", "std err", *interval_headers(alpha)],
                rows,
                "llrrrr",
                note,
            )


def _subgroup_variances(fitted: FittedModel) -> Iterator[Table]:
    if not fitted.estimate.fit.structure.scaled:
        return
    table = variances.subgroup_variances(fitted).dropna(subset="term")
    table = table[(table["kind"] != "covariance") & ~table["is_curve"]]
    for name, part in table.groupby("term", sort=False):
        rows = [
            (r.subgroup, f"Var({r.component})", number(r.estimate), number(r.se))
            for r in part.itertuples()
        ]
        note = "res.variances has every component."
        yield Table(
            f"Each subgroup's variances on {name}",
            ["subgroup", "", "estimate", "std err"],
            rows,
            "llrr",
            note,
        )


def evidence(fitted: FittedModel) -> Iterator[Table]:
    """Yield the figures behind the verdicts."""
    rows = [
        (
            name,
            v.n_chosen,
            v.n_found or "-",
            v.n_distinct,
            fixed(v.survivors, 1),
            fixed(v.gap, 2),
            pvalue(v.pvalue),
        )
        for name, v in zip(fitted.names.partitions, verdicts(fitted), strict=True)
        if not (np.isnan(v.survivors) and np.isnan(v.pvalue))
    ]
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
