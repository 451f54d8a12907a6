"""Each subgroup's whole mean path, averaged over the cohort's covariates or at given ones."""

from __future__ import annotations

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from samem.design.terms import SmoothTerm
from samem.exceptions import ExtrapolationWarning, OptionError
from samem.formula.transforms import Inverse, inverse_of
from samem.inference import standardisation
from samem.inference.curves import GRID
from samem.inference.prediction import Quantity, delta_variance
from samem.inference.standardisation import DRIFT, GRADIENT, LIMITS, MEAN, Standardisation
from samem.inference.wald import critical_value
from samem.results.curves import basis_of, points_of, warn_past_follow_up, warn_past_range
from samem.results.fitted import FittedModel
from samem.support.messages import warn
from samem.support.parallel import one_blas_thread

_WIDEST = 5.0  # of a band, in log odds: a subgroup that is always at an end has no bound at all
_NUDGE = 1e-4  # standard errors, for the slope of a back-transform
_PROBES = 9  # places along a path at which the summary looks whether it leaves the data
BEYOND = (
    "leaves the range of the observed values. There it rests on the model alone, such as on what "
    "it assumes of subjects who had left, so do not report that part."
)


def axis_of(fitted: FittedModel, term: int) -> SmoothTerm:
    """Return a term with the covariate that its paths run along."""
    if (smooth := fitted.blueprint.smooths[term]).kind != "varying":
        return smooth
    return standardisation.axis_of(fitted.blueprint, fitted.data, term)[0]


def standardised(fitted: FittedModel, term: int, given: Any = None) -> Standardisation:
    """Return the fitted rows, ready to be moved along a term."""
    return Standardisation(fitted.blueprint, fitted.data, fitted.estimate, term, given)


def exposure_of(fitted: FittedModel) -> tuple[str, str] | None:
    """Return the column that multiplies a count's mean, and words for it. An offset is its log."""
    spec = fitted.blueprint.spec
    for role, words in (("exposure", "{}"), ("offset", "exp({})")):
        if spec.kind == "count" and (code := spec.codes.get(role)):
            return fitted.blueprint.columns_of(code)[0], words.format(fitted.names.label(code))
    return None


class Paths:
    """A term's paths on one scale: what they are, their averages, and those as a band."""

    def __init__(
        self, fitted: FittedModel, term: int, scale: str = "response", given: Any = None
    ) -> None:
        self.fitted, self.term, self.given = fitted, term, given
        self.smooth = axis_of(fitted, term)
        response, family = fitted.names.response_of(term), fitted.family
        # A median passes through a transform and through limits; a mean must be integrated.
        self.inverse = inverse_of(response) if scale == "response" and family.is_measured else None
        if scale == "response" and family.transform:
            self.inverse = self.inverse or Inverse("", response)
        is_linear = scale == "linear" or family.is_linear or self.inverse is not None
        self.quantities: list[Quantity] = ["linear" if is_linear else "mean"]
        self.kind = "linear predictor" if scale == "linear" and not family.is_linear else "mean"
        if scale == "prob":
            self.quantities, self.kind = [*range(len(categories(fitted, "scale")))], "probability"
        elif self.inverse:
            self.kind, response = "median", self.inverse.name
        self.response = fitted.names.label(response)

    @property
    def words(self) -> str:
        """What a sentence calls them."""
        is_share = self.kind == "mean" and self.fitted.blueprint.spec.kind == "binary"
        return f"{'probability of' if is_share else self.kind} {self.response}{self.exposure}"

    @property
    def exposure(self) -> str:
        """Words for the exposure at which a count's mean stands, if it has one."""
        if self.kind != "mean" or not (exposure := exposure_of(self.fitted)):
            return ""
        column, words = exposure
        is_given = self.given is not None and column in self.given
        return f" at the {'given' if is_given else 'average'} {words}"

    @cached_property
    def rows(self) -> Standardisation | None:
        """The rows to average over, or None where the term's own curves are enough."""
        is_plain = self.given is None and self.quantities == ["linear"]
        is_plain &= self.term in additive_terms(self.fitted)
        return None if is_plain else standardised(self.fitted, self.term, self.given)

    def averages(self, x: np.ndarray, subgroup: int, k: int = 0) -> np.ndarray:
        """Return a subgroup's averages of one of the ``quantities``, a row for each x."""
        with one_blas_thread():
            if self.rows is None:
                found = _additive(self.fitted, self.term, x, subgroup)
            else:
                found = self.rows.at(x, subgroup, self.quantities[k])
        if self.inverse and self.fitted.family.transform:  # whose own error moves a median too
            estimate, width = self.fitted.estimate, found[:, GRADIENT].shape[1]
            own = estimate.transform_gradient(estimate.untransformed(found[:, MEAN]))
            found = np.hstack([found, -own[width:].T])
        return found

    def band(self, found: np.ndarray, alpha: float | None) -> dict[str, np.ndarray]:
        """Return fit, se, lower and upper from some `averages`."""
        fitted, estimate = self.fitted, self.fitted.estimate
        fit, gradient, limits = found[:, MEAN], found[:, GRADIENT].T.copy(), found[:, LIMITS].T
        if is_linear := self.quantities == ["linear"]:
            hidden = slice(fitted.shown.start)  # this coefficient is held by the thresholds
            fit = fit - estimate.params[hidden].sum()
            gradient[: estimate.slots.n_coefficients] -= estimate.to_params[hidden].sum(0)[:, None]
        se = np.full(len(fit), np.nan)
        if alpha is not None:
            se = np.sqrt(delta_variance(gradient, fitted.uncertainty.engine) + found[:, DRIFT])
        half = se * critical_value(alpha or 1, fitted.error_df)
        lower, upper = (fit - half, fit + half) if is_linear else _interval(fit, half, *limits)
        if self.inverse:
            points = np.array([fit, lower, upper, fit + _NUDGE * se, fit - _NUDGE * se])
            points = estimate.untransformed(points).clip(*limits)
            fit, lower, upper, above, below = self.inverse(points)
            se = (above - below) / (2 * _NUDGE)
        return {"fit": fit, "se": se, "lower": lower, "upper": upper}

    def is_beyond(self, values: ArrayLike) -> bool:
        """Say whether some values of these paths lie outside the range of the fitted data."""
        if (dataset := self.fitted.dataset) is None:
            return False
        y = dataset.design.endog[dataset.design.responses == self.smooth.response]
        ends = np.array([y.min(), y.max()]) + 1e-9 * np.ptp(y) * np.array([-1, 1])
        low, high = np.sort(self.inverse(ends) if self.inverse else ends)
        return bool(((np.asarray(values) < low) | (np.asarray(values) > high)).any())


def leaves_data(fitted: FittedModel, term: int) -> bool:
    """Say whether any subgroup's path leaves the range of the data while it is followed."""
    paths, ranges = Paths(fitted, term), fitted.estimate.ranges[term]
    found = (paths.averages(np.linspace(a, b, _PROBES), g) for g, (a, b) in enumerate(ranges))
    return any(paths.is_beyond(paths.band(averages, None)["fit"]) for averages in found)


def trajectories(
    fitted: FittedModel,
    term: int,
    at: ArrayLike | None,
    given: Any,
    scale: str,
    alpha: float | None,
) -> pd.DataFrame:
    """Tabulate a term's trajectories; with ``alpha=None``, without their errors."""
    paths, labels = Paths(fitted, term, scale, given), fitted.names.labels_of(term)
    smooth, rows = paths.smooth, paths.rows
    points, ranges = None if at is None else points_of(smooth, at), fitted.estimate.ranges[term]
    if smooth.kind == "varying":
        ranges = np.tile([smooth.basis.lower, smooth.basis.upper], (len(labels), 1))
    elif points is not None:
        warn_past_follow_up(fitted, term, points, "at=")
    if rows is not None and rows.given:
        _warn_of_given(fitted, rows)
    pieces = []
    for (g, ends), k in product(enumerate(ranges), range(len(paths.quantities))):
        x = np.linspace(ends[0], ends[1], GRID) if points is None else points
        where = {"subgroup": labels[[g] * len(x)]}
        if scale == "prob":
            where["category"] = categories(fitted, "scale")[[k] * len(x)]
        band = paths.band(paths.averages(x, g, k), alpha)
        pieces.append(pd.DataFrame({**where, "x": smooth.from_numbers(x), **band}))
    table = pd.concat(pieces, ignore_index=True)
    table.attrs["quantity"] = f"{paths.kind} of {paths.response}{paths.exposure}"
    # Values past the covariate's range, or at given ones, have warnings of their own.
    if alpha is not None and given is None and paths.kind in ("mean", "median"):
        inside = ~smooth.basis.is_outside(smooth.to_numbers(table["x"]))
        if paths.is_beyond(table["fit"][inside]):
            warn(f"The {paths.words} along {smooth.name} {BEYOND}", ExtrapolationWarning)
    return table


def categories(fitted: FittedModel, option: str) -> pd.Index:
    """Return the labels of the categories whose probabilities ``option`` asks for."""
    if not (values := fitted.family.categories):
        raise OptionError(
            f"{option}='prob' gives the probability of each category, so it needs "
            f"family='ordinal'. Leave {option}= out for the mean, which for a binary response is "
            "its probability."
        )
    blueprint = fitted.blueprint
    levels = blueprint.quantities[blueprint.response].levels
    numbers = [int(value) if value.is_integer() else value for value in values]
    return pd.Index([levels[int(k)] for k in numbers] if levels else numbers, name="category")


def additive_terms(fitted: FittedModel) -> list[int]:
    """Return the terms whose own curve is all that changes along their covariate."""
    blueprint, others = fitted.blueprint, standardisation.other_columns
    return [
        j
        for j, smooth in enumerate(blueprint.smooths)
        if smooth.kind == "curve"
        and set(others(blueprint, j)).isdisjoint(blueprint.columns_of(smooth.covariate))
    ]


def midpoints(fitted: FittedModel, term: int) -> np.ndarray:
    """Return an additive term's averages in the middle of each subgroup's follow-up.

    They outlast the data, and the term's own curves give the rest of each path.
    """
    known = fitted.found.midpoints
    if term not in known:
        rows, middles = standardised(fitted, term), fitted.estimate.ranges[term].mean(axis=1)
        known[term] = np.vstack([rows.at(x, g, "linear") for g, x in enumerate(middles[:, None])])
    return known[term]


def _additive(fitted: FittedModel, term: int, x: np.ndarray, subgroup: int) -> np.ndarray:
    """Move a subgroup's average along its own curve."""
    estimate, block = fitted.estimate, fitted.estimate.columns.blocks[term]
    start = midpoints(fitted, term)[subgroup]
    found, places = np.tile(start, (len(x), 1)), estimate.slots.places(block)[subgroup]
    basis = estimate.columns.unit * basis_of(estimate, term, subgroup, x)
    columns, errors = basis @ block.to_caller
    coefficients, gradient = estimate.fit.parameters.coefficients[places], found[:, GRADIENT]
    found[:, MEAN] += (columns - gradient[:, places]) @ coefficients
    found[:, DRIFT] += (errors @ coefficients) ** 2
    gradient[:, places] = columns
    return found


def _warn_of_given(fitted: FittedModel, rows: Standardisation) -> None:
    """Warn of given values that lie past the data of another term."""
    x = np.array([rows.smooth.basis.lower])
    design = rows.design(x, rows.distinct_rows()[0][:1])
    for j, smooth in enumerate(fitted.blueprint.smooths):
        reads = fitted.blueprint.columns_of(smooth.covariate) if smooth.covariate else ()
        if not reads or set(reads) - set(rows.given) or smooth.response != rows.smooth.response:
            continue
        is_outside = warn_past_range(smooth, design.smooth[j], "given=")
        if not is_outside and fitted.blueprint.partition_of[j] == rows.partition:
            warn_past_follow_up(fitted, j, design.smooth[j], "given=")


def _interval(
    fit: np.ndarray, half: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an interval that is symmetric in the log distances from any ends of the range."""
    if np.isinf(lowest).all() and np.isinf(highest).all():
        return fit - half, fit + half
    if np.isinf(lowest).all():
        upper, lower = _interval(-fit, half, -highest, -lowest)
        return -lower, -upper
    above, below = np.maximum(fit - lowest, 1e-300), np.maximum(highest - fit, 1e-300)
    odds = np.exp(np.outer([-1, 1], np.minimum(half / above + half / below, _WIDEST)))
    lower, upper = lowest + above * odds / (
        1 if np.isinf(highest).all() else (below + above * odds) / (above + below)
    )
    return lower, upper
