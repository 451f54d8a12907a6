"""Code that repeats a fit."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from samem.formula.parser import parse
from samem.reporting.markup import WIDTH, width
from samem.results.fitted import FittedModel

_COLUMN_ROLES = ("groups", "time", "offset", "exposure", "weights", "cluster", "lower", "upper")
_INDENT = "    "


def repeating_call(fitted: FittedModel) -> str:
    """Write code that repeats the fit from the frame ``data``; a strict fit's needs no search."""
    settings, is_strict = fitted.settings, fitted.settings.criterion == "strict"
    allowed = [(size,) for size in fitted.estimate.fit.sizes] if is_strict else settings.allowed
    sizes = zip(fitted.names.partitions, allowed, settings.fixed_labels, strict=True)
    fit: dict[str, Any] = {
        "n_subgroups": {name: m[0] for name, m, given in sizes if len(m) == 1 and not given} or None
    }
    searched = ("method", "max_subgroups", "criterion", "min_size", "n_starts", "path", "seed")
    fit |= {name: getattr(settings, name) for name in searched if not is_strict}
    formulas = [part.formula for part in fitted.blueprint.parts]
    return _code(fitted, formulas, _model_options(fitted), fit)


def grading_call(strict: FittedModel, grades: dict[int, int]) -> str:
    """Write code that fits the recommended model with more subgroups in some partitions."""
    sizes = zip(strict.names.partitions, strict.estimate.fit.sizes, strict=True)
    numbers = {name: grades.get(j, size) for j, (name, size) in enumerate(sizes)}
    given = [name for name, own in zip(numbers, strict.settings.fixed_labels, strict=True) if own]
    labels = _Source(f"res.memberships[{given!r}]") if given else None
    arguments = _arguments({"n_subgroups": numbers, "memberships": labels})
    start = "res.recommended.model.fit("
    line = start + " ".join(map(str.strip, arguments)).removesuffix(",") + ")"
    return line if width(line) <= WIDTH else "\n".join([start, *_packed(arguments), ")"])


def _model_options(fitted: FittedModel) -> dict[str, Any]:
    blueprint, settings = fitted.blueprint, fitted.settings
    predictors = zip(fitted.names.partitions, blueprint.membership_formulas, strict=True)
    subject = blueprint.subject_columns
    column = {role: blueprint.columns_of(code)[0] for role, code in blueprint.spec.codes.items()}
    return {
        "groups": None
        if any(parse(part.formula).random for part in blueprint.parts)
        else subject[0]
        if len(subject) == 1
        else list(subject),
        "time": blueprint.time,
        "cov_struct": None if settings.cov_struct == "independence" else settings.cov_struct,
        "dep_params": settings.fixed_correlation,
        "nugget": settings.nugget or None,
        "tails": None if settings.tails == "normal" else settings.tails,
        "family": fitted.family.argument and _Source(fitted.family.argument),
        **{role: column.get(role) for role in ("offset", "exposure")},
        "limits": settings.limits
        and tuple(
            column.get(end, x if np.isfinite(x) else None)
            for end, x in zip(("lower", "upper"), settings.limits, strict=True)
        ),
        "transform": settings.transform,
        "event": blueprint.event and blueprint.event.formula,
        "hazard": "weibull" if blueprint.event and blueprint.event.hazard == "weibull" else None,
        "membership": {name: formula for name, formula in predictors if formula} or None,
        "weights": blueprint.weights,
        "cluster": blueprint.cluster,
    }


class _Source(str):
    """Code, which is written without quotes."""

    __repr__ = str.__str__


def _code(
    fitted: FittedModel, formulas: list[str], model: dict[str, Any], fit: dict[str, Any]
) -> str:
    written = [line for formula in formulas for line in _literal(formula)]
    if len(formulas) > 1:
        written = [f"{_INDENT}[", *(" " + line for line in written), f"{_INDENT}],"]
    blueprint, supplied = fitted.blueprint, fitted.blueprint.supplied
    # Terms that a selection left out still had a say in which rows were complete.
    used = {*blueprint.mean_columns, *supplied}
    used |= {name for part in blueprint.parts for name in part.columns_of(part.response)}
    unused = [name for name in fitted.tally.missing_by_column if name not in used]
    data = f"data.dropna(subset={unused!r})" if fitted.selected and unused else "data"
    for role in ("groups", "time"):
        # A random term that was added can name these only as columns.
        name = model[role] or blueprint.subject_columns[0] * (role == "groups")
        if name in supplied and fitted.additions:
            data, model = f"{data}.assign(**{{{name!r}: {role}}})", model | {role: name}
            supplied = tuple(other for other in supplied if other != name)
    model = {role: _as_given(role, value, supplied) for role, value in model.items()}
    lines = [f"{_INDENT}{data},", *_arguments(model)]
    if fitted.tally.rows_excluded:
        lines.append(f"{_INDENT}subset=subset,  # the rows that were selected")
    fitting = _arguments(fit)
    if any(fitted.settings.fixed_labels):
        fitting.append(f"{_INDENT}memberships=memberships,  # the partitions that were given")
    return "\n".join(
        ["samem.from_formula(", *written, *_packed(lines), ").fit(", *_packed(fitting), ")"]
    )


def _packed(arguments: list[str]) -> list[str]:
    """Put as many arguments on a line as fit. One with a comment keeps a line to itself."""
    lines: list[str] = []
    for line in arguments:
        both = f"{lines[-1]} {line.strip()}" if lines else "#"
        if "#" not in both and width(both) <= WIDTH and lines[-1].endswith(","):
            lines[-1] = both
        else:
            lines.append(line)
    return lines


def _as_given(role: str, value: Any, supplied: tuple[str, ...]) -> Any:
    """Write an option that was given as values as a variable, since the frame lacks its column."""
    if role == "limits" and value:
        ends = zip(("lower", "upper"), value, strict=True)
        return tuple(_as_given(end, limit, supplied) for end, limit in ends)
    is_column = role in _COLUMN_ROLES
    return _Source(role) if is_column and value in supplied else value


def _literal(text: str) -> list[str]:
    """Write a string as lines that fit the page, and that Python joins again."""
    lines = [""]
    # Lines break before a +, unless it is inside a short term such as (1 + log(x)|id).
    for word in re.findall(r"(?s).(?:\((?:[^()]|\([^()]{0,20}\)){0,40}\)|(?!(?<= )\+ ).)*", text):
        if lines[-1] and width(_INDENT + repr(lines[-1] + word)) >= WIDTH:
            lines.append("")
        lines[-1] += word
    return [_INDENT + repr(line) + "," * (k == len(lines) - 1) for k, line in enumerate(lines)]


def _arguments(given: dict[str, Any]) -> list[str]:
    lines = []
    for name, value in given.items():
        line = f"{_INDENT}{name}={value!r},"
        if width(line) > WIDTH and isinstance(value, dict):
            entries = (f"{_INDENT * 2}{key!r}: {entry!r}," for key, entry in value.items())
            lines += [f"{_INDENT}{name}={{", *entries, f"{_INDENT}}},"]
        elif value is not None:
            parts = value if isinstance(value, tuple) else (value,)
            is_values = any(isinstance(part, _Source) and part.isidentifier() for part in parts)
            lines.append(line + "  # the values that were given" * is_values)
    return lines
