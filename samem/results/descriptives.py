"""The fitted data described: visit times, variables, observed paths and normal quantiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from samem.design.baselines import time_variables_of
from samem.design.terms import SmoothTerm
from samem.exceptions import OptionError
from samem.frames.scales import Scale
from samem.inference.standardisation import axis_of
from samem.results.curves import curves
from samem.results.fitted import FittedModel
from samem.results.residuals import innovations
from samem.results.trajectories import Paths, trajectories

_FIGURES = ["mean", "std", "min", "median", "max"]
_BINS, _FEWEST_ROWS = 10, 2.5  # of the observed means; one or two rows are no mean
_THIN = 0.05  # of the range: how far a plot goes past where several subjects were seen
_RUG = 500  # marks across a plot


def visit_times(fitted: FittedModel) -> tuple[str, pd.DataFrame] | None:
    """Describe each subject's first, second and later visits; the first covariate may stand in.

    Returns the name of the time, and by visit its ``size``, `_FIGURES` and ``scale``.
    """
    design, blueprint = fitted.data.design, fitted.blueprint
    if design.time is not None:
        name, times, scale = str(blueprint.time), design.time, blueprint.time_scale or Scale()
    elif curved := [j for j, term in enumerate(blueprint.smooths) if term.covariate]:
        first = blueprint.smooths[curved[0]]
        name, times, scale = first.covariate, design.smooth[curved[0]], first.scale
    else:
        return None
    is_first = design.responses == 0
    seen = pd.Series(times[is_first])
    visit = seen.groupby(design.subject_of_row[is_first]).rank("first").astype(int)
    return name, seen.groupby(visit).agg(["size", *_FIGURES]).assign(scale=scale)


def distributions(fitted: FittedModel) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Describe the numeric variables, and count the levels of the others, all but the ids."""
    blueprint, dataset, responses = fitted.blueprint, fitted.data, fitted.data.design.responses
    measured = {
        name: (dataset.design.endog[responses == k], Scale())
        for k, name in enumerate(fitted.names.responses)
    }
    for smooth, x in zip(blueprint.smooths, dataset.design.smooth, strict=True):
        if smooth.covariate:
            measured[smooth.covariate] = x[responses == smooth.response], smooth.scale
    counts, over = {}, dict.fromkeys(measured, "rows")
    owner = dataset.design.subject_of_row[dataset.once_each]
    for name, whole in dataset.frame.iloc[dataset.once_each].items():
        if name in blueprint.subject_columns or name in measured:
            continue
        by_subject = whole.groupby(owner)
        over[name] = "subjects" if by_subject.nunique().max() <= 1 else "rows"
        column = (by_subject.first() if over[name] == "subjects" else whole).dropna()
        if column.dtype.kind in "iufmM":
            scale = Scale.of(column)
            measured[name] = scale.to_numbers(column, name), scale
        else:
            counts[name] = column.value_counts(sort=False).loc[lambda n: n > 0].rename(over[name])
    table = pd.DataFrame([pd.Series(x).agg(_FIGURES) for x, _ in measured.values()], list(measured))
    return table.assign(scale=[s for _, s in measured.values()], over=table.index.map(over)), counts


@dataclass(frozen=True)
class ObservedPaths:
    """A term's fitted paths beside the data, on one scale. Each x is a number.

    Attributes
    ----------
    axis : the term, with the covariate that the paths run along.
    name, is_log : what y is, and whether it was modelled by its logarithm and is positive.
    curves : the fitted paths, as `trajectories` or `curves` gives them.
    visits : ``subgroup`` (its position), ``subject, x, y``, in order of subject and x.
    means : by subgroup, x with the observed and the fitted means, weighted by the posteriors.
    """

    axis: SmoothTerm
    name: str
    is_log: bool
    curves: pd.DataFrame
    visits: pd.DataFrame
    means: list[tuple[np.ndarray, np.ndarray, np.ndarray]]

    def followed(self, subgroup: int, x: np.ndarray) -> np.ndarray:
        """Count the members who were seen at each x or beyond; before the start, that is all."""
        visits = self.visits[self.visits["subgroup"] == subgroup]
        last = visits.groupby("subject")["x"].max().to_numpy()
        return (x[:, None] <= last).sum(axis=1)


def is_time(fitted: FittedModel, term: int) -> bool:
    """Say whether a term runs along the visits' time, so that subjects can drop out along it."""
    blueprint, smooth = fitted.blueprint, fitted.blueprint.smooths[term]
    known = time_variables_of(blueprint, fitted.data.design)
    reads = blueprint.columns_of(smooth.covariate) if smooth.covariate else ()
    return smooth.scale.kind != "numbers" or any(known.get(name) for name in reads)


def well_seen(fitted: FittedModel, term: int) -> tuple[float, float]:
    """Return a term's range, less an end that only a few subjects reach."""
    cores, ranges = fitted.estimate.cores[term], fitted.estimate.ranges[term]
    margin = _THIN * (cores.max() - cores.min()) or np.inf
    return max(ranges.min(), cores.min() - margin), min(ranges.max(), cores.max() + margin)


def rug(fitted: FittedModel, term: int, subgroup: int) -> np.ndarray:
    """Return where a subgroup's members were seen, no finer than a plot can show."""
    design, smooth = fitted.data.design, fitted.blueprint.smooths[term]
    assigned = fitted.subjects.assigned[fitted.blueprint.partition_of[term]]
    is_own = (assigned[design.subject_of_row] == subgroup) & (design.responses == smooth.response)
    x = design.smooth[term][is_own]
    return x[np.unique(np.rint(smooth.basis.unit(x) * _RUG), return_index=True)[1]]


def observed_paths(fitted: FittedModel, term: int, scale: str) -> ObservedPaths:
    """Set the data beside a term's paths, or with ``scale="partial"`` beside its centred curves."""
    design, partition = fitted.data.design, fitted.blueprint.partition_of[term]
    smooth, x = axis_of(fitted.blueprint, fitted.data, term)
    name, y, inverse = fitted.linked(term), fitted.estimate.transformed(design.endog), None
    if scale != "response" and not fitted.family.has_scale:
        raise OptionError(
            f"A {fitted.family.name} response is seen only on its own scale. Use plot_curves() "
            "for the link's."
        )
    if scale == "partial" and smooth.kind == "varying":
        raise OptionError(f"{smooth.name} has no curve of its own. Use scale='response'.")
    if scale == "partial":
        paths, y = curves(fitted, term), _partial_residuals(fitted, term)
        name, seen = f"Partial residual of {name}", design.responses == smooth.response
    else:
        paths, seen = trajectories(fitted, term, None, None, scale, 0.05), np.ones(len(y), bool)
        shown = Paths(fitted, term, scale)
        inverse, name = shown.inverse, shown.response if scale == "response" else name
        if design.by[term] is not None and not smooth.across:
            seen = design.term(term)[1].any(axis=1)  # the rows that the term acts on
    expected = (y - innovations(fitted))[seen]
    x, y, owner = x[seen], y[seen], design.subject_of_row[seen]

    def undo(z: np.ndarray) -> np.ndarray:
        return inverse(fitted.estimate.untransformed(z)) if inverse else z

    weights = 1.0 if design.weights is None else design.weights / design.weights.mean()
    posterior, assigned = fitted.subjects.posteriors[partition], fitted.subjects.assigned[partition]
    means = [_binned_means(shares[owner], x, y, expected) for shares in weights * posterior.T]
    visits = pd.DataFrame({"subgroup": assigned[owner], "subject": owner, "x": x, "y": undo(y)})
    return ObservedPaths(
        smooth,
        name,
        bool(inverse and inverse.function.startswith("log") and (visits["y"] > 0).all()),
        paths,
        visits.sort_values(["subject", "x"]),
        [(where, undo(mean), undo(fit)) for where, mean, fit in means],
    )


def _partial_residuals(fitted: FittedModel, term: int) -> np.ndarray:
    """Take the linear part and the other terms' posterior-mean curves off the response."""
    estimate, design, blueprint = fitted.estimate, fitted.data.design, fitted.blueprint
    residuals = estimate.transformed(design.endog)
    residuals = residuals - design.linear @ estimate.params[: design.linear.shape[1]]
    for j, smooth in enumerate(blueprint.smooths):
        if j != term:
            others = estimate.params[estimate.span(j)].reshape(-1, smooth.expansion.width)
            posterior = fitted.subjects.posteriors[blueprint.partition_of[j]][design.subject_of_row]
            residuals -= (smooth.expansion(*design.term(j), others.T) * posterior).sum(axis=1)
    return residuals


def _binned_means(weights: np.ndarray, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Return weighted means of x and some others, at each value of x or else in even bins."""
    values, bins = np.unique(x, return_inverse=True)
    if len(values) > 2 * _BINS:
        bins = np.minimum((x - values[0]) / np.ptp(values) * _BINS, _BINS - 1).astype(int)
    mass, *sums = (np.bincount(bins, weights * each) for each in (1.0, x, *others))
    return np.array(sums)[:, mass >= _FEWEST_ROWS] / mass[mass >= _FEWEST_ROWS]


def normal_quantiles(values: np.ndarray) -> pd.DataFrame:
    """Tabulate a Q-Q plot: ``normal, value``, and the ``line`` through the quartiles."""
    normal = ndtri((np.arange(len(values)) + 0.5) / len(values))
    lower, upper = np.quantile(values, [0.25, 0.75])
    line = (lower + upper) / 2 + normal * (upper - lower) / (2 * ndtri(0.75))
    return pd.DataFrame({"normal": normal, "value": np.sort(values), "line": line})
