"""Responses that show part of a latent measurement: its category, or its value within limits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import special

from samem.design.blueprint import Blueprint
from samem.design.response import ResponseSpec
from samem.families.base import Family
from samem.families.errors import Independent
from samem.families.glmm.family import Glmm
from samem.families.glmm.responses import (
    LOG_ROOT_2PI,
    Pair,
    Rows,
    Shape,
    ShapeParameter,
    normal_hazard,
)
from samem.mixture.structure import Parameters

_OUTERMOST = 200.0  # stands for the thresholds at either end, which are infinite


@dataclass(frozen=True)
class Ordinal(Glmm):
    """Proportional odds: P(y <= k) = expit(cut k - eta).

    The first cut is 0, since eta has an intercept, and the shape holds the logs of the steps.
    """

    values: tuple[float, ...] = ()

    name, title, gee, links = "ordinal", "cumulative ordinal", "Ordinal", ("logit",)
    spec = ResponseSpec("ordinal")

    @classmethod
    def of(cls, spec: ResponseSpec, link: str, errors: Independent) -> Family:
        return cls(spec.values)

    @property
    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    @property
    def categories(self) -> tuple[float, ...]:
        return self.values

    @property
    def shapes(self) -> tuple[ShapeParameter, ...]:
        """It starts from equally common categories, widened as random effects widen them."""
        cuts = 1.2 * special.logit(np.arange(1, len(self.values)) / len(self.values))
        steps = enumerate(np.log(np.diff(cuts)).tolist(), 1)
        return tuple(ShapeParameter(f"step {k}", -12.0, 4.0, start) for k, start in steps)

    def working(self, has_effects: bool) -> tuple[str, float | None]:
        return "independence", None

    def details(self, blueprint: Blueprint) -> list[str]:
        levels = blueprint.quantities[blueprint.response].levels or map("{:g}".format, self.values)
        return [*super().details(blueprint), " < ".join(map(str, levels))]

    def thresholds(self, parameters: Parameters) -> np.ndarray:
        return self.cuts(parameters.variance.shape)

    def indicator(self, category: int) -> Glmm:
        return replace(self, values=tuple(np.eye(len(self.values))[category]))

    def cuts(self, shape: Shape) -> np.ndarray:
        """Return the thresholds, less the first."""
        return np.cumsum([0.0, *np.exp(shape)])

    def rows(self, y: np.ndarray, extras: Rows, offset: float, unit: float) -> Rows:
        return {"y": y, "code": np.searchsorted(self.values, np.nan_to_num(y))}

    def _edges(self, rows: Rows, shape: Shape) -> Pair:
        edges = np.concatenate([[-_OUTERMOST], self.cuts(shape), [_OUTERMOST]])
        return edges[rows["code"]], edges[rows["code"] + 1]

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        lower, upper = self._edges(rows, shape)
        return np.log(-np.expm1(lower - upper))

    def _tails(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        """Return the chances of y or more, and of y or less, whose product is nearly y's."""
        (lower, upper), odds = self._edges(rows, shape), np.exp(eta)
        more, upper = odds + np.exp(lower), np.exp(upper)
        np.divide(odds, more, out=more)
        odds += upper
        return more, np.divide(upper, odds, out=odds)

    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        more, less = self._tails(rows, eta, shape)
        slope = less - more
        more *= less
        return np.log(more, out=more), slope

    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        more, less = self._tails(rows, eta, shape)
        return less - more, more * (1 - more) + less * (1 - less)

    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        values = np.array(self.values) - self.values[0]
        mean, square = np.zeros((2, *eta.shape))
        for cut, step, rise in zip(
            self.cuts(shape), np.diff(values), np.diff(values**2), strict=True
        ):
            above = special.expit(eta - cut)
            mean, square = mean + step * above, square + rise * above
        return self.values[0] + mean, square - mean**2

    def cdf(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        more, less = self._tails(rows, eta, shape)
        return 1 - more, less

    def draw(self, rows: Rows, eta: np.ndarray, shape: Shape, rng: Generator) -> np.ndarray:
        latent = eta + rng.logistic(size=eta.shape)
        return np.array(self.values)[np.searchsorted(self.cuts(shape), latent)]


@dataclass(frozen=True)
class Censored(Glmm):
    """A normal response that is recorded as its limit wherever it passes one.

    Its shape is the log of the errors' standard deviation. ``limits`` are those given as numbers.
    """

    limits: tuple[float, float] = (-np.inf, np.inf)

    name, title, gee, links = "censored", "censored Gaussian", "Gaussian", ("identity",)
    argument, is_measured = None, True
    allows_for = "censoring where the response piles up"
    refusal = (
        "its likelihood is integrated row by row, over independent normal errors of one variance"
    )
    ends = "always at the bottom of the range", "always at the top of the range"
    shapes = (ShapeParameter("error", -12.0, 4.0, -0.3),)

    @classmethod
    def of(cls, spec: ResponseSpec, link: str, errors: Independent) -> Family:
        return cls(spec.limits)

    @property
    def support(self) -> tuple[float, float]:
        return self.limits

    censored_at = support

    def details(self, blueprint: Blueprint) -> list[str]:
        codes = blueprint.spec.codes
        return [
            f"{end} limit {codes.get(end, f'{x:g}')}"
            for end, x in zip(("lower", "upper"), self.limits, strict=True)
            if end in codes or np.isfinite(x)
        ]

    def widened(self, shape: Shape, variance: np.ndarray) -> tuple[Shape, np.ndarray]:
        """Normal effects only widen a normal error."""
        return (np.log(np.exp(2 * shape[0]) + variance) / 2,), np.zeros(1)

    def reported(self, parameters: Parameters, unit: float) -> dict[str, float]:
        return {"error": float(np.exp(2 * parameters.variance.shape[0]) * unit**2)}

    def rows(self, y: np.ndarray, extras: Rows, offset: float, unit: float) -> Rows:
        lower, upper = (
            extras.get(end, np.full(len(y), limit))
            for end, limit in zip(("lower", "upper"), self.limits, strict=True)
        )
        standard = {
            name: (x - offset) / unit for name, x in (("y", y), ("lower", lower), ("upper", upper))
        }
        # 1 at the floor and -1 at the ceiling.
        return standard | {
            "side": 1.0 * (y <= lower) - (y >= upper),
            "log_unit": np.full(len(y), np.log(unit)),
        }

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        return (rows["side"] == 0) * -(LOG_ROOT_2PI + shape[0] + rows["log_unit"])

    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        spread, censored = np.exp(shape[0]), np.flatnonzero(rows["side"])
        z, side = (rows["y"] - eta) / spread, rows["side"][censored]
        value, inside = -(z**2) / 2, side * z[..., censored]
        value[..., censored] = log_cdf = special.log_ndtr(inside)
        z[..., censored] = -side * normal_hazard(inside, log_cdf)
        return value, z / spread

    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        slope, precision = self.terms(rows, eta, shape)[1], np.exp(-2 * shape[0])
        curvature = np.clip(slope * (slope / precision + eta - rows["y"]), 0.0, 1.0)
        return slope, precision * np.where(rows["side"], curvature, 1.0)

    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        spread = np.exp(shape[0])
        a, b = (
            np.clip((rows[end] - eta) / spread, -_OUTERMOST, _OUTERMOST)
            for end in ("lower", "upper")
        )
        below, above = special.ndtr(a), special.ndtr(-b)
        at_a, at_b = (np.exp(-(z**2) / 2 - LOG_ROOT_2PI) for z in (a, b))
        mean = a * below + b * above + at_a - at_b
        square = a**2 * below + b**2 * above + 1 - below - above + a * at_a - b * at_b
        variance = spread**2 * (square - mean**2).clip(0)
        return np.clip(eta + spread * mean, rows["lower"], rows["upper"]), variance

    def cdf(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        at_most = special.ndtr((rows["y"] - eta) / np.exp(shape[0]))
        return at_most * (rows["side"] <= 0), np.where(rows["side"] < 0, 1.0, at_most)

    def draw(self, rows: Rows, eta: np.ndarray, shape: Shape, rng: Generator) -> np.ndarray:
        """Draw the latent response; its caller cuts it at the limits, in their own units."""
        return eta + np.exp(shape[0]) * rng.standard_normal(eta.shape)

    def extremes(self, rows: Rows) -> Pair:
        return rows["side"] > 0, rows["side"] < 0
