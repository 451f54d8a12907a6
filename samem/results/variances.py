"""The variance components under the caller's names."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from samem.inference.components import Component, components
from samem.inference.covariance import uncertainty
from samem.inference.spread import shape_of
from samem.mixture.structure import Parameters, Structure
from samem.results.fitted import FittedModel

_AT_ZERO = 1e-4  # of the noise, per row: a variance this small has no standard error to speak of
_VISIBLE_SHARE = 5e-4  # a smaller axis would print as 0.0%


def variances(fitted: FittedModel) -> pd.DataFrame:
    """Tabulate each subgroup's variance components, with their standard errors."""
    return _with_errors(fitted, fitted.estimate.fit.structure)


def _with_errors(fitted: FittedModel, structure: Structure | None) -> pd.DataFrame:
    estimate, errors = fitted.estimate, fitted.uncertainty
    columns, fit = estimate.columns, estimate.fit
    if len(errors.engine) < len(fit.parameters.flat) and fitted.dataset is not None:
        errors = uncertainty(fitted.held_cohort, estimate)  # format 1 did not keep these

    def values(parameters: Parameters) -> np.ndarray:
        return np.array([part.value for part in components(columns, structure, parameters)])

    found = list(components(columns, structure, fit.parameters))
    se = errors.of(values, fit.parameters)
    noise = fit.parameters.variance.scale * columns.unit**2 * (columns.random_map**2).sum(axis=1)
    is_zero = [p.kind == "variance" and p.value < _AT_ZERO * noise[p.of[0]] for p in found]
    return _labelled(fitted, found).assign(se=np.where(is_zero | (se == 0), np.nan, se))


def overall_variances(fitted: FittedModel) -> pd.DataFrame:
    """Restate the components for a reader, averaged over the subgroups and with their ``sd``.

    A covariance becomes a row of kind "corr". A random curve becomes rows of kind "axis", each with
    its ``share``; with several responses it is left out.
    """
    columns, table = fitted.estimate.columns, _with_errors(fitted, None)
    table["sd"] = np.sqrt(table["estimate"].where(table["kind"].isin(["variance", "error"])))
    effects, names, pairs = table[table["kind"] == "variance"], fitted.names.effects, []
    rows: list[dict[str, str | float]] = []
    for members, _ in columns.effect_blocks:
        if effects["is_curve"].iloc[members].any():
            if len(fitted.names.responses) == 1:
                rows += _curve_axes(fitted, members)
                continue
            members = np.setdiff1d(members, _beside_curves(fitted))
        rows += effects.iloc[members].to_dict("records")
        for row in table[table["kind"] == "covariance"].itertuples():
            if set(row.of) <= set(members):
                name = ", ".join(names[j] for j in row.of)
                value = row.estimate / (effects["sd"].iloc[list(row.of)].prod() or np.nan)
                pairs.append({"kind": "corr", "component": name, "estimate": value})
    rows += table[table["kind"] == "error"].to_dict("records") + pairs
    rows += table[~table["kind"].isin(["variance", "covariance", "error"])].to_dict("records")
    return pd.DataFrame(rows, columns=["kind", "component", "estimate", "se", "sd", "share"])


def correlation_name(fitted: FittedModel) -> str:
    """Name the errors' correlation as it was fitted."""
    errors = fitted.family.errors
    return errors.name if errors.is_serial else fitted.settings.cov_struct


def _labelled(fitted: FittedModel, found: list[Component]) -> pd.DataFrame:
    """Name the components. ``is_curve`` marks the variance of a spline's coefficient."""
    names, curves, rows = fitted.names.effects, _curve_columns(fitted), []
    for partition, g, kind, of, value in found:
        if kind == "variance":
            name = names[of[0]]
        elif kind == "covariance":
            name = f"cov({names[of[0]]}, {names[of[1]]})"
        else:
            name = "".join(f"{fitted.names.responses[k]}: " for k in of) + kind
        term = None if partition is None else fitted.names.partitions[partition]
        label = None if partition is None else fitted.labels[partition][g]
        rows.append((term, label, name, value, kind, of, kind == "variance" and curves[of[0]]))
    headers = ["term", "subgroup", "component", "estimate", "kind", "of", "is_curve"]
    table = pd.DataFrame(rows, columns=headers, dtype=object)
    return table.astype({"estimate": float, "is_curve": bool})


def _effects(fitted: FittedModel) -> Iterator[tuple[int, bool]]:
    """Yield each random effect's response, and whether it is a spline's coefficient."""
    for k, part in enumerate(fitted.blueprint.parts):
        yield from [(k, False)] * len(part.random.names) + [(k, True)] * len(part.curves.names)
    yield from [(0, False)] * len(fitted.estimate.columns.added)


def _curve_columns(fitted: FittedModel) -> list[bool]:
    return [is_curve for _, is_curve in _effects(fitted)]


def _beside_curves(fitted: FittedModel) -> list[int]:
    """Return the random effects, other than intercepts, of the responses with a random curve."""
    effects, names = list(_effects(fitted)), fitted.names.effects
    intercepts = [f"{response}: Intercept" for response in fitted.names.responses]
    return [
        j for j, (k, _) in enumerate(effects) if (k, True) in effects and names[j] != intercepts[k]
    ]


def _curve_axes(fitted: FittedModel, members: np.ndarray) -> Iterator[dict[str, str | float]]:
    """Yield the principal axes of a block of random effects, which are orthonormal."""
    columns, variance = fitted.estimate.columns, fitted.estimate.fit.parameters.variance
    vectors, lengths, _ = np.linalg.svd(variance.root[members], full_matrices=False)
    spreads = lengths**2 * variance.scale * columns.unit**2
    names, is_curve = fitted.names.effects, _curve_columns(fitted)
    written = fitted.blueprint.curves
    basis, kept, shapes = written.terms[0].basis, written.kept[0], [""] * len(spreads)
    is_whole = names[members[0]] == "Intercept" and len(members) == 1 + len(kept)
    if is_whole and len(written.terms) == 1 and not written.terms[0].by:
        along = basis(np.linspace(basis.lower, basis.upper, 50))[:, kept]
        along = np.insert(along, 0, 1.0, axis=1) @ columns.random_map[np.ix_(members, members)]
        shapes = [f", {shape_of(column)}" for column in (along @ vectors).T]
    listed = [names[j].rpartition(".")[0] if is_curve[j] else names[j] for j in members]
    curves = ", ".join(name for name in dict.fromkeys(listed) if name != "Intercept")
    for k, (shape, value) in enumerate(zip(shapes, spreads, strict=True), 1):
        name, share = f"{curves}: axis {k}{shape}", value / max(spreads.sum(), 1e-300)
        if k == 1 or share > _VISIBLE_SHARE:
            yield {
                "kind": "axis",
                "component": name,
                "estimate": value,
                "sd": value**0.5,
                "share": share,
            }
