"""A subject's own curve between its visits and after them, for a hazard that follows it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import roots_legendre

from samem.design.arrays import Design
from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.design.events import ENTRY, EXIT, EventSpec
from samem.exceptions import DataError, FormulaError
from samem.support.messages import count, listing, quietly

#: A slope is the rise over this share of the average follow-up.
STEP = 1e-6
_NODES, _WEIGHTS = roots_legendre(12)


def time_nodes(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of n periods followed by their ends, (n, T + 1), and the weights, (n, T).

    The Gauss rule is in the root of the time since the start, where a Weibull hazard is smooth.
    """
    roots, length = (_NODES + 1) / 2, (end - start)[:, None]
    return np.column_stack([start[:, None] + length * roots**2, end]), length * roots * _WEIGHTS


def following(
    blueprint: Blueprint, design: Design, calls: tuple[tuple[str, str], ...]
) -> Blueprint:
    """Let the event follow some ("value" or "slope", response) pairs, or say why it cannot."""
    event, responses = blueprint.event, [part.response.replace(" ", "") for part in blueprint.parts]
    assert event is not None and design.events is not None
    associations = []
    for kind, response in calls:
        key = response.replace(" ", "") or (responses[0] if len(responses) == 1 else "")
        if key not in responses:
            choices = (
                f"{kind}({part.response * blueprint.is_stacked})" for part in blueprint.parts
            )
            raise FormulaError(
                f"{kind}({response}) names no one response. Write {' or '.join(choices)}."
            )
        associations.append((kind, responses.index(key)))
        _check(blueprint.parts[responses.index(key)], event, kind, blueprint.group)
    span = float(
        np.average(design.events[:, EXIT] - design.events[:, ENTRY], weights=design.weights)
    )
    event = replace(event, associations=tuple(dict.fromkeys(associations)), span=span)
    return replace(blueprint, event=event)


def _check(part: Blueprint, event: EventSpec, kind: str, group: str) -> None:
    if (time := event.time_variable) is None:
        raise FormulaError(
            f"{kind}() needs the visits' times. Name their column with time=, in the unit and "
            f"from the origin of {event.exit}."
        )
    effects = [
        *part.random.codes,
        *(c for t in part.curves.terms for c in (*t.quantities, *t.codes)),
    ]
    moving = [code for code in part.mean_codes() + effects if time in part.columns_of(code)]
    if not moving:
        raise FormulaError(
            f"{kind}() follows {part.response} along {time}, which its formula does not use. Add "
            f"s({time}) to it, or name with time= the column that it does use."
        )
    for code in moving:
        variable = part.quantities.get(code) or part.variables[code]
        if variable.levels is not None or not variable.rowwise:
            raise FormulaError(
                f"{kind}() needs {part.response} between the visits, where {code} has no value. "
                f"Use a curve such as s({time}) in its place."
            )
    if not part.random_names or (kind == "slope" and not set(moving) & set(effects)):
        raise FormulaError(
            f"{kind}() needs subjects to have a {kind} of their own in {part.response}. Give its "
            f"formula a random term such as ({time}|{group})."
        )


def without_associations(blueprint: Blueprint) -> Blueprint:
    """Return the model whose hazard follows the subgroups alone."""
    return replace(blueprint, event=blueprint.event and replace(blueprint.event, associations=()))


def association_names(blueprint: Blueprint) -> list[str]:
    """Return the event's associations as its formula writes them."""
    return [
        f"{kind}({blueprint.parts[response].response * blueprint.is_stacked})"
        for kind, response in (blueprint.event.associations if blueprint.event else ())
    ]


def with_course(
    blueprint: Blueprint,
    dataset: Dataset,
    times: np.ndarray | None = None,
) -> Dataset:
    """Give the design the rows that its event follows, if any, at each subject's (n, T) ``times``.

    Those are the `time_nodes` of the follow-up by default. Columns other than the time keep the
    value of the latest visit. A slope has two rows at each time.
    """
    event, design, frame = blueprint.event, dataset.design, dataset.frame
    if event is None or not event.associations:
        return replace(dataset, design=replace(design, course=())) if design.course else dataset
    if times is None:
        times, _ = time_nodes(*np.asarray(design.events)[:, [ENTRY, EXIT]].T)
    owner, visits = design.subject_of_row, frame[event.time_variable]
    day = pd.Timedelta(days=1) if visits.dtype.kind == "m" else 1.0
    # Complex numbers sort by their real part first, which is here the subject.
    keys = owner + 1j * (visits / day).to_numpy(float)
    order = np.argsort(keys, kind="stable")
    frame = frame.iloc[order].reset_index(drop=True)
    if frame.isna().any(axis=None):  # a column that only another response's rows have
        frame = frame.groupby(owner).ffill().groupby(owner).bfill()
    latest = np.searchsorted(keys[order], np.arange(len(times))[:, None] + 1j * times, "right") - 1
    latest, course = np.maximum(latest, design.starts[:-1, None]).ravel(), []
    for name, (kind, response) in zip(
        association_names(blueprint), event.associations, strict=True
    ):
        steps = [0.0] if kind == "value" else [0.0, STEP * event.span]
        rows = frame.iloc[latest.repeat(len(steps))].reset_index(drop=True)
        rows[event.time_variable] = pd.Series(np.add.outer(times, steps).ravel()) * day
        with quietly():  # a curve is expected to go on past the last visit
            found = blueprint.transform(
                rows,
                response=False,
                subjects=False,
                effects=True,
                membership=False,
                time=False,
                only=response,
            ).design
        size = times.shape[1] * len(steps)
        if len(found.rows) < len(rows):
            lost = dataset.ids[np.bincount(found.rows // size, minlength=len(times)) < size]
            raise DataError(
                f"{name} needs the covariates of its formula, which {count(len(lost), 'subject')} "
                f"({listing(lost[:6])}) never had. Fill them in, or leave those subjects out."
            )
        course.append(replace(found, starts=size * np.arange(len(times) + 1)))
    return replace(dataset, design=replace(design, course=tuple(course)))
