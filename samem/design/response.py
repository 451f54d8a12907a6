"""What a response must look like for its family, and the columns that go with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from samem.design.censoring import at_limits, check_reached, heaped_limits
from samem.design.status import check_answers, no_then_yes
from samem.exceptions import DataError
from samem.formula.variables import Resolved, Variable, learn
from samem.frames.rows import Rows
from samem.frames.text import as_text
from samem.support.messages import Notes, count, listing

MOST_CATEGORIES = 30  # a scale with more is a measurement
TRANSFORMS = ("power", "spline")
FEWEST_VALUES = 6  # with fewer, a transform could put each value where it liked
_MOST_STEPS = 1000  # a response that is rounded more finely is as good as continuous
_SMALL_COUNT = 20  # measurements such as blood pressure are whole too, but lie far from zero
_HIGH = 0.6  # a count has its long tail above, so its median is not this far up its range
_AT_TOP = 0.02  # the share of the rows at the maximum that makes it a score's ceiling


@dataclass(frozen=True)
class ResponseSpec:
    """How to read a response.

    Attributes
    ----------
    kind : "real", "binary", "count", "ordinal" or "bounded"; or one of `TRANSFORMS`.
    codes : by role, the code of "failures", "offset", "exposure", "lower" or "upper".
    limits : those that are numbers.
    values : an ordinal response's categories, as numbers.
    inside, remedy : the open interval that holds every value, and what to do if it does not.
    """

    kind: str = "real"
    codes: dict[str, str] = field(default_factory=dict)
    limits: tuple[float, float] = (-np.inf, np.inf)
    values: tuple[float, ...] = ()
    inside: tuple[float, float] = (-np.inf, np.inf)
    remedy: str = ""

    @property
    def is_categorical(self) -> bool:
        """Whether each observation, or each of its trials, falls in one of a few categories."""
        return self.kind in ("binary", "ordinal")

    def needed(self, with_response: bool) -> list[str]:
        """Return the codes to evaluate."""
        return [code for role, code in self.codes.items() if with_response or role != "failures"]

    def ends(self, extras: dict[str, np.ndarray], size: int) -> list[np.ndarray]:
        """Return each row's lower limit, and its upper one."""
        pairs = zip(("lower", "upper"), self.limits, strict=True)
        return [extras.get(end, np.full(size, limit)) for end, limit in pairs]

    def check(self, name: str, y: np.ndarray, extras: dict[str, np.ndarray], notes: Notes) -> None:
        """Warn if the fitted rows' response does not look like what it is fitted as."""
        is_heaped = self.kind in TRANSFORMS and heaped_limits(y) and not rounding_of(y)
        if is_heaped:
            notes.add(
                f"The response {name} piles up at a floor or a ceiling, which no transform can "
                "spread out. If those values are censored, use limits= in place of transform=."
            )
        if self == ResponseSpec():
            _suggest_family(y, name, notes)
        for side, limit in zip(("lower", "upper"), self.ends(extras, len(y)), strict=True):
            check_reached(y, limit, side, name, notes)

    def read(
        self, name: str, numbers: dict[str, np.ndarray], rows: Rows
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the response, NaN if it was not evaluated, and the design's ``extras``."""

        def require(is_valid: np.ndarray, what: str, rule: str, remedy: str = "") -> None:
            if not is_valid.all():
                raise DataError(
                    f"{what} must be {rule}, but is not in {rows.describe(~is_valid)}. "
                    + (remedy or "Correct them, or set them to NaN.")
                )

        given = {role: numbers[code] for role, code in self.codes.items() if code in numbers}
        extras: dict[str, np.ndarray] = {
            role: given[role] for role in ("offset", "lower", "upper") if role in given
        }
        if "exposure" in given:
            require(given["exposure"] > 0, f"The exposure {self.codes['exposure']}", "positive")
            extras["offset"] = extras.get("offset", 0.0) + np.log(given["exposure"])
        lower, upper = self.ends(extras, len(rows))
        require(lower < upper, "The lower limit", "under the upper one")
        if name not in numbers:
            return np.full(len(rows), np.nan), extras

        y, what = numbers[name].astype(float, copy=False), f"The response {name}"
        low, high = self.inside
        ends = [f"above {low:g}"] * (low > -np.inf) + [f"below {high:g}"] * (high < np.inf)
        require((low < y) & (y < high), what, " and ".join(ends), self.remedy)
        if "failures" in given or self.kind == "count":
            for code in (name, *([self.codes["failures"]] if "failures" in given else [])):
                require(
                    (numbers[code] >= 0) & (numbers[code] % 1 == 0),
                    f"The count {code}",
                    "a whole number that is 0 or more",
                )
        if "failures" in given:
            extras["trials"] = y + given["failures"]
            return y / np.maximum(extras["trials"], 1), extras
        if self.kind == "binary":
            hint = "for trials, write successes + failures ~ ..."
            if len(codes := np.unique(y)) == 2:
                hint = (
                    f"if {codes[1]:g} is the event, write I({name} == {codes[1]:g}) ~ ...; {hint}"
                )
            require((y == 0) | (y == 1), what, f"0 or 1 ({hint})")
        if self.values:
            require(
                np.isin(y, self.values),
                what,
                f"one of the fitted categories ({listing(self.values, 8)})",
            )
        is_censored = self.kind == "real" and self != ResponseSpec()
        return at_limits(y, lower, upper, name, rows) if is_censored else y, extras


def learn_response(
    spec: ResponseSpec, name: str, resolved: Resolved, rows: Rows
) -> tuple[ResponseSpec, Variable, np.ndarray]:
    """Learn the response. The labels of a binary or ordinal one become numbers."""
    has_labels = spec.is_categorical and "failures" not in spec.codes
    variable, y, _ = learn(*resolved[name], rows, quantity=not has_labels)
    if (kind := variable.scale.kind) != "numbers" or y.ndim > 1:
        raise DataError(
            f"The response {name} holds {kind if y.ndim == 1 else 'several columns'}, but must be "
            "numeric. Convert it, for example by dividing a duration by pd.Timedelta(days=1)."
        )
    if variable.levels is not None:
        has_order = resolved[name][1].get("levels") is not None
        variable, y = _ordered(spec.kind, variable, y, has_order, rows)
    if spec.kind == "ordinal":
        if len(values := np.unique(y)) > MOST_CATEGORIES:
            raise DataError(
                f"The response {name} has {len(values):,} different values; the limit for an "
                f"ordinal one is {MOST_CATEGORIES}. Group them, or use a Gaussian family with any "
                "limits=."
            )
        spec = replace(spec, values=tuple(values.astype(float).tolist()))
    if spec.kind in TRANSFORMS:
        if (size := len(np.unique(y))) < FEWEST_VALUES:
            raise DataError(
                f"The response {name} has {count(size, 'different value')}, too few to estimate a "
                "transform. Leave transform= out, and use family='binomial' or 'ordinal'."
            )
        spec = transformed_spec(spec.kind, spec.limits, y)
    return spec, variable, y.astype(float, copy=False)


def rounding_of(y: np.ndarray) -> float:
    """Return the step that a response is rounded to, such as 1 for a score, or 0 if none shows."""
    values = np.unique(y)
    steps = (values - values[0]) / np.diff(values).min()
    if steps[-1] > _MOST_STEPS:
        return 0.0
    steps *= np.rint(steps[-1]) / steps[-1]
    return float(np.ptp(values) / steps[-1]) * np.allclose(steps, np.rint(steps), 0, 0.02)


def transformed_spec(kind: str, limits: tuple[float, float], y: np.ndarray) -> ResponseSpec:
    """Return how to read a response under a transform, which its limits bound.

    A rounded value stands for all that round to it, so a score may reach its limits. The scale then
    ends one step further out.
    """
    step, remedy = rounding_of(y), "Correct them, or refit with wider limits=."
    is_reached = (np.abs([y.min(), y.max()] - np.array(limits)) < 0.75 * step) | (step == 1)
    inside = tuple((limits + is_reached * np.array([-step, step])).tolist())
    if kind == "power" and np.isinf(limits).all():
        inside = 0.0, np.inf
        remedy = "Give limits=(lower, None) with a bound below them, or use transform='spline'."
    elif not step:
        remedy = (
            "With a transform, limits= are bounds that only a rounded score may reach. Widen "
            "them; or if those values are censored, leave transform= out."
        )
    return ResponseSpec(kind, limits=limits, inside=inside, remedy=remedy)


def _ordered(
    kind: str, variable: Variable, y: np.ndarray, has_order: bool, rows: Rows
) -> tuple[Variable, np.ndarray]:
    """Put a response's labels in order. Grades that are numbers keep their values."""
    expression, levels = variable.expression, variable.levels or ()
    name, column = expression.code, rows.columns[expression.columns[0]]
    check_answers(levels, name, rows.notes)
    grades = pd.to_numeric(pd.Series([as_text(level) for level in levels]), errors="coerce")
    if kind == "ordinal" and np.isfinite(grades).all():
        if (np.diff(grades) > 0).all():
            return replace(variable, levels=None), grades.to_numpy()[y]
        rows.notes.add(
            f"The categories of {name} ({listing(levels)}) are not in rising order, so its means "
            "are of their positions, from 0. For means of the numbers, sort the categories."
        )
    if len(levels) == 2:
        is_text = not has_order and (column.text or not expression.is_column)
        order = no_then_yes(levels, expression, is_text, rows.notes)
        return replace(variable, levels=order), y if order == levels else 1 - y
    if kind == "binary" and len(levels) > 2:
        raise DataError(
            f"The response {name} has {len(levels)} levels ({listing(levels)}), but a binomial one "
            "has two. Merge some, or use family='ordinal'."
        )
    has_order |= not expression.is_column or (column.categorical and column.values.ordered)
    if len(levels) > 2 and not has_order:
        raise DataError(
            f"The levels of {name} ({listing(levels)}) have no order. Give them one with "
            "pd.Categorical(column, levels, ordered=True)."
        )
    return variable, y


def _suggest_family(y: np.ndarray, name: str, notes: Notes) -> None:
    """Warn if a response that is fitted as Gaussian is plainly binary, a count, or censored."""
    lowest, highest = y.min(), y.max()

    def holds(rule: Callable[[np.ndarray], np.ndarray]) -> bool:
        return all(bool(rule(part).all()) for part in (y[:100], y))

    if holds(lambda part: (part == lowest) | (part == highest)):
        kind, remedy = "is binary", "family='binomial'"
    elif 0 <= lowest <= _SMALL_COUNT and holds(lambda part: part == np.rint(part)):
        kind, remedy = "looks like a count", "family='poisson' or 'negbin', or for grades 'ordinal'"
        if np.median(y) > lowest + _HIGH * (highest - lowest):
            if (y == highest).mean() < _AT_TOP:
                return
            kind = "looks like a score that piles up near its maximum"
            remedy = f"transform='spline' or limits=(None, {highest:g}), or family='ordinal'"
    elif limits := heaped_limits(y):
        ends = tuple(None if np.isinf(end) else end for end in limits)
        kind, remedy = (
            f"has {count(int(np.isin(y, limits).sum()), 'row')} at a floor or a ceiling",
            f"limits={ends}",
        )
    else:
        return
    notes.add(
        f"The response {name} {kind}, but the model is Gaussian: subgroups may reflect only the "
        f"shape of its distribution. Consider {remedy}."
    )
