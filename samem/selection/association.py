"""Whether the hazard follows the subjects' own curves, in the model to report."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from samem.design.blueprint import Blueprint
from samem.design.course import following, with_course
from samem.design.dataset import Dataset
from samem.estimation.em import Effort
from samem.estimation.fit import Fit
from samem.estimation.joining import join, polished
from samem.families.cohort import Cohort
from samem.families.roots import loosened
from samem.families.table import with_event
from samem.formula.events import split_event
from samem.selection.refitting import BREAKDOWN

_LIFT = 0.1  # of the noise variance


class Joint(NamedTuple):
    """A model with an event, and its fit."""

    blueprint: Blueprint
    dataset: Dataset
    cohort: Cohort
    fit: Fit


def with_associations(plain: Joint) -> Joint:
    """Refit with the associations that were written, or else with each value() that BIC wants.

    ``plain`` has been fitted `without_associations`.
    """
    event, best = plain.blueprint.event, plain
    if event is None or plain.cohort.columns.family.refusal:
        return plain
    if event.associations:
        best = _refit(plain, plain.blueprint, Effort())
    names = [part.response * plain.blueprint.is_stacked for part in plain.blueprint.parts]
    chosen: list[str] = []
    while not event.associations and len(chosen) < len(names):
        rivals, effort = {}, Effort(to_beat=best.fit.score())
        for name in (name for name in names if name not in chosen):
            with suppress(*BREAKDOWN):  # these include the reasons why value() cannot be written
                rivals[name] = _refit(plain, _with_values(plain, [*chosen, name]), effort)
        winner = min(rivals, key=lambda name: rivals[name].fit.score(), default=None)
        if winner is None or not rivals[winner].fit.score() < best.fit.score():
            break
        best, chosen = rivals[winner], [*chosen, winner]
    return best if best is plain else best._replace(fit=polished(best.cohort, best.fit, Effort()))


def _with_values(plain: Joint, names: list[str]) -> Blueprint:
    blueprint = following(plain.blueprint, plain.dataset.design, tuple(("value", n) for n in names))
    assert blueprint.event is not None
    outcome, covariates = split_event(blueprint.event.formula)
    terms = [covariates] * (covariates != "1") + [f"value({name})" for name in names]
    formula = f"{outcome} ~ {' + '.join(terms)}"
    return replace(blueprint, event=replace(blueprint.event, formula=formula))


def _refit(plain: Joint, blueprint: Blueprint, effort: Effort) -> Joint:
    dataset, old = with_course(blueprint, plain.dataset), plain.cohort
    cohort = with_event(blueprint, Cohort(dataset.design, old.columns, old.known, old.subjects))
    # A variance of zero would leave the hazard nothing to follow, and EM cannot raise it.
    start = replace(plain.fit, parameters=loosened(old.columns, plain.fit.parameters, _LIFT))
    return Joint(blueprint, dataset, cohort, join(cohort, start, effort))
