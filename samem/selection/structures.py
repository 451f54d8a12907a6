"""What the strict criterion may add to a formula, such that a formula could say it too."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from samem.design.arrays import Design
from samem.design.blueprint import Blueprint
from samem.design.knots import frequencies, place_knots
from samem.design.response import FEWEST_VALUES, TRANSFORMS, transformed_spec
from samem.design.terms import CONSTANT
from samem.families.effects import INTERCEPT, TIME, Covariate, Effect, Power, RandomCurve
from samem.families.transform import HEAPED, NO_LIMITS, Transform
from samem.formula.smooths import SmoothOptions
from samem.frames.scales import Scale
from samem.frames.subjects import varies_within
from samem.selection.refitting import Structures
from samem.support.messages import Notes

_USUAL_CURVE = 6  # as flexible as a default smooth term
_LARGEST_CURVE = 12  # for a measurement, whose random effects need no numerical integral
_LARGEST_STACKED = 4  # with several responses, whose covariances grow with the square
#: A curve would need Laplace's approximation, which categories inform too little to be accurate.
_LARGEST_FOR_LABELS = 2
_MOST_TIES = 0.1  # a covariate that repeats in more of a subject's visits is not their time
_ENOUGH_VISITS = 0.75  # a random curve leaves a visit over for the errors, from this quantile up
_NEAR_TOP = 0.9  # a ceiling is guessed only if values crowd past this share of it
_SURVEYED = 3000  # subjects
_T = TypeVar("_T")


def candidate_structures(blueprint: Blueprint, design: Design) -> Structures:
    """List the random effects and the serial correlations on offer."""
    some = design.take(np.arange(0, design.n_subjects, 1 + design.n_subjects // _SURVEYED))
    scales, largest, names = {}, {}, {}
    for j, term in enumerate(blueprint.smooths):
        # Where every level has its own curve, subjects vary around it as around a single one.
        is_product = (term.coding and not term.is_split) or term.is_stacked
        margins = [("product" if is_product else "smooth", term.basis, term.scale, term.covariate)]
        margins += [("across", term.across, term.across_scale, term.by)] if term.across else []
        for source, basis, scale, code in margins:
            covariate = Covariate(source, j)
            scales[covariate], largest[covariate] = scale, basis.df
            names[covariate] = term.name if source == "product" else code
    is_stacked, time = blueprint.is_stacked, None
    if blueprint.time is not None and not is_stacked:
        # A formula may spell the column otherwise, as Q('years in study'), and it is offered once.
        spellings = (
            code
            for code, variable in (blueprint.quantities | blueprint.variables).items()
            if variable.expression.is_column and variable.expression.columns == (blueprint.time,)
        )
        time = next(spellings, blueprint.time)
    if time is not None and time not in names.values():
        scales[TIME], names[TIME] = blueprint.time_scale or Scale(), time
        largest[TIME] = min(_USUAL_CURVE, len(np.unique(TIME.values(some))))
    for name, (start, stop) in blueprint.linear.terms.items():
        if stop - start == 1 and name in blueprint.variables and name not in names.values():
            column = Covariate("linear", start)
            largest[column], names[column], scales[column] = 2, name, Scale()

    most = int(np.quantile(some.visits, _ENOUGH_VISITS)) // len(blueprint.parts) - 1
    most = min(most, _largest_curve(blueprint))
    written = {term.name if term.coding else term.covariate for term in blueprint.curves.terms}
    written |= {f"{p.response}: {term.name}" for p in blueprint.parts for term in p.curves.terms}
    varying = [
        c
        for c in largest
        if c.source == "product" or varies_within(c.values(some), some.starts).any()
    ]
    sizes = {
        c: tuple(range(1 if c.source == "product" else 2, min(largest[c], most) + 1))
        for c in varying
        if names[c] not in written
    }
    if blueprint.constant is not None and not is_stacked:
        sizes = {INTERCEPT.covariate: (1,)} | sizes

    def effect(covariate: Covariate, size: int) -> Effect:
        if covariate == INTERCEPT.covariate:
            return INTERCEPT
        copies, rows = 1, slice(None)
        if covariate.source == "product":
            by = design.term(covariate.position)[1]
            copies, rows = by.shape[1], by.any(axis=1)
            if size == 1:
                return RandomCurve(covariate, CONSTANT, tuple(range(copies)))
        elif size == 2 and scales[covariate].kind == "numbers":
            return Power(covariate)
        repeats = (
            None
            if design.weights is None
            else np.repeat(frequencies(design.weights), design.visits)[rows]
        )
        options = SmoothOptions(size, min(3, size - 1), "quantile", None, False, None)
        notes = Notes(quiet=True)
        basis = place_knots(
            "", covariate.values(design, rows), repeats, options, scales[covariate], notes
        )
        return RandomCurve(covariate, basis, tuple(range(copies * basis.df)))

    # Joining further effects to a term of reduced rank would undo what the caller wrote.
    time_variables = {} if is_stacked else _time_variables(blueprint, design, some, varying)
    powers = None if is_stacked else _limits_of_powers(design.endog)

    def transform(kind: str, limits: tuple[float, float]) -> Transform:
        return Transform.of(transformed_spec(kind, limits, design.endog), design)

    sizes = {} if blueprint.curves.ranks else sizes
    return Structures(sizes, _cached(effect), time_variables, powers, _cached(transform))


def _largest_curve(blueprint: Blueprint) -> int:
    """Return the most basis functions of a random curve, for this kind of response."""
    if blueprint.is_stacked:
        return _LARGEST_STACKED
    if blueprint.spec.is_categorical:
        return _LARGEST_FOR_LABELS
    return _LARGEST_CURVE if blueprint.spec.kind in ("real", *TRANSFORMS) else _USUAL_CURVE


def _cached(function: Callable[..., _T]) -> Callable[..., _T]:
    """Remember a local function's values. With ``functools.cache`` it could not go to a worker."""
    values: dict[Hashable, _T] = {}

    def remembering(*key: Hashable) -> _T:
        if key not in values:
            values[key] = function(*key)
        return values[key]

    return remembering


def _limits_of_powers(y: np.ndarray) -> list[tuple[float, float]] | None:
    """Offer Box and Cox's bound at 0, and the two of what may be a score or a percentage."""
    if len(np.unique(y)) < FEWEST_VALUES:
        return None
    found, least, most = [NO_LIMITS] * bool(y.min() > 0), y.min(), y.max()
    if (y == np.rint(y)).all():
        found += [(0.0, np.inf)] * bool(least == 0)
        top = 5 * np.ceil(most / 5)  # a heap at any other value becomes the spline's own limit
        is_inside = least >= 0 and (most == top or (y == most).mean() < HEAPED)
    else:
        top = 1 if most < 1 else 100
        is_inside = least > 0 and most < top
    return found + [(0.0, float(top))] * bool(is_inside and (y > _NEAR_TOP * top).mean() >= HEAPED)


def _time_variables(
    blueprint: Blueprint, design: Design, some: Design, varying: list[Covariate]
) -> dict[Covariate, bool]:
    """Return ``time=``, or else the smooth terms' columns that seldom repeat within a subject."""
    time_variables = [TIME]
    if blueprint.time is None:
        codes = {
            c: blueprint.smooths[c.position].covariate for c in varying if c.source == "smooth"
        }
        time_variables = [
            c for c, code in codes.items() if blueprint.quantities[code].expression.is_column
        ]
    found = {}
    for time_variable in time_variables:
        times, owner = time_variable.values(some), some.subject_of_row
        is_tied = (np.diff(times[np.lexsort((times, owner))]) == 0)[np.diff(owner) == 0]
        if time_variable == TIME or is_tied.mean() < _MOST_TIES:
            # Subjects who were not surveyed may have ties.
            found[time_variable] = bool(is_tied.any()) or some.n_subjects < design.n_subjects
    return found
