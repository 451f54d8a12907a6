"""What to report: the findings, the verdicts, the model that they rest on, and what to do next."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby

from samem.persistence.remove_data import to_report
from samem.reporting.blocks import Code, Passage
from samem.reporting.calls import grading_call, repeating_call
from samem.reporting.events import association_sentences
from samem.reporting.markup import joined
from samem.reporting.paper import paragraph
from samem.reporting.verdicts import additions, finding, first_release
from samem.results import checks
from samem.results.fitted import INDEFINITE, FittedModel
from samem.results.recommended import is_as_written, verdicts
from samem.results.remarks import warnings_of
from samem.results.spread import main_axes

_GRADES = 3  # where BIC has no number to offer


def differing(fitted: FittedModel) -> FittedModel | None:
    """Return the recommended model, if that is another than this one."""
    strict = to_report(fitted) if fitted.names.terms else None
    return None if strict is None or is_as_written(fitted) else strict


def leading(fitted: FittedModel) -> FittedModel:
    """Return the recommended model, or this one if the caller fixed its method or its numbers."""
    given = [allowed[0] for allowed in fitted.settings.allowed if len(allowed) == 1]
    is_fixed = len(given) == len(fitted.labels) or max(given, default=1) > 1
    return fitted if is_fixed or fitted.settings.method != "em" else differing(fitted) or fitted


def opening(fitted: FittedModel, alpha: float) -> Iterator[Passage]:
    """Yield what a reader should see first."""
    strict = to_report(fitted) if fitted.names.terms else fitted
    if strict is None:
        yield Passage("Are the subgroups real?", first_release(fitted))
        return
    model = leading(fitted)
    # Each item is a lead and its paragraphs. Sentences on the study itself belong in `paragraph`.
    items: list[tuple[str, ...]] = [("For a paper", " ".join(paragraph(fitted, model, alpha)))]
    found = [finding(fitted, strict, j) for j in range(len(fitted.labels))]
    for _, alike in groupby(found, key=lambda item: item[1:]):  # a shared reason is given once
        *others, last = alike
        items += [*(item[:1] for item in others), last]
    if not found:
        why = "The selection kept no" if fitted.selected else "None were sought: the formula has no"
        items.append(("No subgroups", f"{why} smooth term, such as s(time)."))
    items.append(("The model", " ".join(_model(fitted, strict, alpha))))
    if fits := " ".join(checks.findings(model, "res" if model is fitted else "res.recommended")):
        items.append(("The fit", fits))
    grades = _grades(fitted, strict)
    if steps := " ".join(_steps(fitted, strict, bool(grades))):
        items.append(("Next", steps))
    yield Passage("What to report", items)
    if strict.additions or differing(fitted):
        yield Code("The call that fits the model to report", repeating_call(strict))
    if grades:
        yield Code("The call that grades the subjects", grading_call(strict, grades))


def _model(fitted: FittedModel, strict: FittedModel, alpha: float) -> Iterator[str]:
    if not fitted.names.terms and fitted.settings.criterion != "strict":
        yield "The findings are those of your fit."
        yield "res.recommended also tries other random effects, errors and scales."
        return
    added = joined(additions(strict))
    if fitted is strict or not differing(fitted):
        yield "This fit is the recommended one." + f" To your model it adds {added}." * bool(added)
        return
    changes = [f"adds {added}"] * bool(added)
    if fitted.estimate.fit.sizes != strict.estimate.fit.sizes:
        is_divided = max(strict.estimate.fit.sizes) > 1
        changes.insert(0, "keeps only the distinct subgroups" if is_divided else "has no subgroups")
    change = joined(changes) or "is the likeliest fit of your model"
    if leading(fitted) is fitted:
        yield "The findings are those of your fit, since you fixed its method or its numbers."
        yield f"res.recommended {change}."
        if not any(association_sentences(fitted, alpha)):
            yield from association_sentences(strict, alpha)
    else:
        yield f"The findings are those of res.recommended, which {change}."
    ours, theirs = fitted.criterion("bic"), strict.criterion("bic")
    if strict.family.censored_at != fitted.family.censored_at:
        yield "Its response is censored, so the two BICs do not compare."
    else:
        why = ": subgroups that are not distinct also improve a fit" * (theirs > ours)
        yield f"Its BIC is {theirs:.1f}, against {ours:.1f} as written{why}."
    yield from (text for text, _ in warnings_of(strict) if text not in fitted.notes)
    if leading(fitted) is strict and not strict.uncertainty.is_definite:
        yield f"In res.recommended: {INDEFINITE}"


def _grades(fitted: FittedModel, strict: FittedModel) -> dict[int, int]:
    """Return a number of grades for each partition whose subgroups only slice a continuum."""
    return {
        j: v.n_found if v.n_found > 1 else min(v.n_chosen, _GRADES)
        for j, v in enumerate(verdicts(fitted) if fitted.labels else ())
        if max(v.n_found, v.n_chosen) > 1 == strict.estimate.fit.sizes[j]
        and v.verdict != "outliers"
    }


def _steps(fitted: FittedModel, strict: FittedModel, has_grades: bool) -> Iterator[str]:
    whose = "res" if (model := leading(fitted)) is fitted else "res.recommended"
    if model.names.terms and any(":" in term for term in model.blueprint.linear_terms):
        yield f"To read an interaction, compare {whose}.trajectories under different given= values."
    elif model.family.transform:
        if set(model.linear_names) - {"Intercept"}:
            yield f"{whose}.get_margeff() gives average effects in the response's units."
        else:
            yield f"{whose}.plot_transformation() shows the scale."
    if has_grades:
        yield "Subgroups that are not distinct can still serve as grades of a continuum."
    for j, size in enumerate(strict.estimate.fit.sizes):
        term = strict.estimate.columns.terms_of(j)[0]
        if size == 1 and verdicts(fitted)[j].n_chosen > 1 and main_axes(strict)[term]:
            name = strict.names.terms[term]
            yield f"See also res.spread({name!r}) and res.detectable({name!r})."
            break
