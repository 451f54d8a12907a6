"""Proportions that lie strictly between 0 and 1."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy import special

from samem.design.response import ResponseSpec
from samem.families.glmm.family import Glmm
from samem.families.glmm.responses import Pair, Rows, Shape, ShapeParameter

_REMEDY = (
    "Divide a percentage by 100. If values reach 0 or 1, treat them as censored with "
    "limits=(0, 1) and no family, or move all inwards with (y * (n - 1) + 0.5) / n for n rows. "
    "For a share of known trials, use family='binomial'."
)
_EDGE = 1e-15  # a draw may round to 0 or 1, which have no density


class Beta(Glmm):
    """A proportion of variance mean (1 - mean) / (1 + precision); the shape is log precision."""

    name = title = "beta"
    gee, links, support = "Binomial", ("logit",), (0.0, 1.0)
    spec = ResponseSpec("bounded", inside=support, remedy=_REMEDY)
    shapes = (ShapeParameter("dispersion", -4.0, 14.0, 2.0, "Precision (phi)"),)
    ends = "always near 0", "always near 1"

    def rows(self, y: np.ndarray, extras: Rows, offset: float, unit: float) -> Rows:
        return {"y": y, "logit": special.logit(y)}

    def _sizes(self, eta: np.ndarray, shape: Shape) -> Pair:
        """Return the distribution's usual parameters, a and b."""
        precision = np.exp(shape[0])
        return precision * special.expit(eta), precision * special.expit(-eta)

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        y, precision = rows["y"], np.exp(shape[0])
        return special.gammaln(precision) + (precision - 1) * np.log1p(-y) - np.log(y)

    def _slope(self, rows: Rows, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a * b / (a + b) * (rows["logit"] - special.digamma(a) + special.digamma(b))

    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        a, b = self._sizes(eta, shape)
        return a * rows["logit"] - special.gammaln(a) - special.gammaln(b), self._slope(rows, a, b)

    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        a, b = self._sizes(eta, shape)
        slope, trigammas = self._slope(rows, a, b), special.zeta(2, a) + special.zeta(2, b)
        return slope, (a * b / (a + b)) ** 2 * trigammas - slope * (b - a) / (a + b)

    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        mean = special.expit(eta)
        return mean, mean * (1 - mean) / (1 + np.exp(shape[0]))

    def cdf(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        at_most = special.betainc(*self._sizes(eta, shape), rows["y"])
        return at_most, at_most

    def draw(self, rows: Rows, eta: np.ndarray, shape: Shape, rng: Generator) -> np.ndarray:
        return rng.beta(*self._sizes(eta, shape)).clip(_EDGE, 1 - _EDGE)
