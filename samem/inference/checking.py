"""Compare the data with what a fit expects of them.

Each visit is drawn again many times, given the subject's earlier visits as they were observed.
Whoever leaves because of those earlier visits is missing from the draws as from the data, so
dropout at random does not part the two. A statistic passes if its draws cover it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from samem.families.cohort import SAMPLE_SIZE, Cohort
from samem.families.effects import Covariate
from samem.families.likelihood import likelihood_of
from samem.inference.estimate import Estimate
from samem.inference.prediction import Predictor

#: Draws for each response. Data that follow the model leave their range once in 300 times.
REPLICATES = 600
_MOST_ROWS = 3000
_COHORTS = 50  # of new subjects, to see whether the model's own data reach its mean
_MOST_EARLIER_ROWS = 150_000  # each row that is drawn brings its subject's earlier ones
_PERIODS, _FEWEST_ROWS = 6, 40
_HEAP = 0.02  # of the rows, and five of them: fewer at one end are not worth a statistic

MEAN, SPREAD = "mean", "standard deviation"
CHANGES = "change from the last visit", "change from the first visit"
ZEROS, FLOOR, CEILING = HEAPS = "share of zeros", "share at the floor", "share at the ceiling"
#: By name, the level of each quantile that is taken in a period, and of those over all visits.
QUANTILES = {"10th percentile": 0.1, "median": 0.5, "90th percentile": 0.9}
TAILS = {"1st percentile": 0.01, "99th percentile": 0.99}
#: Enough subjects show any model to be wrong, so a smaller gap than these always passes. They are
#: in standard deviations of the response, but for a share's and a change's own.
_TRIVIAL = {MEAN: 0.1, SPREAD: 0.1} | dict.fromkeys(QUANTILES, 0.2) | dict.fromkeys(TAILS, 0.4)
_TRIVIAL_SHARE, _TRIVIAL_CHANGE = 0.03, 0.1


class Check(NamedTuple):
    """A statistic of a response at some time, or NaN for all, and the range that is expected."""

    response: int
    statistic: str
    at: float
    observed: float
    lower: float
    upper: float

    @property
    def ok(self) -> bool:
        """Whether the data lie in the range."""
        return self.lower <= self.observed <= self.upper

    @property
    def gravity(self) -> float:
        """How far outside the range the data lie, in its widths."""
        gap = max(self.lower - self.observed, self.observed - self.upper)
        return gap / max(self.upper - self.lower, 1e-300)


class Checks(NamedTuple):
    """A fit's checks.

    Attributes
    ----------
    time : the name of the time that they go by, or "" for the visit's number.
    beyond : the smooth terms that have a path outside the range of the data.
    """

    time: str
    rows: tuple[Check, ...]
    beyond: tuple[int, ...] = ()


@dataclass(frozen=True)
class Replicates:
    """Some of a cohort's visits, each with its draws.

    Attributes
    ----------
    values : (1 + R, N) the observed responses, then the draws.
    shortfalls : (S, N) the population's mean, less that many draws of new subjects.
    earlier : (2, N) the same response at the subject's last visit and at its first, or NaN.
    limits : (2, N) those of the response.
    responses, times, weights : (N,).
    """

    values: np.ndarray
    shortfalls: np.ndarray
    earlier: np.ndarray
    limits: np.ndarray
    responses: np.ndarray
    times: np.ndarray
    weights: np.ndarray


def replicates(
    cohort: Cohort, estimate: Estimate, time: list[Covariate], rng: np.random.Generator
) -> Replicates:
    """Draw a sample of the visits again. ``time`` is by response; if empty, visits are counted."""
    cohort = cohort.sample(rng)
    design, n_responses = cohort.design, len(cohort.columns.scaling.units)
    rows = design.rows_of(cohort.subjects)
    owner = np.repeat(np.arange(cohort.n_subjects), cohort.visits)
    series = owner * n_responses + design.responses[rows]
    times = _earlier(series)[0] + 1.0
    for response, covariate in enumerate(time):
        times = np.where(design.responses[rows] == response, covariate.values(design, rows), times)
    ties = np.random.default_rng(0).random(len(rows))  # a design may sort them by the response
    order = np.lexsort((ties, design.responses[rows], times, owner))
    rows, series, times, before = rows[order], series[order], times[order], _earlier(owner)[0]
    count, last, first = _earlier(series)

    # Serial errors are not carried over to a second measurement at the same time.
    is_repeat = (count > 0) & (times == times[last]) & cohort.columns.family.errors.is_serial
    chosen, most = np.flatnonzero(~is_repeat), _MOST_ROWS * min(n_responses, 2)
    most = int(np.clip(_MOST_EARLIER_ROWS / (1 + before.mean()), _PERIODS * _FEWEST_ROWS, most))
    if len(chosen) > most:
        chosen = np.sort(rng.choice(chosen, most, replace=False))

    def visits(places: np.ndarray, back: np.ndarray, lengths: np.ndarray) -> Cohort:
        """Make a subject of the ``lengths`` rows that begin ``back`` rows before each place."""
        starts, subjects = np.cumsum(np.append(0, lengths)), cohort.subjects[owner[places]]
        taken = np.repeat(places - back - starts[:-1], lengths) + np.arange(starts[-1])
        part = replace(design.take(subjects, rows[taken]), starts=starts)
        known = tuple(None if labels is None else labels[subjects] for labels in cohort.known)
        return Cohort(part, estimate.columns, known, np.argsort(lengths, kind="stable"))

    def alone(places: np.ndarray) -> Cohort:
        return visits(places, 0 * places, 0 * places + 1)

    structure, parameters = estimate.fit.structure.soft, estimate.fit.parameters

    def anew(places: np.ndarray, count: int) -> np.ndarray:
        """Draw some visits as those of new subjects, many copies at a time."""
        copies = max(1, SAMPLE_SIZE // len(places))
        likelihood = likelihood_of(alone(np.tile(places, copies)), structure, parameters)
        drawn = [likelihood.simulate(parameters, rng) for _ in range(0, count, copies)]
        return np.reshape(drawn, (-1, len(places)))[:count]

    values = np.empty((1 + REPLICATES * min(n_responses, 3), len(chosen)))
    values[0], is_first = design.endog[rows[chosen]], before[chosen] == 0
    if is_first.any():
        values[1:, is_first] = anew(chosen[is_first], len(values) - 1)
    predictor = Predictor(estimate, alone(chosen).design, errors=False)
    if len(later := chosen[~is_first]):
        history = visits(later, before[later], before[later])
        for part in predictor.from_history(history, structure, np.flatnonzero(~is_first), True):
            assert part.draw is not None
            values[1:, part.rows] = part.draw(len(values) - 1, rng)

    family, shortfalls = estimate.columns.family, np.zeros((1, len(chosen)))
    if not family.is_measured and np.isinf(family.support[1]):
        means = [part.mean for part in predictor.population(np.arange(len(chosen)), {})]
        shortfalls = np.concatenate(means) - anew(chosen, _COHORTS)
    earlier = np.where(count > 0, design.endog[rows[[last, first]]], np.nan)[:, chosen]
    weights, rows = cohort.weights[owner[chosen]], rows[chosen]
    units = estimate.columns.units(design, rows)
    limits = family.observations(design, rows, units, parameters, None).limits
    known = limits, design.responses[rows], times[chosen], weights
    return Replicates(values, shortfalls, earlier, *known)


def _earlier(series: np.ndarray) -> np.ndarray:
    """Return, (3, N), each row's count of earlier rows in its series, and their last and first."""
    order, found = np.argsort(series, kind="stable"), np.empty((3, len(series)), dtype=int)
    start = np.searchsorted(series[order], series[order])
    found[:, order] = np.arange(len(series)) - start, np.roll(order, 1), order[start]
    return found


def checks(drawn: Replicates) -> tuple[Check, ...]:
    """Return each response's statistics, with the range of their draws."""
    found = []
    for response in np.unique(drawn.responses).tolist():
        for name, at, values, trivial in _statistics(drawn, drawn.responses == response):
            observed, (low, centre, high) = values[0], np.quantile(values[1:], [0.05, 0.5, 0.95])
            # The extremes of the draws are noisy. Twice as far as these is 3.3 standard deviations
            # of a normal, which 40 statistics all stay within in 96% of runs.
            ends = (
                min(values[1:].min(), 2 * low - centre, centre - trivial),
                max(values[1:].max(), 2 * high - centre, centre + trivial),
            )
            possible = (0.0, 1.0 if name in HEAPS else np.inf)
            if name in (MEAN, *QUANTILES, *TAILS):
                possible = drawn.limits[0].min(), drawn.limits[1].max()
            # An average of values that are all at a limit can pass it by a rounding.
            found.append(
                Check(response, name, float(at), *np.clip([observed, *ends], *possible).tolist())
            )
    names = list(dict.fromkeys(check.statistic for check in found))
    return tuple(sorted(found, key=lambda check: (check.response, names.index(check.statistic))))


def _statistics(
    drawn: Replicates, own: np.ndarray
) -> Iterator[tuple[str, float, np.ndarray, float]]:
    """Yield each statistic's name, time, (1 + R,) values and trivial gap, for one response."""
    values, weights, times = drawn.values[:, own], drawn.weights[own], drawn.times[own]
    shortfalls = drawn.shortfalls[:, own]
    seen, counts = np.unique(values[0], return_counts=True)
    # Rounded data differ from a continuous model by up to half their step.
    rounding = np.diff(seen).min(initial=np.ptp(seen)) / 2
    is_binary, at_ends = len(seen) <= 2, {}
    for k, sign, limit in ((0, 1, drawn.limits[0, own]), (-1, -1, drawn.limits[1, own])):
        end = limit if np.isfinite(limit).all() else seen[k] + sign * rounding
        is_there = sign * values <= sign * end
        is_heap = counts[k] >= max(5, _HEAP * len(times))
        if not is_binary and (is_heap or (end is limit and is_there.mean() >= _HEAP)):
            at_ends[CEILING if k else ZEROS if seen[0] == 0 or not limit.any() else FLOOR] = (
                is_there
            )

    def quantiles(rows: slice | np.ndarray, levels: dict[str, float], at: float) -> Iterator:
        part, shares = values[:, rows], weights[rows] / weights[rows].sum()
        unit = np.sqrt(shares @ (part[0] - shares @ part[0]) ** 2)
        order = part.argsort(axis=1) if np.ptp(shares) else None
        ranked = np.sort(part, axis=1) if order is None else np.take_along_axis(part, order, 1)
        below = np.cumsum(shares[None] if order is None else shares[order], axis=1)
        for name, level in levels.items():
            if len(shares) * min(level, 1 - level) >= 2:
                rank = (below < level - 1e-9).sum(axis=1, keepdims=True)
                found = np.take_along_axis(ranked, rank, 1)[:, 0]
                yield name, at, found, max(_TRIVIAL[name] * unit, rounding)

    for rows in _periods(times):
        part, shares = values[:, rows], weights[rows] / weights[rows].sum()
        at, means = np.quantile(times[rows], 0.5, method="lower"), (part * shares).sum(axis=1)
        spreads = np.sqrt(((part - means[:, None]) ** 2 * shares).sum(axis=1))
        # A mean such as exp(variance / 2) can rest on values so rare that no draw holds one. What
        # three in four of the model's own cohorts lack of it is still expected of the data.
        means[1:] += max(np.quantile(shortfalls[:, rows] @ shares, 0.25), 0.0)
        yield MEAN, at, means, _TRIVIAL[MEAN] * spreads[0]
        if not is_binary:
            yield SPREAD, at, spreads, max(_TRIVIAL[SPREAD] * spreads[0], rounding / 2)
            yield from quantiles(rows, QUANTILES, at)
        for name, is_there in at_ends.items():
            yield name, at, is_there[:, rows] @ shares, _TRIVIAL_SHARE
    if not is_binary:
        yield from quantiles(slice(None), TAILS, np.nan)
    for name, earlier in zip(CHANGES, drawn.earlier[:, own], strict=True):
        if (rows := ~np.isnan(earlier)).any():
            changes = np.average(np.abs(values[:, rows] - earlier[rows]), 1, weights[rows])
            yield name, np.nan, changes, _TRIVIAL_CHANGE * changes[0]


def _periods(times: np.ndarray) -> list[np.ndarray]:
    """Cut time into periods with about as many rows each. A common start is one by itself."""
    count, is_start = min(_PERIODS, len(times) // _FEWEST_ROWS), times == times.min()
    is_start &= is_start.sum() >= _FEWEST_ROWS / 2
    rest, count = np.sort(times[~is_start]), max(count - is_start.any(), 1)
    ranks = sum(np.searchsorted(rest, times, side) for side in ("left", "right")) / 2
    period = np.where(is_start, -1, ranks * count // max(len(rest), 1))
    return [np.flatnonzero(period == k) for k in np.unique(period)]
