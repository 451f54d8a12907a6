"""Baseline predictors of subgroup: one row per subject."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from samem.design.terms import SmoothTerm, find_term
from samem.exceptions import DataError, OptionError
from samem.formula.coding import Coding
from samem.frames.panel import Panel
from samem.frames.subjects import varies_within


def formulas_by_partition(
    membership: str | Mapping[str, str | None] | None, terms: Sequence[SmoothTerm]
) -> tuple[str | None, ...]:
    """Spread the ``membership`` argument over the partitions that can have subgroups."""
    owners = [term.owner for term in terms]
    single = {term.owner for term in terms if term.subgroups == 1}
    formulas: dict[str, str | None] = dict.fromkeys(owners)
    if isinstance(membership, str):
        formulas = {name: None if name in single else membership for name in owners}
        if not any(formula is not None for formula in formulas.values()):
            raise OptionError(
                "membership needs a smooth term that can have subgroups. Add an s() term without "
                "subgroups=1, or leave membership out."
            )
    elif membership is not None:
        for term, formula in membership.items():
            name = term if term in formulas else owners[find_term(term, terms)]
            if formulas[name] is not None:
                raise OptionError(f"membership names {name} twice. Keep one entry.")
            if formula is not None and name in single:
                raise OptionError(
                    f"membership names {name}, which has subgroups=1 and so nothing to "
                    "predict. Remove the entry or the option."
                )
            formulas[name] = formula
    return tuple(formulas.values())


def per_subject(column: str, group: Sequence[Hashable], pick: str) -> str:
    """Write the statement that gives every row its subject's first, last, min or max value."""
    by = group[0] if len(group) == 1 else list(group)
    return f"data[{column!r}] = data.groupby({by!r})[{column!r}].transform({pick!r})"


def subject_values(
    code: str, values: np.ndarray, panel: Panel, role: str, pick: str = "first"
) -> np.ndarray:
    """Return each subject's value of a variable, which must be constant within subjects."""
    starts = panel.starts
    for column in np.atleast_2d(values.T):
        # Rounding may blur a baseline value computed from others, such as age - time.
        blur = 1e-6 * np.ptp(column) if len(column) else 0.0
        if (varying := varies_within(column, starts, blur)).any():
            name = code if code.isidentifier() else "column"
            raise DataError(
                f"The {role} {code} varies within {panel.describe(varying)}. Use one value per "
                f"subject, such as {per_subject(name, panel.ids.names, pick)}."
            )
    return values[starts[:-1]]


def subject_matrix(
    coding: Coding, values: dict[str, np.ndarray], panel: Panel, role: str = "membership predictor"
) -> np.ndarray:
    """Return (n, r) columns of variables that are constant within each subject."""
    first = {code: subject_values(code, values[code], panel, role) for code in coding.codes}
    return coding.matrix(first, len(panel.ids))


def membership_matrices(
    codings: tuple[Coding | None, ...], values: dict[str, np.ndarray], panel: Panel
) -> tuple[np.ndarray | None, ...]:
    """Compute each partition's predictors of subgroup, once for terms that share them."""
    matrices = {
        coding: subject_matrix(coding, values, panel)
        for coding in dict.fromkeys(codings)
        if coding is not None
    }
    return tuple(None if coding is None else matrices[coding] for coding in codings)
