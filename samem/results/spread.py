"""What can be said where there are no subgroups: the spread of curves, and what was detectable."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from samem.evidence.power import Detection
from samem.exceptions import ExtrapolationWarning, OptionError
from samem.families.observations import Latent
from samem.inference.spread import Axes, axes_of, quantiles_of, scores_of, shape_of
from samem.inference.standardisation import other_columns
from samem.results.fitted import FittedModel
from samem.results.outlines import outlines
from samem.results.recommended import verdicts
from samem.results.trajectories import (
    BEYOND,
    Paths,
    axis_of,
    exposure_of,
    standardised,
    trajectories,
)
from samem.support import options
from samem.support.display import Displayed, Parts
from samem.support.messages import quietly, warn
from samem.support.parallel import one_blas_thread, progress_bar, run_all

LEAST_SHARE = 0.01  # of the variation: a smaller axis is not shown
_MIDDLE = np.linspace(0.02, 0.98, 60)  # the quantiles of a covariate on which an axis is named


@dataclass(frozen=True, repr=False)
class Spread(Displayed):
    """How subjects' curves differ from their subgroup's, along axes that are uncorrelated.

    Attributes
    ----------
    explained : Series
        Each axis's share of that variation, largest first.
    shapes : Series
        What each axis changes, in words.
    scores : DataFrame
        Subjects by axis, in the units of the modelled response.
    """

    explained: pd.Series
    shapes: pd.Series
    scores: pd.DataFrame
    _fitted: FittedModel = field(compare=False)
    _term: int
    _axes: Axes

    def curves(
        self,
        quantiles: ArrayLike = (0.1, 0.5, 0.9),
        axis: int = 1,
        at: ArrayLike | None = None,
        *,
        scale: str = "linear",
    ) -> pd.DataFrame:
        """Return the mean paths of subjects at some quantiles of one axis, and average on the rest.

        The columns are ``subgroup, quantile, x, fit``, on the scale on which the terms add up.
        ``scale="response"`` undoes a link, a logarithm or a square root. Either scale undoes
        ``transform=``, and the paths are then medians.
        """
        fitted, smooth = self._fitted, axis_of(self._fitted, self._term)
        if self.explained.empty:
            raise OptionError(
                f"The model finds no variation between subjects' curves on {smooth.name}."
            )
        k = options.whole_number("axis", axis, 1, len(self.explained)) - 1
        levels = [options.probability("quantiles", q) for q in np.atleast_1d(quantiles).tolist()]
        unit, scores = fitted.estimate.columns.unit, self.scores.to_numpy()[:, k]
        partition, design = fitted.blueprint.partition_of[self._term], fitted.data.design
        members = fitted.subjects.posteriors[partition].T
        if partition not in fitted.estimate.fit.structure.scaled:  # all share one distribution
            members = np.ones_like(members)
        weights = members * (1.0 if design.weights is None else design.weights)
        pairs = zip(weights, unit**2 * self._axes.by_subgroup[:, k], strict=True)
        true_scores = np.array([quantiles_of(scores, *pair, levels) for pair in pairs])
        means = trajectories(fitted, self._term, at, None, "linear", None)[["subgroup", "x", "fit"]]
        shape = _along(fitted, self._term, smooth.to_numbers(means["x"]), self._axes.curves)[:, k]
        true_scores = true_scores.repeat(len(means) // len(members), axis=0).T
        paths = [
            means.assign(quantile=level, fit=means["fit"] + shape * score)
            for level, score in zip(levels, true_scores, strict=True)
        ]
        table = pd.concat(paths, ignore_index=True)[["subgroup", "quantile", "x", "fit"]]
        shown = Paths(fitted, self._term, options.one_of("scale", scale, ("linear", "response")))
        undone = fitted.estimate.untransformed(table["fit"].to_numpy())
        table["fit"] = shown.inverse(undone) if shown.inverse else undone
        is_undone = shown.inverse or fitted.family.transform
        table.attrs["quantity"] = shown.response if is_undone else fitted.linked(self._term)
        if scale == "response" and not fitted.family.is_measured:
            table["fit"], table.attrs["quantity"] = _own_means(fitted, table["fit"]), shown.words
        if fitted.family.has_scale and shown.is_beyond(table["fit"]):
            warn(f"A quantile's path along {smooth.name} {BEYOND}", ExtrapolationWarning)
        return table

    def _at_round_values(self, levels: tuple[float, ...]) -> pd.DataFrame:
        fitted, term = self._fitted, self._term
        at = fitted.blueprint.smooths[term].from_numbers(outlines(fitted)[term][0])
        with quietly():  # a round value may lie just past the data
            return self.curves(levels, 1, at, scale="response")

    def _view(self) -> Parts:
        fitted, smooth = self._fitted, self._fitted.blueprint.smooths[self._term]
        yield f"Spread of {smooth.name} (see .scores and .curves())"
        sd = fitted.estimate.columns.unit * np.sqrt(self._axes.variances)
        table = pd.concat([self.shapes, self.explained.round(3)], axis=1).assign(sd=sd)
        yield table[table["explained"] >= LEAST_SHARE]
        if len(table) and self._term in outlines(fitted):
            paths = self._at_round_values((0.1, 0.5, 0.9))
            yield f"sd is of {fitted.linked(self._term)}."
            yield f"Quantiles of {paths.attrs['quantity']} along axis 1:"
            keys = ["subgroup"] * (paths["subgroup"].nunique() > 1) + ["quantile"]
            wide = paths.set_index([*keys, "x"])["fit"].unstack()
            yield wide.rename_axis(columns=fitted.names.label(smooth.covariate))


def _own_means(fitted: FittedModel, linear: pd.Series) -> np.ndarray:
    """Return the means of subjects whose linear predictors, offset included, are known."""
    parameters, rows = fitted.estimate.fit.parameters, np.zeros(len(linear), dtype=int)
    seen = fitted.family.observations(fitted.data.design, rows, (0.0, 1.0), parameters, None)
    eta = linear.to_numpy() + fitted.estimate.params[: fitted.shown.start].sum()
    if exposure_of(fitted):  # its mean, as in the paths, not that of its log
        logs, weights = fitted.data.design.extras["offset"], fitted.data.design.row_weights
        eta += np.log(np.average(np.exp(logs - np.average(logs, 0, weights)), 0, weights))
    return seen.mean(eta, Latent(np.zeros(1), np.ones(1)), parameters)


def _described(fitted: FittedModel, term: int, axes: Axes) -> list[tuple[float, str]]:
    smooth, design = fitted.blueprint.smooths[term], fitted.data.design
    rows = slice(None, None, 1 + len(design.endog) // 10_000)
    if smooth.kind in ("surface", "varying"):
        values = fitted.estimate.columns.blocks[term].values(design, rows, axes.curves)
        words = [
            "overall level" if v.std() < abs(v.mean()) / 2 else f"the effect of {smooth.name}"
            for v in values.T
        ]
    else:
        values = _along(fitted, term, np.quantile(design.smooth[term][rows], _MIDDLE), axes.curves)
        words = [shape_of(column) for column in values.T]
    return list(zip((axes.variances / axes.variances.sum()).tolist(), words, strict=True))


def _along(fitted: FittedModel, term: int, x: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """Evaluate a block's curves along x, at the mean by-variables of the rows that it acts on."""
    block, by = fitted.estimate.columns.blocks[term], fitted.data.design.by[term]
    if fitted.blueprint.smooths[term].kind == "varying":
        rows = standardised(fitted, term)
        x, by = rows.design(x, rows.distinct_rows()[0][:1]).term(term)
    elif by is not None:
        acts, weights = by.any(axis=1), fitted.data.design.row_weights
        mean = np.average(by, 0, acts if weights is None else acts * weights)
        by = np.tile(mean, (len(x), 1))
    return block.expansion(x, by, block.to_caller @ curves)


def main_axes(fitted: FittedModel) -> list[list[tuple[float, str]]]:
    """Return each term's axes as shares and shapes; they outlast the data."""
    if fitted.found.axes is None and fitted.dataset is not None:
        cohort, fit = fitted.cohort, fitted.estimate.fit
        terms = range(len(fitted.names.terms))
        fitted.found.axes = [_described(fitted, j, axes_of(cohort, fit, j)) for j in terms]
    return fitted.found.axes or [[] for _ in fitted.names.terms]


def quartiles(fitted: FittedModel) -> tuple[int, str, np.ndarray] | None:
    """Return the first curve, what varies on it, and its quartiles at the round values.

    They outlast the data. Subgroups would add to the differences, so a model with any has none.
    """
    is_one = max(fitted.estimate.fit.sizes, default=1) == 1
    if fitted.found.quartiles is None and fitted.dataset and fitted.found.axes and is_one:
        for j in outlines(fitted):
            if fitted.blueprint.smooths[j].kind == "curve" and fitted.found.axes[j]:
                table = spread(fitted, j)._at_round_values((0.25, 0.75))
                values = np.sort(table["fit"].to_numpy().reshape(2, -1), axis=0)
                fitted.found.quartiles = j, table.attrs["quantity"], values
                break
    return fitted.found.quartiles


def holds_covariates(fitted: FittedModel, term: int) -> bool:
    """Say whether a term's quantiles are those of subjects with other columns at their means."""
    return bool(other_columns(fitted.blueprint, term))


def spread(fitted: FittedModel, term: int) -> Spread:
    """Describe the variation that a fit finds along one term."""
    cohort, fit = fitted.cohort, fitted.estimate.fit
    with one_blas_thread():
        axes = axes_of(cohort, fit, term)
        scores = scores_of(cohort, fit, term, axes) * cohort.columns.unit
    described = _described(fitted, term, axes)
    index = pd.RangeIndex(1, len(described) + 1, name="axis")
    return Spread(
        pd.Series([share for share, _ in described], index, float, "explained"),
        pd.Series([shape for _, shape in described], index, object, "shape"),
        pd.DataFrame(scores, fitted.data.ids.copy(), index),
        fitted,
        term,
        axes,
    )


def detectable(
    fitted: FittedModel,
    term: int,
    shares: list[float],
    n_sim: int,
    seed: int,
    progress: bool | None,
) -> pd.DataFrame:
    """Tabulate the least distance of a subgroup that differs as subjects most differ in shape."""
    cohort, fit = fitted.cohort, fitted.estimate.fit
    with one_blas_thread(), progress_bar(progress, "shares", len(shares), "simulations") as tick:
        axes = axes_of(cohort, fit, term)
        described = zip(axes.curves.T, _described(fitted, term, axes), strict=True)
        shape = next((curve for curve, (_, word) in described if word != "overall level"), None)
        n_tests = max(1, sum(verdict.n_found > 0 for verdict in verdicts(fitted)))
        power = Detection(cohort, fit, term, shape, fitted.settings.min_size, n_tests)
        tasks = [(share, n_sim, seed) for share in shares]
        rows = run_all(power.least, tasks, fitted.n_jobs, tick, "simulations")
    return pd.DataFrame(rows, pd.Index(shares, name="share"), ["distance", "difference"])
