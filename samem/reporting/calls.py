"""Code that repeats a fit, or that fits its model directly."""

from __future__ import annotations

from typing import Any

import numpy as np

from samem.fitted.outcome import Outcome
from samem.formula.parser import Formula, parse, smooth_call
from samem.formula.writing import as_term, as_variable, bar_text, formula_text, smooth_text
from samem.likelihoods.effects import Covariate, Effect, RandomCurve
from samem.likelihoods.gaussian.errors import errors_of
from samem.reporting.markup import WIDTH, width

_INDENT = "    "


def repeating_call(outcome: Outcome) -> str:
    """Write code that repeats the fit, given the frame as ``data``."""
    blueprint, settings = outcome.blueprint, outcome.settings
    sizes = zip(outcome.partition_names, settings.allowed, settings.fixed_labels, strict=True)
    fit = {
        "method": settings.method,
        "n_subgroups": {name: m[0] for name, m, given in sizes if len(m) == 1 and not given}
        or None,
        "max_subgroups": settings.max_subgroups,
        "criterion": settings.criterion,
        "min_size": settings.min_size,
        "n_starts": settings.n_starts,
        "seed": settings.seed,
    }
    return "res = " + _code(
        outcome, [p.formula for p in blueprint.parts], _model_options(outcome), fit
    )


def direct_call(outcome: Outcome) -> str:
    """Write code that fits a strict fit's model with no search."""
    estimate, model = outcome.estimate, _model_options(outcome)
    errors = errors_of(estimate.columns)
    if errors.is_serial:
        model |= {"time": outcome.covariate_name(errors.clock), "cov_struct": errors.name}
        if errors.clock.source == "smooth":
            model["time"] = outcome.blueprint.columns_of(model["time"])[0]
    model |= {
        "nugget": errors.has_nugget or None,
        "tails": "t" if estimate.fit.structure.heavy_tails else None,
    }
    if outcome.response is not None and outcome.response.name in ("negbin", "zip"):
        model["family"] = outcome.response.name
    sizes = zip(
        outcome.partition_names, estimate.fit.sizes, outcome.settings.fixed_labels, strict=True
    )
    fit = {"n_subgroups": {name: size for name, size, given in sizes if not given} or None}
    return _code(outcome, direct_formulas(outcome), model, fit)


def direct_formulas(outcome: Outcome) -> list[str]:
    """Return the formulas with the random effects and the variances that were added to them."""
    blueprint, columns = outcome.blueprint, outcome.estimate.columns
    variances = dict(outcome.estimate.fit.structure.variances)
    for term, partition in zip(blueprint.smooths, blueprint.partition_of, strict=True):
        if term.variances != "shared":
            variances.pop(partition, None)
    # A random intercept that stood for an exchangeable correlation must now be written.
    is_implied = errors_of(columns).is_serial and outcome.settings.cov_struct == "exchangeable"
    if not (columns.added or variances or is_implied):
        return [part.formula for part in blueprint.parts]
    formulas = []
    for k, part in enumerate(blueprint.parts):
        terms = [j for j, term in enumerate(blueprint.smooths) if (term.response or 0) == k]
        parsed, smooths = parse(part.formula), []
        for call, j in zip(parsed.smooths, terms, strict=True):
            kind = variances.pop(blueprint.partition_of[j], None)
            smooths.append(smooth_text(call, **({"variances": kind} if kind else {})))
        bars = [bar_text(bar) for bar in parsed.random]
        added = [e for e in columns.added if not columns.strata or e.covariate.position in terms]
        if added:
            bars = [_random_term(outcome, parsed, added)]
        elif is_implied and not any(() in bar.terms for bar in parsed.random):
            bars.append(f"(1|{_subject(outcome)})")
        formulas.append(formula_text(parsed, smooths, bars))
    return formulas


def _random_term(outcome: Outcome, parsed: Formula, added: list[Effect]) -> str:
    """Write a formula's random effects and some further ones as one term."""
    effects = [":".join(term) for bar in parsed.random for term in bar.terms if term]
    curves = [smooth_text(smooth_call(code)) for bar in parsed.random for code in bar.curves]
    for effect in added:
        name, partner, kind = _covariate(outcome, effect.covariate), "", ""
        if effect.covariate.source == "product":
            term = outcome.blueprint.smooths[effect.covariate.position]
            partner, kind = term.partner, term.kind
        if not isinstance(effect, RandomCurve):
            effects += [as_term(name)] * bool(effect.power)
        elif effect.basis.df > 1:
            curves.append(f"s({name}{f', by={partner}' * bool(partner)}, df={effect.basis.df})")
        elif partner:
            effects.append(as_term(partner) if kind == "by" else partner)
    if ranks := outcome.estimate.columns.ranks:
        curves[-1] = f"{curves[-1][:-1]}, rank={ranks[0]})"
    terms = [*([] if curves else ["1"]), *effects, *curves]
    return f"({' + '.join(terms)}|{_subject(outcome)})"


def _subject(outcome: Outcome) -> str:
    return ":".join(map(as_variable, outcome.blueprint.subject_columns))


def _covariate(outcome: Outcome, covariate: Covariate) -> str:
    """Write a covariate as code: its name may be a bare column's, or that of a level's column."""
    if covariate.source == "linear":
        terms = outcome.blueprint.linear_terms
        return next(code for code, span in terms.items() if span.start == covariate.position)
    name = outcome.covariate_name(covariate)
    return name if covariate.is_of_term else as_variable(name)


def _model_options(outcome: Outcome) -> dict[str, Any]:
    blueprint, settings = outcome.blueprint, outcome.settings
    predictors = zip(outcome.partition_names, blueprint.membership_formulas, strict=True)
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
        "family": _family(settings.family, settings.link),
        **{role: column.get(role) for role in ("offset", "exposure")},
        "limits": settings.limits
        and tuple(
            column.get(end, x if np.isfinite(x) else None)
            for end, x in zip(("lower", "upper"), settings.limits, strict=True)
        ),
        "event": blueprint.event and blueprint.event.formula,
        "hazard": "weibull" if blueprint.event and blueprint.event.hazard == "weibull" else None,
        "membership": {name: formula for name, formula in predictors if formula} or None,
        "weights": blueprint.weights,
    }


class _Source(str):
    """Code, which is written without quotes."""

    __repr__ = str.__str__


def _family(name: str, link: str) -> str | None:
    if kind := {"probit": "Probit", "cloglog": "CLogLog"}.get(link):
        return _Source(f"sm.families.Binomial(sm.families.links.{kind}())")
    return None if name in ("gaussian", "censored") else name


def _code(outcome: Outcome, formulas: list[str], model: dict[str, Any], fit: dict[str, Any]) -> str:
    written = [line for formula in formulas for line in _literal(formula)]
    if len(formulas) > 1:
        written = [f"{_INDENT}[", *(" " + line for line in written), f"{_INDENT}],"]
    # Terms that a selection left out still had a say in which rows were complete.
    unused = [c for c in outcome.tally.missing_by_column if c not in outcome.blueprint.columns]
    data = f"data.dropna(subset={unused!r})" if outcome.selected and unused else "data"
    supplied = outcome.blueprint.supplied
    for role in ("groups", "time"):
        # A random term that was added can name these only as columns.
        name = model[role] or outcome.blueprint.subject_columns[0] * (role == "groups")
        if name in supplied and formulas != [part.formula for part in outcome.blueprint.parts]:
            data, model = f"{data}.assign(**{{{name!r}: {role}}})", model | {role: name}
            supplied = tuple(other for other in supplied if other != name)
    model = {role: _as_given(role, value, supplied) for role, value in model.items()}
    lines = ["samem.from_formula(", *written, f"{_INDENT}{data},", *_arguments(model)]
    if outcome.tally.rows_excluded:
        lines.append(f"{_INDENT}subset=subset,  # the rows that were selected")
    lines += [").fit(", *_arguments(fit)]
    if any(outcome.settings.fixed_labels):
        lines.append(f"{_INDENT}memberships=memberships,  # the partitions that were given")
    return "\n".join([*lines, ")"])


def _as_given(role: str, value: Any, supplied: tuple[str, ...]) -> Any:
    """Write an option that was given as values as a variable, since the frame lacks its column."""
    if role == "limits" and value:
        ends = zip(("lower", "upper"), value, strict=True)
        return tuple(_as_given(end, limit, supplied) for end, limit in ends)
    is_column = role in ("groups", "time", "offset", "exposure", "weights", "lower", "upper")
    return _Source(role) if is_column and value in supplied else value


def _literal(text: str) -> list[str]:
    """Write a string as lines that fit the page, and that Python joins again."""
    lines = [""]
    for word in text.replace(" + ", " \0+ ").split("\0"):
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
