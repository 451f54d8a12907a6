"""Each subgroup's path at a few round values of its covariate, and where it rises or falls."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from samem.exceptions import SAMEMError
from samem.formula.transforms import inverse_of
from samem.inference.extrapolation import is_well_seen
from samem.inference.standardisation import GRADIENT
from samem.inference.wald import difference_limits
from samem.results.curves import curves
from samem.results.fitted import FittedModel
from samem.results.trajectories import Paths
from samem.support.messages import quietly

_POINTS, _ROWS = 5, 100_000  # round values, and the most rows that they are chosen from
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
    if len(x) > _ROWS:
        x = np.r_[x.min(), np.random.default_rng(0).choice(x, _ROWS), x.max()]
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
        for rough in 10.0 ** np.ceil(np.log10(abs(first) + abs(last))) * _STEPS:
            step = float(f"{rough:.0e}")  # some builds of numpy miss a power of ten by a digit
            multiples = np.arange(np.ceil(first / step), np.floor(last / step) + 1) * step
            if len(multiples):
                value = multiples[np.abs(multiples - value).argmin()]
                break
        found.append(value if undo is np.asarray else np.interp(value, undo(near), near))
    return np.unique(found) + 0.0


def _levels(fitted: FittedModel, term: int) -> list[dict[str, Hashable] | None]:
    """Return what is given on each of a subgroup's paths: nothing, or a level of ``by``."""
    blueprint, smooth = fitted.blueprint, fitted.blueprint.smooths[term]
    if not smooth.is_split:
        return [None] * (smooth.kind == "curve")
    code = smooth.codes[0]
    return [{blueprint.columns_of(code)[0]: k} for k in blueprint.variables[code].levels or ()]


def outlines(fitted: FittedModel) -> dict[int, tuple[np.ndarray, np.ndarray | None]]:
    """Return by term its round values, and there the averages by subgroup and level.

    They outlast the data. A term that is an effect of ``by`` needs no averages, and one that cannot
    be moved along its covariate is left out.
    """
    known = fitted.found.outlines
    for j, smooth in enumerate(fitted.blueprint.smooths):
        if j not in known and fitted.dataset is not None and smooth.kind in ("curve", "by"):
            x, size = round_values(fitted, j), len(fitted.names.labels_of(j))
            paths = [Paths(fitted, j, "response", given) for given in _levels(fitted, j)]
            with suppress(SAMEMError):
                averages = [[each.averages(x, g) for each in paths] for g in range(size)]
                known[j] = x, np.array(averages) if paths else None
    return known


class Outline(NamedTuple):
    """One path, or one effect of ``by``, in a subgroup and perhaps at a level.

    ``table`` has ``fit, lower, upper`` at the positions of the round values within its follow-up.
    An effect has no ``legs``.
    """

    subgroup: str
    level: str
    table: pd.DataFrame
    legs: list[Leg]


def outline(fitted: FittedModel, term: int, alpha: float) -> Iterator[Outline]:
    """Yield a term's paths or effects."""
    (x, averages), paths = outlines(fitted)[term], Paths(fitted, term)
    if averages is None:
        with quietly():  # values past a follow-up are left out below
            effects = curves(fitted, term, paths.smooth.from_numbers(x), alpha)
    for g, label in enumerate(fitted.names.labels_of(term)):
        is_seen = is_well_seen(fitted.estimate, term, g, x)
        if averages is None:
            own = effects[effects["subgroup"] == label]
            for k, name in enumerate(paths.smooth.by_names):
                table = own.iloc[k * len(x) :][: len(x)].reset_index(drop=True)
                yield Outline(str(label), name, table[is_seen], [])
            continue
        for given, found in zip(_levels(fitted, term), averages[g], strict=True):
            level = "".join(f"{fitted.names.label(c)} {k}" for c, k in (given or {}).items())
            table = pd.DataFrame(paths.band(found, alpha))[is_seen]
            yield Outline(str(label), level, table, _legs(fitted, found[:, GRADIENT], table))


def _legs(fitted: FittedModel, gradient: np.ndarray, path: pd.DataFrame) -> list[Leg]:
    """Divide a path at its highest and its lowest point, where it clearly turns."""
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
