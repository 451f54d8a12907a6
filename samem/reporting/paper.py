"""What happened in the study, in sentences that a paper can use."""

from __future__ import annotations

import re
from collections.abc import Iterator

import pandas as pd

from samem.formula.transforms import inverse_of
from samem.reporting.events import association_sentences
from samem.reporting.markup import interval, joined, number, p_phrase, percent
from samem.reporting.outlines import along, resolution
from samem.results import tables
from samem.results.fitted import FittedModel
from samem.results.hypotheses import smooth_terms
from samem.results.outlines import outline, outlines
from samem.results.recommended import is_as_written, recommended, verdicts
from samem.results.spread import holds_covariates, main_axes, quartiles
from samem.results.trajectories import Paths, additive_terms
from samem.support.messages import count

_MOST_EFFECTS = 4  # more linear coefficients than this read better in their table
_RATIOS = {"logit": "A subject's own odds were", "log": "A subject's own mean was"}


def paragraph(fitted: FittedModel, model: FittedModel, alpha: float) -> Iterator[str]:
    """Yield sentences on ``model``, which is the fit itself or the one that it recommends."""
    yield _cohort(model)
    if transform := model.family.transform:
        yield (
            f"We transformed {model.names.label(model.blueprint.response)} by an estimated "
            f"{'power' if transform.kind == 'power' else 'spline'}; coefficients are "
            "roughly the effects near its median."
        )
    tests, undivided = smooth_terms(model)["pvalue"].tolist(), []
    for j, size in enumerate(model.estimate.fit.sizes):
        terms = model.estimate.columns.terms_of(j)
        if size > 1:
            yield _division(fitted, model, j)
        elif verdicts(fitted)[j].n_distinct == 1 and pd.notna(verdicts(fitted)[j].pvalue):
            undivided += [_topic(model, term) for term in terms]
        for term in terms:
            yield from _course(model, term, tests[term], alpha)
    if undivided:
        doubt = any(verdict.verdict == "unresolved" for verdict in verdicts(fitted))
        found = f"No distinct subgroups were found along {joined(undivided, 'or')}"
        yield found + "; overlapping ones may exist" * doubt + "."
    if model.labels and (model is not fitted or is_as_written(fitted)):
        yield from _differences(recommended(fitted))
    yield from _effects(model, alpha)
    yield from association_sentences(model, alpha)


def _cohort(model: FittedModel) -> str:
    tally, event = model.tally, model.blueprint.event
    rows = count(tally.n_rows, "measurement" if model.blueprint.is_stacked else "visit")
    text = f"We analysed {rows} of {count(tally.n_subjects, 'subject')}"
    text += f" (median {tally.visits[1]:,.10g} visits)"
    text += f" in {tally.n_clusters:,} clusters" * bool(tally.n_clusters)
    leave = " Curves describe everyone, leavers included."
    leave *= bool(outlines(model)) and tally.visits[1] < 0.8 * tally.visits[2]
    if event is None:
        return f"{text}.{leave}"
    causes = zip(event.causes, tally.n_events, strict=True)
    each = f" ({', '.join(f'{cause}: {n:,}' for cause, n in causes)})" * bool(event.causes[1:])
    return f"{text}, of whom {sum(tally.n_events):,} had the event{each}.{leave}"


def _topic(model: FittedModel, term: int) -> str:
    smooth, label = model.blueprint.smooths[term], model.names.label
    if smooth.kind == "by":
        return f"{along(model, term)[0]} by {label(smooth.by)}"
    if smooth.kind == "curve":
        return along(model, term)[0]
    return " and ".join(map(label, smooth.quantities)) or label(smooth.by)


def _division(fitted: FittedModel, model: FittedModel, j: int) -> str:
    verdict, size = verdicts(fitted)[j], model.estimate.fit.sizes[j]
    topic = joined([_topic(model, term) for term in model.estimate.columns.terms_of(j)])
    counts, is_weighted = model.estimate.fit.counts[j], model.blueprint.weights is not None
    whom = (
        f"the {counts.sum():,} subjects concerned"
        if counts.sum() < model.tally.n_subjects
        else "subjects"
    )
    if model.settings.fixed_labels[j]:
        found = f"were taken in {size} given groups"
    elif verdict.verdict == "fixed":
        found = f"were divided into {size} subgroups, which were not tested"
    elif size == verdict.n_distinct:
        found = f"fell into {size} distinct subgroups"
    else:
        shown = verdict.n_distinct if verdict.n_distinct > 1 else "none"
        found = f"were divided into {size} subgroups, of which {shown} were shown to be distinct"
    shares = model.sharpness[j].shares if is_weighted else counts / counts.sum()
    sizes = joined([*map("{:,} ({:.0%})".format, counts, shares)], once=False)
    note = "; the percentages are weighted" * is_weighted
    return f"Along {topic}, {whom} {found}, with {sizes} members{note}."


def _course(model: FittedModel, term: int, p: float, alpha: float) -> Iterator[str]:
    """Say which way each of a term's curves goes, and by how much."""
    names, smooth = model.names, model.blueprint.smooths[term]
    test = p_phrase(p)
    if term not in outlines(model):
        if test:
            response = names.label(names.response_of(term))
            yield f"The test that {response} does not depend on {_topic(model, term)} gave {test}."
        return
    paths, (covariate, places) = list(outline(model, term, alpha)), along(model, term)
    step, level = resolution(paths), f"{percent(1 - alpha)} CI"
    is_tested = test and len(paths) == 1 and (smooth.by or term in additive_terms(model))
    test = f"; {test} for the curve" if is_tested else ""
    for path in (path for path in paths if len(path.table) > 1):
        whose = f"in subgroup {path.subgroup}, " * (len(names.labels_of(term)) > 1)
        parts: list[str] = []
        for leg in path.legs:
            start, end = (number(path.table.at[k, "fit"], step) for k in (leg.start, leg.end))
            verb = ("went", "rose", "fell")[leg.direction] + f" from {start}" * (not parts)
            where = f" by {covariate} {places[leg.end]}" * (leg is not path.legs[-1])
            change = "change " if leg.direction else "no clear change: "
            change += f"{number(leg.change, step)}, {level} {interval(*leg[3:], step)}"
            parts.append(f"{verb} to {end}{where} ({change}{'' if where else test})")
        first, last = path.table.iloc[[0, -1]].itertuples()
        text = f"{whose}as {covariate} went from {places[first.Index]} to {places[last.Index]}, "
        if parts:
            text += f"the {Paths(model, term).words}{f' for {path.level}' * bool(path.level)} "
            text += ", then ".join(parts)
        else:
            start, end = (
                f"{number(row.fit, step)} ({level} {interval(row.lower, row.upper, step)}"
                for row in (first, last)
            )
            text += f"the difference in {model.linked(term)} for {_contrast(model, path.level)} "
            text += f"went from {start}) to {end}{test})"
        yield f"{text[0].upper()}{text[1:]}."


def _contrast(model: FittedModel, column: str) -> str:
    """Say what the coefficient of one of patsy's columns compares."""
    factor, label = re.fullmatch(r"(.*?)\[T\.(.*)\]", column, re.DOTALL), model.names.label
    if not factor or factor[1] not in model.blueprint.variables:
        return f"each unit of {label(column)}"
    coded = {*model.linear_names, *(name for t in model.blueprint.smooths for name in t.by_names)}
    levels = model.blueprint.variables[factor[1]].levels or ()
    base = [str(k) for k in levels if f"{factor[1]}[T.{k}]" not in coded]
    return f"{label(factor[1])} {factor[2]} against {joined(base)}"


def _differences(model: FittedModel) -> Iterator[str]:
    """Say how subjects differ about a curve that they share, and by how much."""
    if (found := quartiles(model)) is None:
        return
    term, name, (low, high) = found
    (share, shape), (covariate, places) = main_axes(model)[term][0], along(model, term)
    step = max(min(*(high - low), *(low if min(low) > 0 else ())), max(high - low) / 30)
    first, last = (interval(low[k], high[k], step) for k in (0, -1))
    way = f"mainly in {shape} ({share:.0%} of the variation)" if share < 0.995 else f"in {shape}"
    whom = "the middle half" + " at average covariates" * holds_covariates(model, term)
    yield (
        f"Subjects differed {way}: for {whom}, {name} was {first} when {covariate} "
        f"was {places[0]}, and {last} when it was {places[-1]}."
    )


def _effects(model: FittedModel, alpha: float) -> Iterator[str]:
    """Give a few main effects, as ratios where the scale is a logarithm."""
    blueprint, label = model.blueprint, model.names.label
    table = tables.linear_coefficients(model, alpha).drop(index="Intercept", errors="ignore")
    # With an interaction, or a curve that depends on it, a coefficient is not the whole effect.
    bends = {code for term in blueprint.smooths for code in (*term.codes, *term.quantities)}
    is_plain = all(":" not in term and term not in bends for term in blueprint.linear_terms)
    if not 0 < len(table) <= _MOST_EFFECTS or not is_plain or blueprint.is_stacked:
        return
    inverse, ratio = inverse_of(blueprint.response), _RATIOS.get(model.settings.link)
    if inverse and inverse.function == "log" and not inverse.shift and model.family.is_linear:
        ratio = f"The median {label(inverse.name)} was"
    table, parts = tables.ratios(model, table, alpha) if ratio else table, list[str]()
    for row in table.itertuples():
        ends, reach = (
            (row.ratio if ratio else row.coef, row.lower, row.upper),
            row.upper - row.lower,
        )
        value, lower, upper = (number(x, min(x, reach) if ratio else reach) for x in ends)
        limits = f"{percent(1 - alpha)} CI " * (not parts) + f"{lower} to {upper}"
        parts.append(f"by {value} ({limits}) for {_contrast(model, row.Index)}")
    link = f"The {model.settings.link} of" if model.settings.link != "identity" else "On average,"
    response = "transformed " * bool(model.family.transform) + label(blueprint.response)
    start = f"{ratio} multiplied" if ratio else f"{link} {response} differed"
    yield f"{start} {joined(parts)}."
