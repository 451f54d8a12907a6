"""The tables that the GRoLTS checklist asks for beyond the summary. None names a subject."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from samem.reporting.blocks import Table
from samem.reporting.markup import number, on_scale
from samem.reporting.summary import criterion_in_use, describe_errors, describe_starts
from samem.results import descriptives
from samem.results.fitted import FittedModel

_MOST_VISITS = 20
_MOST_LEVELS = 12


def _figures(table: pd.DataFrame) -> list[list[str]]:
    """Format each row's mean, standard deviation, least, median and greatest."""
    rows = []
    for r in table.itertuples():
        text = partial(number, step=r.std / 10)
        mean, *others = (on_scale(r.scale, x, text) for x in (r.mean, r.min, r.median, r.max))
        rows.append([mean, number(r.std), *others])
    return rows


_FIGURES = ["mean", "std dev", "min", "median", "max"]
_DAYS = "Durations, and the standard deviations of dates, are in days."


def visit_times(fitted: FittedModel) -> Iterator[Table]:
    """Tabulate when each subject's first, second and later visits took place."""
    if (found := descriptives.visit_times(fitted)) is None:
        return
    (name, table), notes = found, []
    shown = table.head(_MOST_VISITS)
    rows = [[k + 1, f"{shown['size'].iloc[k]:,}", *row] for k, row in enumerate(_figures(shown))]
    if fitted.data.design.time is None:
        notes.append(f"No time column was named, so visits are put in order of {name}.")
    if len(table) > _MOST_VISITS:
        notes.append(f"Only the first {_MOST_VISITS} of up to {len(table):,} visits are listed.")
    note = " ".join(notes + [_DAYS] * (table["scale"].iloc[0].kind != "numbers"))
    yield Table(f"{name} by visit", ["visit", "subjects", *_FIGURES], rows, "r" * 7, note)


def distributions(fitted: FittedModel) -> Iterator[Table]:
    """Tabulate the model's variables over the rows used, all but the subject ids."""
    (table, factors), levels = descriptives.distributions(fitted), []
    for name, counts in factors.items():
        if len(counts) > _MOST_LEVELS or len(counts) == fitted.tally.n_subjects:
            # So many levels may be another name for the subjects.
            counts = pd.Series({f"{len(counts):,} levels": counts.sum()})
            counts.name = factors[name].name
        levels += [
            (name, k, f"{n:,}", counts.name, f"{n / counts.sum():.1%}") for k, n in counts.items()
        ]
    figures = zip(table.index, table["over"], _figures(table), strict=True)
    rows = [[fitted.names.label(name), over, *row] for name, over, row in figures]
    note = "Unweighted. A variable that is constant within subjects counts once for each."
    timed = any(scale.kind != "numbers" for scale in table["scale"])
    yield Table(
        "Numeric variables", ["", "over", *_FIGURES], rows, "llrrrrr", note + f" {_DAYS}" * timed
    )
    if levels:
        yield Table("Categorical variables", ["", "level", "count", "of", "share"], levels, "llrlr")


def missing_data(fitted: FittedModel) -> Table:
    """Tabulate what was left out."""
    tally = fitted.tally
    counts = [
        ("Rows used", tally.n_rows),
        ("Rows outside the subset", tally.rows_excluded),
        ("Rows dropped for missing values", tally.rows_dropped),
        *((f"Missing values of {name}", n) for name, n in tally.missing_by_column.items()),
        ("Subjects used", tally.n_subjects),
        ("Subjects that lost every row", tally.subjects_dropped),
    ]
    note = (
        "Incomplete rows are dropped and nothing is imputed. Each subject contributes the visits "
        "that it has, which assumes that the others are missing at random."
    )
    note += " Leaving through the event may depend on the subgroups." * bool(fitted.blueprint.event)
    return Table("Missing data", None, [(name, f"{n:,}") for name, n in counts], "lr", note)


def _basis(fitted: FittedModel, term: int) -> str:
    """Describe a term's splines."""
    smooth = fitted.blueprint.smooths[term]
    if smooth.kind == "varying":
        return "linear coefficients by subgroup"
    size = f"{smooth.basis.df} by {smooth.across.df}" if smooth.across else smooth.basis.df
    parts = [f"{size} B-splines of degree {smooth.basis.degree}"]
    if smooth.penalty:
        parts.append(f"penalty {smooth.penalty}")
    return ", ".join(parts + ["one shared level"] * smooth.shape_only)


def specification(fitted: FittedModel) -> Table:
    """Tabulate the model's assumptions and how it was searched for."""
    settings, blueprint = fitted.settings, fitted.blueprint
    rows = []
    for term, (name, partition) in enumerate(
        zip(fitted.names.terms, blueprint.partition_of, strict=True)
    ):
        allowed = settings.allowed[partition]
        sizes = (
            f"{allowed[0]} to {allowed[-1]}, searched" if allowed[1:] else f"{allowed[0]}, fixed"
        )
        text = f"{_basis(fitted, term)}; number of subgroups {sizes}"
        if formula := blueprint.membership_formulas[partition]:
            text += f"; predicted by {formula}, fitted jointly"
        rows.append((name, text))
    models = {fit.sizes for path in fitted.paths for fit in path.values()}
    selection = f"{criterion_in_use(fitted).upper()}, term by term"
    if settings.criterion == "strict":
        selection += " after the choice of how subjects vary, keeping the distinct subgroups"
    structure = fitted.estimate.fit.structure
    variances = [
        f"{structure.variances[j]} by {fitted.names.partitions[j]}" for j in structure.scaled
    ]
    rows += [
        ("Random effects", ", ".join(fitted.names.effects) or "none"),
        ("Errors", describe_errors(fitted) or "independent"),
        ("Variances", "; ".join(variances) or "the same in every subgroup"),
        ("Selection", selection),
        ("Smallest searched subgroup", f"{settings.min_size:,} subjects"),
        ("Models on the final paths", str(len(models) or 1)),
        ("Starts", describe_starts(fitted)),
    ]
    if len(scores := fitted.search.start_scores) > 1:
        usable = sorted(filter(np.isfinite, scores))
        behind = ", ".join(f"{score - usable[0]:.1f}" for score in usable)
        if lost := len(scores) - len(usable):
            behind += f" (and {lost} with no admissible fit)"
        rows.append(("Each start's criterion above the best", behind))
    rows.append(("Software", ", ".join(f"{k} {v}" for k, v in settings.versions.items())))
    return Table("Specification and search", None, rows, "ll")


def guide() -> Table:
    """Say where each topic of the checklist is met, and which are left to the author."""
    rows = [
        ("Metric of time; its mean and variance at each visit", "Data; you give the unit"),
        ("How missing data were handled", "Data"),
        ("Why data are missing, and what predicts dropout", "For you to report"),
        ("Distributions of the observed variables", "Data"),
        ("Variation within subgroups, and whether it differs between them", "Estimates; Method"),
        ("Shape of the curves, and the use of covariates", "Method"),
        ("Other shapes, random effects and correlations that you fitted", "For you to report"),
        ("Software, starts and convergence", "Findings; Method"),
        ("Criteria; each model with its sizes, entropy and curves", "Models compared"),
        ("Final curves, alone and with subjects' own data", "Curves"),
        ("The final model in numbers", "Estimates"),
        ("Syntax", "Method"),
    ]
    note = "GRoLTS: the Guidelines for Reporting on Latent Trajectory Studies."
    return Table("Where to find each topic", ["topic", "section"], rows, "ll", note)
