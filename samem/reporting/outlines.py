"""The summary's tables of subgroups, and of their paths at round values."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from samem.formula.transforms import inverse_of
from samem.reporting.blocks import Table
from samem.reporting.markup import fixed, interval, number, on_scale, percent
from samem.results import tables
from samem.results.fitted import FittedModel
from samem.results.outlines import Outline, outline, outlines
from samem.results.trajectories import Paths


def along(fitted: FittedModel, term: int) -> tuple[str, list[str]]:
    """Return what a term's paths run along, in its own units, and its round values."""
    smooth = fitted.blueprint.smooths[term]
    x = outlines(fitted)[term][0] if term in outlines(fitted) else np.zeros(0)
    inverse = inverse_of(smooth.covariate)
    name = fitted.names.label(inverse.name if inverse else smooth.covariate)
    values = [float(f"{v:.5g}") for v in inverse(x)] if inverse else x
    places = [on_scale(smooth.scale, value, "{:.10g}".format) for value in values]
    return name + " (days)" * (smooth.scale.kind == "durations"), places


def resolution(paths: list[Outline]) -> float:
    """Return the size whose first two digits are worth printing, in all of a term's paths."""
    table = pd.concat([path.table for path in paths])
    return min(2 * (table["upper"] - table["lower"]).median(), table["fit"].abs().median())


def subgroups(fitted: FittedModel, j: int, alpha: float, is_brief: bool) -> Iterator[Table]:
    """Yield a partition's sizes, and its terms' paths; if brief, without their intervals."""
    name, terms = fitted.names.partitions[j], fitted.estimate.columns.terms_of(j)
    paths = [_paths(fitted, term, alpha, is_brief) for term in terms if term in outlines(fitted)]
    if len(fitted.labels[j]) > 1:
        listed = tables.classification(fitted).query("term == @name")
        columns = {
            "subgroup": [str(label) for label in fitted.labels[j]],
            "subjects": [f"{size:,}" for size in listed["size"]],
            "share": [f"{share:.1%}" for share in listed["share"]],
        }
        title, note = f"Subgroups of {name}", ""
        if not fitted.settings.fixed_labels[j]:
            columns["mean posterior"] = [fixed(mean, 2) for mean in listed["mean_posterior"]]
            if not is_brief:
                odds = listed["odds_correct"]
                columns["odds correct"] = [">999" if x > 999 else fixed(x, 1) for x in odds]
                note = (
                    "Subjects are counted by label, and shares by probability. Labels are usually "
                    "trusted with a mean posterior over 0.7, odds over 5, and a relative entropy "
                    f"near 1. Here it is {listed['entropy'].iloc[0]:.2f}."
                )
        if any(fitted.blueprint.smooths[term].penalty for term in terms):
            columns["edf"] = [fixed(edf, 1) for edf in listed["edf"]]
        headers, rows = list(columns), [list(row) for row in zip(*columns.values(), strict=True)]
        table = _table(title, headers, rows, note)
        if is_brief and paths and len((first := paths[0]).body) == len(rows):
            title = f"{title}: {first.title[0].lower()}{first.title[1:]}"
            rows = [row + cells[1:] for row, cells in zip(rows, first.body, strict=True)]
            if (both := _table(title, headers + first.head[0][1:], rows, first.note)).fits:
                table, paths = both, paths[1:]
        yield table
    yield from paths


def _table(title: str, headers: list[str], rows: list[list[str]], note: str) -> Table:
    return Table(title, headers, rows, "l" + "r" * (len(headers) - 1), note)


def _paths(fitted: FittedModel, term: int, alpha: float, is_brief: bool) -> Table:
    paths, (covariate, places) = list(outline(fitted, term, alpha)), along(fitted, term)
    step, is_divided = resolution(paths), len(fitted.names.labels_of(term)) > 1
    rows = [["subgroup" * is_divided, *places]]
    for path in paths:
        values = path.table.reindex(range(len(places)))[["fit", "lower", "upper"]].to_numpy()
        name = ", ".join(filter(None, [path.subgroup * is_divided, path.level])) or "estimate"
        rows.append([name, *(number(fit, step) for fit, _, _ in values)])
        if not is_brief:
            rows.append([f"{percent(1 - alpha)} CI", *(interval(a, b, step) for _, a, b in values)])
    is_effect = outlines(fitted)[term][1] is None
    what = f"effect on {fitted.linked(term)}" if is_effect else Paths(fitted, term).words
    title = f"{what[0].upper()}{what[1:]} by {covariate}"
    is_short = any(len(path.table) < len(places) for path in paths)
    note = "A dash marks a value at which hardly any member was seen." * is_short
    if not _table(title, rows[0], rows[1:], note).fits and len(places) > 3:
        rows = [[row[k] for k in (0, 1, len(row) // 2, -1)] for row in rows]
    return _table(title, rows[0], rows[1:], note)
