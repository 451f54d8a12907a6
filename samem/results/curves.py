"""A term's curves, surfaces or varying coefficients, as a frame."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from samem.design.terms import SmoothTerm
from samem.exceptions import DataError, ExtrapolationWarning, OptionError
from samem.inference.curves import GRID, band
from samem.inference.estimate import CELLS, Estimate
from samem.inference.extrapolation import continuation
from samem.results.fitted import FittedModel
from samem.support.messages import warn


def curves(
    fitted: FittedModel,
    term: int,
    at: ArrayLike | None = None,
    alpha: float = 0.05,
    simultaneous: bool = False,
    size: int | None = None,
) -> pd.DataFrame:
    """Tabulate a term's curves: the chosen ones with bands, or another candidate's without."""
    estimate, smooth = fitted.estimate, fitted.blueprint.smooths[term]
    given = None if at is None else _given(smooth, at)
    labels, width, pieces = fitted.names.labels_of(term), smooth.expansion.width, []
    if size is not None and size != len(labels):
        return _candidate(fitted, term, given, size)
    if given is not None:
        warn_past_follow_up(fitted, term, given[:, 0] if smooth.across else given, "at=")
    for g, ends in enumerate(estimate.ranges[term]):
        points = _default(fitted, term, g, ends) if given is None else given
        basis, drift = basis_of(estimate, term, g, points[:, 0] if smooth.across else points)
        where, rows = _layout(smooth, points, basis)
        span = estimate.span(term).start + g * width + np.arange(width)
        # Going on straight adds an error of its own, like a coefficient of 0 with variance 1.
        rows = np.column_stack([rows, _layout(smooth, points, drift)[1] @ estimate.params[span]])
        values = np.append(estimate.params[span], 0.0)
        covariance = block_diag(fitted.cov_params[np.ix_(span, span)], 1.0)
        figures = band(rows, values, covariance, alpha, simultaneous, fitted.error_df)
        pieces.append(pd.DataFrame({"subgroup": labels[[g] * len(rows)], **where, **figures}))
    return pd.concat(pieces, ignore_index=True)


def _candidate(fitted: FittedModel, term: int, given: np.ndarray | None, size: int) -> pd.DataFrame:
    """Tabulate the curves of another row of the path, largest subgroup first."""
    smooth, partition = fitted.blueprint.smooths[term], fitted.blueprint.partition_of[term]
    if size not in (path := fitted.paths[partition]):
        raise OptionError(
            f"{smooth.name} has no candidate with n_subgroups={size!r}: its path holds "
            f"{list(path)}. Fit that number with fit(n_subgroups=...)."
        )
    fit, pieces = path[size], []
    ranges = np.tile([smooth.basis.lower, smooth.basis.upper], (size, 1))
    if fit.ranges:  # an older file without its data has none
        ranges = fit.ranges[term][np.argsort(-fit.counts[partition], kind="stable")]
    for g, values in enumerate(fitted.estimate.candidate_curves(fit, term)):
        points = _default(fitted, term, None, ranges[g]) if given is None else given
        x = points[:, 0] if smooth.across else points
        where, rows = _layout(smooth, points, smooth.basis(x))
        pieces.append(pd.DataFrame({"subgroup": g + 1, **where, "fit": rows @ values}))
    return pd.concat(pieces, ignore_index=True).assign(se=np.nan, lower=np.nan, upper=np.nan)


def by_term(
    fitted: FittedModel, term: str | None, table_of: Callable[[int], pd.DataFrame]
) -> pd.DataFrame:
    """Tabulate a term, or for a partition its first term and that term in other responses."""
    position, smooths = fitted.names.term(term), fitted.blueprint.smooths
    first, members = smooths[position], [t for t in smooths if t.partition == term]
    if term is None or first.partition != term or len(members) == 1:
        return table_of(position)
    alike = [
        table_of(j).assign(term=t.name)
        for j, t in enumerate(smooths)
        if t.partition == term and (t.covariate, t.by) == (first.covariate, first.by)
    ]
    table = pd.concat(alike, ignore_index=True)
    if "quantity" in alike[0].attrs:
        table.attrs["quantity"] = "; ".join(t.attrs["quantity"] for t in alike)
    return table


def basis_of(estimate: Estimate, term: int, subgroup: int, x: np.ndarray) -> np.ndarray:
    """Return a subgroup's basis, which is straight past its follow-up, and the error in that."""
    found, basis = continuation(estimate, term, subgroup, x), estimate.columns.blocks[term].basis
    both = np.array([basis(x), np.zeros((len(x), basis.df))])
    both[:, found.beyond] += [found.shift, found.error]
    return both


def warn_past_follow_up(fitted: FittedModel, term: int, x: np.ndarray, option: str) -> None:
    """Name the subgroups whose members were not seen as far out as some of x."""
    smooth, estimate = fitted.blueprint.smooths[term], fitted.estimate
    short = []
    for g, label in enumerate(fitted.names.labels_of(term)):
        if continuation(estimate, term, g, x).is_thin.any():
            ends = smooth.from_numbers(estimate.ranges[term][g])
            span = " to ".join(f"{e:.4g}" if isinstance(e, float) else str(e) for e in ends)
            short.append(f"{label} (seen from {span})")
    if short:
        warn(
            f"On {smooth.name}, {option} goes past the follow-up of subgroup "
            f"{' and of subgroup '.join(short)}. Curves continue as straight lines there, so treat "
            "those values with care.",
            ExtrapolationWarning,
        )


def _default(fitted: FittedModel, term: int, subgroup: int | None, seen: np.ndarray) -> np.ndarray:
    """Return (N,) points over ``seen``, or (N, 2) where a subgroup, or anyone, is on a surface."""
    estimate, smooth = fitted.estimate, fitted.blueprint.smooths[term]
    basis, cover = smooth.basis, estimate.covers[term]
    if smooth.across and cover is not None:
        cells = np.argwhere(cover.any(axis=0) if subgroup is None else cover[subgroup])
        lower, upper = np.transpose([(b.lower, b.upper) for b in (basis, smooth.across)])
        return lower + cells / (CELLS - 1) * (upper - lower)
    return np.linspace(seen[0], seen[1], GRID)


def _layout(
    smooth: SmoothTerm, points: np.ndarray, basis: np.ndarray
) -> tuple[dict[str, ArrayLike], np.ndarray]:
    """Return the frame's columns that say where each value is, and the rows that give it."""
    names = smooth.by_names
    if smooth.kind == "varying":
        return {"x": names}, basis[0] * np.eye(len(names))
    if smooth.across:
        x, z = smooth.from_numbers(points[:, 0]), smooth.across_scale.from_numbers(points[:, 1])
        return {"x": x, "z": z}, smooth.expansion.spread(basis, points[:, 1:])
    rows = np.kron(np.eye(smooth.expansion.n_factors), basis)
    where = {"x": smooth.from_numbers(np.tile(points, smooth.expansion.n_factors))}
    return ({"level": np.repeat(names, len(points))} if len(names) > 1 else {}) | where, rows


def _given(smooth: SmoothTerm, at: Any) -> np.ndarray:
    if smooth.kind == "varying":
        raise OptionError(f"{smooth.name} has coefficients and no curve. Leave at= out.")
    if not smooth.across:
        return points_of(smooth, at)
    try:
        if isinstance(at, Mapping | pd.DataFrame):
            is_named = all(code in at for code in smooth.quantities)
            x, z = (at[key] for key in (smooth.quantities if is_named else ("x", "z")))
        else:
            x, z = zip(*at, strict=True)
        length = max(np.size(x), np.size(z))
        x, z = (pd.Series(values if np.ndim(values) else [values] * length) for values in (x, z))
    except (KeyError, TypeError, ValueError):
        x = z = None
    if x is None or z is None or len(x) != len(z):
        raise OptionError(
            f"For {smooth.name}, at= holds pairs of values, or is a frame with the columns "
            f"{smooth.covariate!r} and {smooth.by!r}."
        )
    return np.column_stack([points_of(smooth, x), points_of(second_margin(smooth), z)])


def second_margin(smooth: SmoothTerm) -> SmoothTerm:
    """Return a surface's second covariate as a term of its own."""
    assert smooth.across is not None
    return SmoothTerm(smooth.name, smooth.by, smooth.across, scale=smooth.across_scale)


def on_grid(smooth: SmoothTerm, table: pd.DataFrame) -> pd.DataFrame:
    """Lay one subgroup's surface out as z by x, in numbers; it is NaN away from the data."""
    grids, cells, heights = [], [], np.full((CELLS, CELLS), np.nan)
    for margin, x in ((second_margin(smooth), table["z"]), (smooth, table["x"])):
        grids.append(np.linspace(margin.basis.lower, margin.basis.upper, CELLS))
        cells.append(np.rint(margin.basis.unit(margin.to_numbers(x)) * (CELLS - 1)).astype(int))
    heights[tuple(cells)] = table["fit"]
    return pd.DataFrame(heights, *grids)


def points_of(smooth: SmoothTerm, at: Any) -> np.ndarray:
    """Return the caller's values of a term's covariate as numbers."""
    x = smooth.to_numbers([at] if np.ndim(at) == 0 else at)
    if not len(x):
        raise OptionError(f"at= is empty. Give values of {smooth.covariate}, or leave it out.")
    if not np.isfinite(x).all():
        raise DataError(f"at= has missing or infinite values. Give values of {smooth.covariate}.")
    warn_past_range(smooth, x, "at=")
    return x


def warn_past_range(smooth: SmoothTerm, x: np.ndarray, option: str) -> bool:
    """Warn if some of x lie outside the range that was fitted, and say whether they do."""
    if is_outside := bool(smooth.basis.is_outside(x).any()):
        warn(
            f"{option} goes beyond the fitted range of {smooth.covariate}. Curves continue as "
            "straight lines there, so treat those values with care.",
            ExtrapolationWarning,
        )
    return is_outside
