"""Standardisation: the average prediction of the cohort's rows, with some columns set."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from samem.design.arrays import Design
from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.design.spline import SplineBasis
from samem.design.terms import SmoothTerm
from samem.exceptions import DataError, OptionError
from samem.families.effects import TIME
from samem.formula.transforms import inverse_of
from samem.inference.estimate import Estimate
from samem.inference.prediction import Predicted, Predictor, Quantity
from samem.support.messages import listing, quietly, suggest

#: The most rows that are averaged in full, on a linear scale and through a link.
_ROWS = {True: 100, False: 1000}
_BINS = 2000  # of a covariate: a curve's average is then right to about seven digits
_AT_ONCE = 25_000  # rows, which bounds the memory
#: Places in the range at which a sample of more rows than that must match the cohort.
_ANCHORS = np.array([0.35, 0.05, 0.65, 0.95])
#: The columns of an average: a mean, its limits, the variance from extrapolating, and its gradient.
MEAN, LIMITS, DRIFT, GRADIENT = 0, slice(1, 3), 3, slice(4, None)
#: A value for each of some columns.
Given = Mapping[str, Hashable]


def averages(predicted: Iterator[Predicted], weights: np.ndarray) -> np.ndarray:
    """Average each run of as many rows as there are ``weights``; see `MEAN` for the columns."""
    totals: dict[int, np.ndarray] = {}
    for part in predicted:
        run, place = np.divmod(part.rows, len(weights))
        values = np.vstack([part.mean, part.limits, part.drift, part.gradient])
        np.multiply(values, weights[place], out=values, where=np.isfinite(values))
        starts = np.flatnonzero(np.diff(run, prepend=-1))
        for k, total in zip(run[starts], np.add.reduceat(values, starts, axis=1).T, strict=True):
            totals[k] = totals.get(k, 0.0) + total
    known, drift, gradient = np.hsplit(np.array(list(totals.values())), [3, 3 + len(part.drift)])
    return np.column_stack([known, (drift**2).sum(axis=1), gradient])


def _singly(design: Design) -> Design:
    """Return a design with each row as a subject of its own."""
    owner = design.subject_of_row
    membership = tuple(None if x is None else x[owner] for x in design.membership)
    bare = replace(design, weights=None, events=None, course=(), clusters=None)
    return replace(bare, starts=np.arange(len(owner) + 1), membership=membership)


def margins_of(design: Design) -> tuple[Design, np.ndarray] | None:
    """Return a few weighted rows over which a sum of curves averages what it does in the cohort.

    Such an average needs only each covariate's own distribution. So each is binned finely, in rows
    that hold the others at their means, and a last row takes off what those others then repeat.
    It is None if the cohort is small, or if anything joins two columns.
    """
    joins = any(x is not None for x in (*design.by, *design.membership)) or design.extras
    if joins or len(design.endog) < _BINS * (len(design.smooth) + 1) ** 2:
        return None
    weights = np.ones(len(design.endog)) if design.row_weights is None else design.row_weights
    weights, blocks, shares = weights / weights.sum(), [], []
    means = np.array([weights @ x for x in design.smooth])
    for j, x in enumerate(design.smooth):
        bins = ((x - x.min()) * (_BINS / np.ptp(x))).astype(int)
        mass, total = np.bincount(bins, weights), np.bincount(bins, weights * x)
        shares.append(mass[mass > 0])
        blocks.append(np.tile(means, (len(shares[-1]), 1)))
        blocks[-1][:, j] = total[mass > 0] / shares[-1]
    values = np.vstack([*blocks, means])
    rows = _singly(design).take(np.zeros(len(values), dtype=int))
    linear = np.tile(weights @ design.linear, (len(values), 1))
    shares.append(np.array([1.0 - len(blocks)]))
    return replace(rows, linear=linear, smooth=tuple(values.T)), np.concatenate(shares)


def axis_of(blueprint: Blueprint, dataset: Dataset, term: int) -> tuple[SmoothTerm, np.ndarray]:
    """Return a term with the covariate that its paths run along, and that covariate's values.

    Linear terms that vary by subgroup run along their column, if they have a single numeric one.
    """
    smooth = blueprint.smooths[term]
    if smooth.kind != "varying":
        return smooth, dataset.design.smooth[term]
    columns = {name for code in smooth.codes for name in blueprint.columns_of(code)}
    is_numeric = all(blueprint.variables[code].levels is None for code in smooth.codes)
    if len(columns) != 1 or not is_numeric or dataset.frame[min(columns)].dtype.kind not in "iuf":
        raise OptionError(
            f"{smooth.name} has no single numeric covariate to run along. See its coefficients in "
            "curves(), or use predict(..., subgroups=)."
        )
    x = dataset.frame[min(columns)].to_numpy(float)
    return replace(smooth, covariate=min(columns), basis=SplineBasis(x.min(), x.max(), (), 1)), x


def other_columns(blueprint: Blueprint, term: int) -> list[str]:
    """Return the columns that a member's mean depends on, other than through a term's covariate."""
    response, partition = blueprint.smooths[term].response, blueprint.partition_of[term]
    earlier = sum(other.response == response for other in blueprint.smooths[:term])
    codes = blueprint.parts[response].mean_codes(without=earlier)
    for j, coding in enumerate(blueprint.membership):
        codes += coding.codes if coding and j != partition else ()
    return [name for code in codes for name in blueprint.columns_of(code)]


class Standardisation:
    """The cohort's rows with some columns set to ``given``, and a term's covariate moved."""

    def __init__(
        self,
        blueprint: Blueprint,
        dataset: Dataset,
        estimate: Estimate,
        term: int,
        given: Given | None,
    ) -> None:
        self.blueprint, self.dataset, self.estimate, self.term = blueprint, dataset, estimate, term
        self.smooth = smooth = axis_of(blueprint, dataset, term)[0]
        self.partition, self.is_varying = blueprint.partition_of[term], smooth.kind == "varying"
        covariate, others = smooth.covariate, other_columns(blueprint, term)
        self.reads = (covariate,) if self.is_varying else blueprint.columns_of(covariate)
        self.given = checked_given(given, list(dict.fromkeys(others)), self.reads, smooth.name)
        #: Whether other terms, such as arm:time, move with the covariate.
        self.is_shared = bool(set(others) & set(self.reads))
        if self.is_shared and len(self.reads) > 1:
            raise OptionError(
                f"Other terms use the columns of {smooth.name}, and its value does not say "
                "what theirs are. Compute its covariate as a column, or use predict()."
            )
        #: Whether no other column changes, so that the fitted rows serve without their formula.
        self._moves_alone = not (self.given or self.is_shared or self.is_varying)
        self._size = estimate.fit.sizes[self.partition]
        part = blueprint.parts[smooth.response]
        effects = [*part.random.codes]
        effects += [code for t in part.curves.terms for code in (*t.quantities, *t.codes)]
        others += [name for code in effects for name in blueprint.columns_of(code)]
        self.uses_time = any(added.covariate == TIME for added in estimate.columns.added)
        others += [str(blueprint.time)] * self.uses_time
        self.free = [c for c in dict.fromkeys(others) if c not in (*self.given, *self.reads)]
        used = [*self.free, *self.reads, *blueprint.baseline_columns(True, False)]
        self.frame = dataset.frame[list(dict.fromkeys(used))]
        self._samples: dict[Quantity, tuple[np.ndarray, np.ndarray]] = {}

    def at(self, x: np.ndarray, subgroup: int, quantity: Quantity) -> np.ndarray:
        """Return the `averages` of a subgroup's predictions at each x."""
        shares = np.eye(self._size)[subgroup]
        if quantity == "linear" and self._moves_alone and len(x) == 1 and self._margins:
            design, weights = self._margins
            return averages(self._predict(self._along(x, design), shares, quantity), weights)
        if quantity not in self._samples:
            self._samples[quantity] = self._sample(quantity)
        rows, weights = self._samples[quantity]
        pieces = np.array_split(x, min(len(x), 1 + len(x) * len(rows) // _AT_ONCE))
        designs = (self._moved(part, rows, quantity) for part in pieces)
        return np.vstack([averages(self._predict(d, shares, quantity), weights) for d in designs])

    def _moved(self, x: np.ndarray, rows: np.ndarray, quantity: Quantity) -> Design:
        """Return as much of `design` as a quantity needs."""
        if quantity == "linear" and self._moves_alone:
            return self._along(x, self._fitted.take(np.tile(rows, len(x))))
        return self.design(x, rows)

    def _predict(
        self, design: Design, shares: np.ndarray, quantity: Quantity, errors: bool = True
    ) -> Iterator[Predicted]:
        predictor = Predictor(self.estimate, design, errors, quantity)
        return predictor.population(np.arange(design.n_subjects), {self.partition: shares})

    @cached_property
    def _fitted(self) -> Design:
        return _singly(self.dataset.design)

    @cached_property
    def _margins(self) -> tuple[Design, np.ndarray] | None:
        return margins_of(self.dataset.design)

    def distinct_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return one of each kind of row that the term acts on, and each kind's share."""
        design, columns = self.dataset.design, self.blueprint.columns_of
        is_used = design.responses == self.smooth.response
        by = {name for code in self.smooth.codes for name in columns(code)}
        if self.smooth.kind == "by" and not by & set(self.given):
            is_used &= design.term(self.term)[1].any(axis=1)
        rows, weights = np.flatnonzero(is_used), design.row_weights
        kinds = np.zeros(len(rows), dtype=np.intp)
        for name in self.free:
            codes, values = pd.factorize(self.frame[name].iloc[rows], use_na_sentinel=False)
            kinds = pd.factorize(kinds * len(values) + codes)[0]
        shares = np.bincount(kinds, None if weights is None else weights[rows])
        return rows[np.unique(kinds, return_index=True)[1]], shares / shares.sum()

    def _sample(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """Return rows that stand for the cohort, and their weights.

        Of many, it takes some that are evenly spaced in the mean, and the extremes of every column.
        Their weights are calibrated: predictions and gradients average what they do in the cohort.
        On a linear scale that is exact wherever the covariate enters as a factor of a product.
        """
        is_linear = quantity == "linear" or self.estimate.columns.family.is_linear
        (rows, shares), basis, size = self.distinct_rows(), self.smooth.basis, _ROWS[is_linear]
        if len(rows) <= size:
            return rows, shares
        anchors = _ANCHORS[: 1 if is_linear and not self.is_shared else None]
        anchors = basis.lower + anchors * (basis.upper - basis.lower)
        means, extremes, target = np.empty(len(rows)), [], np.zeros(1)
        for part in np.array_split(np.arange(len(rows)), 1 + len(rows) * len(anchors) // _AT_ONCE):
            values = self._figures(anchors, rows[part], quantity, is_linear)
            means[part], target = values[0], target + values @ shares[part]
            extremes.append(part[np.unique([values.argmin(axis=1), values.argmax(axis=1)])])
        ends = np.concatenate(extremes)
        values = self._figures(anchors, rows[ends], quantity, is_linear)
        ends = ends[np.unique([values.argmin(axis=1), values.argmax(axis=1)])]
        order, size = np.argsort(means, kind="stable"), max(size // 2, 2 * len(ends))
        even = order[np.searchsorted(shares[order].cumsum(), (np.arange(size) + 0.5) / size)]
        rows, first = rows[np.r_[even, ends]], np.r_[np.full(size, 1 / size), 0.0 * ends]
        values = self._figures(anchors, rows, quantity, is_linear) - target[:, None]
        values /= (np.abs(values).max(axis=1) + 1e-4 * np.abs(target) + 1e-300)[:, None]
        values = np.vstack([np.ones(len(rows)), values])
        lacking = (np.arange(len(values)) == 0) - values @ first
        return rows, first + np.linalg.lstsq(values, lacking, rcond=1e-8 if is_linear else 1e-5)[0]

    def _figures(
        self, x: np.ndarray, rows: np.ndarray, quantity: Quantity, is_linear: bool
    ) -> np.ndarray:
        """Return what a sample must match, (figures, rows); even shares serve every subgroup."""
        shares, parts = np.full(self._size, 1 / self._size), []
        for p in self._predict(self._moved(x, rows, "linear"), shares, "linear"):
            limits = np.nan_to_num(p.limits, posinf=0.0, neginf=0.0)
            parts.append(np.vstack([p.mean, limits, p.drift, p.gradient]))
        values = np.hstack(parts)
        if not is_linear:
            means = [p.mean for p in self._predict(self.design(x, rows), shares, quantity, False)]
            values = np.vstack([np.hstack(means), values])
        return values.reshape(-1, len(rows))

    def design(self, x: np.ndarray, rows: np.ndarray) -> Design:
        """Return some fitted rows once for each x, each row as a subject."""
        frame = self.frame.iloc[np.tile(rows, len(x))].reset_index(drop=True)
        frame = frame.assign(**self.given)
        if len(self.reads) == 1:
            frame[self.reads[0]] = (x if self.is_varying else self._raw(x)).repeat(len(rows))
        with quietly():  # the caller warns of values beyond the range, once
            design = self.blueprint.transform(
                frame,
                response=False,
                subjects=False,
                effects=True,
                time=self.uses_time,
                only=self.smooth.response,
            ).design
        if len(design.endog) < len(frame):
            raise DataError(
                "given= holds a missing value. Give each column a value, or leave it out."
            )
        return self._along(x, design)

    def _along(self, x: np.ndarray, design: Design) -> Design:
        """Set the term's covariate to each x in one run of the rows."""
        x, smooth = x.repeat(len(design.endog) // len(x)), self.smooth
        covariates = [
            x if (t.covariate, t.response) == (smooth.covariate, smooth.response) else values
            for t, values in zip(self.blueprint.smooths, design.smooth, strict=True)
        ]
        return replace(design, smooth=tuple(covariates))

    def _raw(self, x: np.ndarray) -> np.ndarray | pd.Index:
        """Return values of the covariate's column that give x."""
        if self.blueprint.quantities[self.smooth.covariate].expression.is_column:
            return self.smooth.from_numbers(x)
        if (inverse := inverse_of(self.smooth.covariate)) and inverse.name == self.reads[0]:
            return inverse(x)
        design = self.dataset.design
        is_own = design.responses == self.smooth.response
        values, first = np.unique(design.smooth[self.term][is_own], return_index=True)
        column = self.frame[self.reads[0]].to_numpy()[is_own][first]
        if column.dtype.kind in "iuf":
            return np.interp(x, values, column)
        return column[np.searchsorted(values, x).clip(0, len(values) - 1)]


def checked_given(
    given: Given | None, columns: list[str], moving: tuple[str, ...], name: str, user: str = "mean"
) -> Given:
    """Return ``given=``, which may set the ``columns`` but not those that ``name`` runs along."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise OptionError("given must be a dict of columns and values, such as {'age': 50}.")
    for column, value in given.items():
        if column in moving:
            raise OptionError(f"given= holds {column!r}, which {name} runs along. Use at= for it.")
        if column not in columns:
            raise OptionError(
                f"given= holds {column!r}, which the {user} does not use."
                f"{suggest(column, columns)} "
                f"Its columns are {listing(dict.fromkeys([*columns, *moving]), 10)}."
            )
        if is_list_like(value):
            raise OptionError(f"given= needs one value for {column!r}. Call it once for each.")
    return dict(given)
