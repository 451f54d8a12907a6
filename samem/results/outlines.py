"""Each subgroup's path at a few round values of its covariate, and where it rises or falls."""

from __future__ import annotations

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from samem.exceptions import SAMEMError
from samem.formula.transforms import inverse_of
from samem.inference.extrapolation import continuation
from samem.inference.standardisation import GRADIENT
from samem.inference.wald import difference_limits
from samem.results.curves import curves
from samem.results.fitted import FittedModel
from samem.results.trajectories import Paths
from samem.support.messages import quietly

_POINTS = 5
_STEPS = np.outer(10.0 ** -np.arange(17), [1, 0.5]).ravel()  # the roundest first
_CENTRAL = 0.05  # of the rows at each end, which are too few to quote a value from
_SLACK, _OVERHANG = 0.1, 0.01  # of the range: how far a point may move, and pass the data


class Leg(NamedTuple):
    """A path's change between two of its round values, given by their positions."""

    start: int
    end: int
    change: float
    lower: float
    upper: float

    @property
    def direction(self) -> int:
        """1 or -1, or 0 if the interval holds zero."""
        return int(self.lower > 0) - int(self.upper < 0)


def round_values(fitted: FittedModel, term: int) -> np.ndarray:
    """Return a few values of a term's covariate; for ``s(log(x))``, it is x that is round."""
    design, smooth = fitted.data.design, fitted.blueprint.smooths[term]
    x = design.smooth[term]
    if smooth.kind == "by":
        x = x[design.term(term)[1].any(axis=1)]
    elif smooth.is_stacked:
        x = x[design.responses == smooth.response]
    if len(distinct := np.unique(x)) <= _POINTS:
        return distinct
    low, high = np.quantile(x, [_CENTRAL, 1 - _CENTRAL])
    low, high = (low, high) if low < high else distinct[[0, -1]]
    span, undo, found = high - low, inverse_of(smooth.covariate) or np.asarray, []
    reach = distinct[0] - _OVERHANG * span, distinct[-1] + _OVERHANG * span
    for target in np.linspace(low, high, _POINTS):
        ends = np.clip(target + _SLACK * span * np.array([-1, 1]), *reach)
        near = np.linspace(ends[0], ends[1], 2001)
        first, value, last = undo(np.array([near[0], target, near[-1]]))
        for step in 10.0 ** np.ceil(np.log10(abs(first) + abs(last))) * _STEPS:
            multiples = np.arange(np.ceil(first / step), np.floor(last / step) + 1) * step
            if len(multiples):
                value = multiples[np.abs(multiples - value).argmin()]
                break
        found.append(value if undo is np.asarray else np.interp(value, undo(near), near))
    return np.unique(found) + 0.0


def outlines(fitted: FittedModel) -> dict[int, tuple[np.ndarray, np.ndarray | None]]:
    """Return by term its round values, and but for ``by`` each subgroup's averages there.

    They outlast the data. A term that cannot be moved along its covariate alone has none.
    """
    known = fitted.found.outlines
    for j, smooth in enumerate(fitted.blueprint.smooths):
        if j not in known and fitted.dataset is not None and smooth.kind in ("curve", "by"):
            x, labels = round_values(fitted, j), fitted.names.labels_of(j)
            with suppress(SAMEMError):
                paths = Paths(fitted, j, "response")
                each = (paths.averages(x, g) for g in range(len(labels)))
                known[j] = x, np.array(list(each)) if smooth.kind == "curve" else None
    return known


def outline(fitted: FittedModel, term: int, alpha: float) -> list[tuple[list[str], pd.DataFrame]]:
    """List a term's paths, or with ``by`` its effects, each under its subgroup and any level.

    A frame has ``x, fit, lower, upper``, under the positions of the values within its follow-up.
    """
    (x, averages), labels = outlines(fitted)[term], fitted.names.labels_of(term)
    parts: list[tuple[list[str], pd.DataFrame]]
    found, paths = [], Paths(fitted, term, "response")
    if averages is None:
        with quietly():  # values past a follow-up are left out below
            effects = curves(fitted, term, paths.smooth.from_numbers(x), alpha)
    for g, label in enumerate(labels):
        if averages is not None:
            parts = [([], pd.DataFrame(paths.band(averages[g], alpha)))]
        elif "level" in (own := effects[effects["subgroup"] == label]):
            parts = [([str(level)], part) for level, part in own.groupby("level", sort=False)]
        else:
            parts = [([], own)]
        is_seen = ~continuation(fitted.estimate, term, g, x).is_thin
        found += [
            ([str(label), *level], part.reset_index(drop=True).assign(x=x)[is_seen])
            for level, part in parts
        ]
    return found


def legs(fitted: FittedModel, term: int, subgroup: int, path: pd.DataFrame) -> list[Leg]:
    """Divide a path from `outline` at its highest and its lowest point, where it clearly turns."""
    gradient = np.asarray(outlines(fitted)[term][1])[subgroup][:, GRADIENT]
    width = gradient.shape[1]
    covariance = gradient @ fitted.uncertainty.engine[:width, :width] @ gradient.T

    def leg(a: int, b: int) -> Leg:
        r = covariance[a, b] / max(np.sqrt(abs(covariance[a, a] * covariance[b, b])), 1e-300)
        start, end = path.loc[[a, b], ["fit", "lower", "upper"]].to_numpy()
        return Leg(a, b, *difference_limits(start, end, r))

    if len(path := path.dropna(subset="fit")) < 2:
        return []
    ends, peak, trough = {*path.index[[0, -1]]}, path["fit"].idxmax(), path["fit"].idxmin()
    for turns in ({peak, trough}, {peak}, {trough}):
        found = [leg(a, b) for a, b in pairwise(sorted(ends | turns))]
        if found[1:] and all(a.direction * b.direction < 0 for a, b in pairwise(found)):
            return found
    return [leg(*sorted(ends))]
