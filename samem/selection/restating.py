"""Restate a model that a search has added to as the one that a caller would write for it.

The search adds random effects and serial errors to the engine's columns alone. Restating moves
them into the formula, the design and the options, and changes no estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.design.random import RandomCurves
from samem.design.response import transformed_spec
from samem.design.stacking import with_parts
from samem.design.terms import SmoothTerm
from samem.estimation.settings import Settings
from samem.families.columns import Columns
from samem.families.effects import TIME, Covariate, Effect, RandomCurve
from samem.families.transform import NO_LIMITS
from samem.formula.coding import Coding
from samem.formula.expressions import Expression
from samem.formula.parser import parse, smooth_call
from samem.formula.variables import Variable
from samem.formula.writing import as_term, as_variable, bar_text, formula_text, smooth_text
from samem.frames.scales import Scale
from samem.mixture.structure import Structure

_INTERCEPT = Coding(("Intercept",), {}, ((),))


class Addition(NamedTuple):
    """One thing that the recommended model adds to the model as it was written.

    ``kind`` is a random "level", "slope", "curve" or "effect"; "serial", "nugget" or "tails" of the
    errors; "variances" by subgroup; a "transform"; an event's "association"; or a family's name.
    ``on`` is the covariate, the partition or the association, and ``response`` one of several.
    """

    kind: str
    on: str = ""
    response: str = ""


@dataclass(frozen=True)
class Restated:
    """A model as it would be written; ``order`` holds each random effect's former position."""

    blueprint: Blueprint
    dataset: Dataset | None
    settings: Settings
    columns: Columns
    additions: tuple[Addition, ...]
    order: list[int]

    @property
    def fields(self) -> dict[str, Any]:
        """Its parts that a fitted model holds, by name."""
        return {k: getattr(self, k) for k in ("blueprint", "dataset", "settings", "additions")}


class _Piece(NamedTuple):
    """An added random effect: coded columns or a curve, and where its columns lay."""

    addition: Addition
    text: str
    variables: dict[str, Variable]
    places: list[int]
    coding: Coding | None = None
    curve: tuple[SmoothTerm, tuple[int, ...]] | None = None


def restate(
    blueprint: Blueprint,
    dataset: Dataset | None,
    written: Settings,
    columns: Columns,
    structure: Structure,
) -> Restated:
    """Return the model that has these columns and this structure, and what it adds."""
    settings, additions = _restated_settings(written, columns, structure)
    pieces: list[list[_Piece]] = [[] for _ in blueprint.parts]
    width = len(blueprint.random_names)
    for effect in columns.added:
        is_of_term = effect.covariate.is_of_term
        response = blueprint.smooths[effect.covariate.position].response if is_of_term else 0
        pieces[response].append(piece := _piece(blueprint, effect, width))
        width += len(piece.places)
    additions += [piece.addition for of_part in pieces for piece in of_part]

    variances = {
        blueprint.partition_of.index(partition): kind
        for partition, kind in structure.variances.items()
        if all(blueprint.smooths[j].variances == "shared" for j in columns.terms_of(partition))
    }
    names = [blueprint.partition_names[blueprint.partition_of[j]] for j in variances]
    additions += [Addition("variances", name) for name in names]

    parts, order, first_effect, first_term = [], [], 0, 0
    # A random intercept that stood for an exchangeable correlation must now be written.
    writes_level = written.cov_struct == "exchangeable" != settings.cov_struct
    for part, added in zip(blueprint.parts, pieces, strict=True):
        kinds = [variances.get(first_term + j) for j in range(len(part.smooths))]
        parts.append(_extended(part, added, kinds, columns.ranks, writes_level))
        places = list(range(first_effect, first_effect + len(part.random_names)))
        order += places[: len(part.random.names)] + [k for p in added if p.coding for k in p.places]
        order += places[len(part.random.names) :] + [k for p in added if p.curve for k in p.places]
        first_effect, first_term = first_effect + len(places), first_term + len(part.smooths)
    restated = with_parts(blueprint, parts)
    if dataset and (transform := columns.family.transform):
        spec = transformed_spec(transform.kind, transform.limits, dataset.design.endog)
        restated = replace(restated, spec=spec)

    if columns.added:
        if dataset is not None:
            effects = columns.raw_effects(dataset.design, slice(None))[:, order]
            dataset = replace(dataset, design=replace(dataset.design, random=effects))
        columns = replace(columns, added=(), random_map=columns.random_map[order])
    if (errors := columns.family.errors).is_serial and errors.name != written.cov_struct:
        if errors.time_variable != TIME:
            term = blueprint.smooths[errors.time_variable.position]
            time = blueprint.columns_of(term.covariate)[0]
            restated = replace(restated, time=time, time_scale=term.scale)
            dataset = dataset and dataset.in_time_order(errors.time_variable.values(dataset.design))
            columns = replace(
                columns, family=replace(columns.family, errors=replace(errors, time_variable=TIME))
            )
        restated = replace(restated, distinct_times=not errors.has_nugget)
        additions.insert(0, Addition("serial", str(restated.time)))
    return Restated(restated, dataset, settings, columns, tuple(additions), order)


def _restated_settings(
    written: Settings, columns: Columns, structure: Structure
) -> tuple[Settings, list[Addition]]:
    family, errors = columns.family, columns.family.errors
    bounds = family.transform.limits if family.transform else NO_LIMITS
    settings = replace(
        written,
        cov_struct=errors.name if errors.is_serial else written.cov_struct,
        nugget=errors.has_nugget,
        tails="t" if structure.heavy_tails else "normal",
        family=family.name,
        limits=bounds if np.isfinite(bounds).any() else family.censored_at,
        transform=family.transform.kind if family.transform else None,
    )
    changes = {
        settings.family: "family",
        "transform": "transform",
        "nugget": "nugget",
        "tails": "tails",
    }
    return settings, [
        Addition(kind)
        for kind, name in changes.items()
        if getattr(settings, name) != getattr(written, name)
    ]


def _piece(blueprint: Blueprint, effect: Effect, start: int) -> _Piece:
    places = list(range(start, start + len(getattr(effect, "kept", [0]))))
    if effect.covariate.source == "level":
        return _Piece(Addition("level"), "", {}, places, _INTERCEPT)
    term, response = None, ""
    if effect.covariate.source == "product":
        term = blueprint.smooths[effect.covariate.position]
        response = blueprint.parts[term.response].response if term.is_stacked else ""
    if isinstance(effect, RandomCurve) and term is not None and effect.basis.df == 1:
        if term.coding is None:
            return _Piece(Addition("level", "", response), "", {}, places, _INTERCEPT)
        left_out = [k for k in range(len(term.coding.names)) if k not in effect.kept]
        text = as_term(term.by) if term.kind == "by" else term.by
        addition = Addition("effect", term.by, response)
        return _Piece(addition, text, {}, places, term.coding.without(left_out))

    code, variable = _variable(blueprint, effect.covariate)
    if not isinstance(effect, RandomCurve):
        coding = Coding((as_term(code),), {}, (((code, None),),))
        return _Piece(Addition("slope", code), as_term(code), {code: variable}, places, coding)
    curve = SmoothTerm(f"s({code})", code, effect.basis, scale=variable.scale)
    text = f"s({code}, df={effect.basis.df})"
    addition = Addition("slope" if effect.basis.df == 2 else "curve", code, response)
    if term is not None and term.coding:
        name = f"{curve.name}:{term.by}"
        curve = replace(curve, name=name, kind="by", by=term.by, coding=term.coding)
        departures = f"s({code}, by={term.by}, df={effect.basis.df})"
        text = f"{text} + {departures}" if term.is_split else departures
        addition = Addition("effect", term.by, response)
    return _Piece(addition, text, {code: variable}, places, curve=(curve, effect.kept))


def _variable(blueprint: Blueprint, covariate: Covariate) -> tuple[str, Variable]:
    """Return a covariate's code, and the variable that computes it."""
    if covariate.is_of_term:
        term = blueprint.smooths[covariate.position]
        code = term.by if covariate.source == "across" else term.covariate
        return code, blueprint.quantities[code]
    if covariate.source == "linear":
        spans = blueprint.linear_terms.items()
        code = next(code for code, span in spans if span.start == covariate.position)
        return code, blueprint.variables[code]
    column, scale = str(blueprint.time), blueprint.time_scale or Scale()
    expression = replace(Expression.of_column(column), code=as_variable(column))
    return expression.code, Variable(expression, (column,) * (scale.kind == "numbers"), scale=scale)


def _extended(
    part: Blueprint,
    added: list[_Piece],
    variances: list[str | None],
    ranks: dict[int, int],
    writes_level: bool,
) -> Blueprint:
    """Return one response's model with further random effects, and its terms' variances."""
    parsed, subject = parse(part.formula), ":".join(map(as_variable, part.subject_columns))
    bars = [bar_text(bar) for bar in parsed.random]
    if added:
        effects = [":".join(term) for bar in parsed.random for term in bar.terms if term]
        effects += [piece.text for piece in added if piece.coding and piece.text]
        curves = [smooth_text(smooth_call(code)) for bar in parsed.random for code in bar.curves]
        curves += [piece.text for piece in added if piece.curve]
        if ranks:
            curves[-1] = f"{curves[-1][:-1]}, rank={ranks[0]})"
        bars = [f"({' + '.join(['1'] * (not curves) + effects + curves)}|{subject})"]
        part = _with_effects(part, added, ranks)
    elif writes_level and not any(() in bar.terms for bar in parsed.random):
        bars.append(f"(1|{subject})")
    elif not any(variances):
        return part
    calls = [
        smooth_text(call, **({"variances": kind} if kind else {}))
        for call, kind in zip(parsed.smooths, variances, strict=True)
    ]
    smooths = tuple(
        replace(term, variances=kind or term.variances)
        for term, kind in zip(part.smooths, variances, strict=True)
    )
    return replace(part, formula=formula_text(parsed, calls, bars), smooths=smooths)


def _with_effects(part: Blueprint, added: list[_Piece], ranks: dict[int, int]) -> Blueprint:
    random = Coding.beside([part.random, *(piece.coding for piece in added if piece.coding)])
    curves = [*zip(part.curves.terms, part.curves.kept, strict=True)]
    curves += [piece.curve for piece in added if piece.curve]
    coded = {code: v for piece in added if piece.coding for code, v in piece.variables.items()}
    curved = {code: v for piece in added if piece.curve for code, v in piece.variables.items()}
    part = replace(
        part,
        random=random,
        curves=RandomCurves(tuple(t for t, _ in curves), tuple(k for _, k in curves), ranks),
        variables=coded | part.variables,
        quantities=curved | part.quantities,
    )
    return replace(part, random_blocks=np.zeros(len(part.random_names), dtype=int))
