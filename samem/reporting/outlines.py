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
from samem.results.outlines import outline, outlines
from samem.results.trajectories import Paths

_Outline = list[tuple[list[str], pd.DataFrame]]


def along(fitted: FittedModel, term: int) -> tuple[str, list[str]]:
    """Return what a term's paths run along, in its own units, and its round values."""
    smooth = fitted.blueprint.smooths[term]
    x = outlines(fitted)[term][0] if term in outlines(fitted) else np.zeros(0)
    inverse = inverse_of(smooth.covariate)
    name = fitted.names.label(inverse.name if inverse else smooth.covariate)
    values = [float(f"{v:.5g}") for v in inverse(x)] if inverse else x
    places = [on_scale(smooth.scale, value, "{:.10g}".format) for value in values]
    return name + " (days)" * (smooth.scale.kind == "durations"), places


def resolution(paths: _Outline) -> float:
    """Return the size whose first two digits are worth printing, in all of a term's paths."""
    table = pd.concat([path for _, path in paths])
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
        if is_brief and paths and len(paths[0].body) == len(rows):
            first = paths.pop(0)
            title, note = f"{title}: {first.title[0].lower()}{first.title[1:]}", first.note
            headers += first.head[0][1:]
            rows = [row + cells[1:] for row, cells in zip(rows, first.body, strict=True)]
        yield Table(title, headers, rows, "l" + "r" * (len(headers) - 1), note)
    yield from paths


def _paths(fitted: FittedModel, term: int, alpha: float, is_brief: bool) -> Table:
    paths, (covariate, places) = outline(fitted, term, alpha), along(fitted, term)
    smooth, step, rows = fitted.blueprint.smooths[term], resolution(paths), []
    is_single = len(fitted.names.labels_of(term)) == 1
    for keys, path in paths:
        fit, lower, upper = path.reindex(range(len(places)))[["fit", "lower", "upper"]].to_numpy().T
        rows.append([", ".join(keys[is_single:]) or "estimate", *(number(y, step) for y in fit)])
        if not is_brief:
            limits = (interval(*ends, step) for ends in zip(lower, upper, strict=True))
            rows.append([f"{percent(1 - alpha)} CI", *limits])
    what = Paths(fitted, term).words
    if smooth.kind == "by":
        what = f"effect of {fitted.names.label(smooth.by)} on {fitted.linked(term)}"
    note = "A dash marks a value at which hardly any member was seen." * any(
        len(path) < len(places) for _, path in paths
    )
    title = f"{what[0].upper()}{what[1:]} by {covariate}"
    return Table(
        title, ["subgroup" * (not is_single), *places], rows, "l" + "r" * len(places), note
    )
