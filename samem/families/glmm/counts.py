"""Counts: Poisson, overdispersed, or with excess zeros."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator
from scipy import special

from samem.design.response import ResponseSpec
from samem.families.base import Family
from samem.families.glmm.family import Glmm
from samem.families.glmm.responses import Pair, Rows, Shape, ShapeParameter
from samem.mixture.structure import Parameters

_LARGEST_RATE = 1e15  # that numpy can draw a count for


class Poisson(Glmm):
    """A count whose variance is its mean."""

    name, links, spec, support = "poisson", ("log",), ResponseSpec("count"), (0.0, np.inf)
    title = gee = in_statsmodels = "Poisson"

    @property
    def richer(self) -> dict[str, Family]:
        kinds = () if self.shapes else (NegativeBinomial, ZeroInflatedPoisson)
        return {kind.name: kind() for kind in kinds}

    def remedies(self, is_heaped: bool) -> list[str]:
        kinds = (kind for kind in (NegativeBinomial, ZeroInflatedPoisson) if kind.name != self.name)
        return [f"family={kind.name!r} for {kind.allows_for}" for kind in kinds]

    def remarks(self, parameters: Parameters) -> Iterator[str]:
        for entry, value in zip(self.shapes, parameters.variance.shape, strict=True):
            if value < entry.lowest / 2:
                name = entry.name.replace("_", " ")
                yield f"The {name} is as good as zero: family='poisson' would fit as well."

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        y = rows["y"]
        return special.xlogy(y, y) - y - special.gammaln(y + 1)

    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        """Go by the deviance: for a large count, y eta - rate is mostly rounding."""
        y, base = rows["y"], np.maximum(rows["y"], 1.0)
        gap = eta - np.log(base)
        slope = y - base - base * np.expm1(gap)
        return y * gap + slope, slope

    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        rate = np.exp(eta)
        return rows["y"] - rate, rate

    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        rate = np.exp(eta)
        return rate, rate

    def _at_most(self, y: np.ndarray, rate: np.ndarray, shape: Shape) -> np.ndarray:
        return special.pdtr(y, rate)

    def cdf(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        y, rate = rows["y"], np.exp(eta)
        below = self._at_most(np.maximum(y - 1, 0), rate, shape) * (y > 0)
        return below, self._at_most(y, rate, shape)

    def draw(self, rows: Rows, eta: np.ndarray, shape: Shape, rng: Generator) -> np.ndarray:
        return rng.poisson(np.minimum(np.exp(eta), _LARGEST_RATE)).astype(float)


class NegativeBinomial(Poisson):
    """A count of variance mean + alpha mean^2; the shape is log alpha."""

    name, title, allows_for = "negbin", "negative binomial", "overdispersion"
    gee = in_statsmodels = "NegativeBinomial"
    shapes = (ShapeParameter("dispersion", -12.0, 6.0, -1.5, "Dispersion (alpha)"),)

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        y, size = rows["y"], np.exp(-shape[0])
        return -np.log(y + size) - special.betaln(y + 1, size)

    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        y, size, odds = rows["y"], np.exp(-shape[0]), np.exp(eta + shape[0])
        return -y * np.log1p(1 / odds) - size * np.log1p(odds), (y - size * odds) / (1 + odds)

    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        y, alpha, rate = rows["y"], np.exp(shape[0]), np.exp(eta)
        excess = 1 + alpha * rate
        return (y - rate) / excess, rate * (1 + alpha * y) / excess**2

    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        rate = np.exp(eta)
        return rate, rate * (1 + np.exp(shape[0]) * rate)

    def _at_most(self, y: np.ndarray, rate: np.ndarray, shape: Shape) -> np.ndarray:
        return special.betainc(np.exp(-shape[0]), y + 1, 1 / (1 + np.exp(shape[0]) * rate))

    def draw(self, rows: Rows, eta: np.ndarray, shape: Shape, rng: Generator) -> np.ndarray:
        frailty = rng.gamma(np.exp(-shape[0]), np.exp(shape[0]), eta.shape)
        return super().draw(rows, eta + np.log(frailty + 1e-300), shape, rng)


class ZeroInflatedPoisson(Poisson):
    """A Poisson count that any visit may replace by zero; the shape is the log odds of that."""

    name, title, allows_for, in_statsmodels = "zip", "zero-inflated Poisson", "excess zeros", ""
    shapes = (
        ShapeParameter("zero_inflation", -12.0, 6.0, -2.0, "Share of excess zeros", special.expit),
    )

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        return super().constant(rows, shape) + special.log_expit(-shape[0])

    def _counted(self, rows: Rows, rate: np.ndarray, shape: Shape) -> Pair:
        """Return a zero's likelihood, over that of no inflation, and the chance of a true count."""
        by_chance = np.exp(-rate)
        either = by_chance + np.exp(shape[0])
        return either, np.where(rows["y"] > 0, 1.0, by_chance / either)

    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        value, slope = super().terms(rows, eta, shape)
        either, counted = self._counted(rows, np.exp(eta), shape)
        return np.where(rows["y"] > 0, value, np.log(either)), slope * counted

    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        rate = np.exp(eta)
        _, counted = self._counted(rows, rate, shape)
        return rows["y"] - rate * counted, rate * counted * (1 - rate * (1 - counted))

    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        rate, zeros = np.exp(eta), special.expit(shape[0])
        return (1 - zeros) * rate, (1 - zeros) * rate * (1 + zeros * rate)

    def _at_most(self, y: np.ndarray, rate: np.ndarray, shape: Shape) -> np.ndarray:
        return 1 - special.expit(-shape[0]) * special.pdtrc(y, rate)

    def draw(self, rows: Rows, eta: np.ndarray, shape: Shape, rng: Generator) -> np.ndarray:
        counts = super().draw(rows, eta, shape, rng)
        return counts * (rng.random(eta.shape) > special.expit(shape[0]))
