"""The distribution of one observation given its linear predictor, with a class for each kind.

Rows lie along the last axis of ``eta``. A kind's ``shape`` holds its unconstrained parameters.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

Shape = tuple[float, ...]
#: Arrays with a value per row: "y", and any of "trials", "lower" and "upper".
Rows = dict[str, np.ndarray]

LARGEST_ETA = 30.0  # a probability or a rate is then as good as 0, and nothing overflows
LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)
_LARGEST_RATE = 1e15  # that numpy can draw a count for


def normal_hazard(z: np.ndarray, log_cdf: np.ndarray) -> np.ndarray:
    """Return phi(z) / Phi(z)."""
    return np.exp(-(z**2) / 2 - LOG_ROOT_2PI - log_cdf)


@dataclass(frozen=True)
class Response:
    """The methods that every kind has."""

    name: ClassVar[str]
    gee: ClassVar[str]  # statsmodels' family for the initial GEE
    support: ClassVar[tuple[float, float]] = (0.0, np.inf)
    link: str = "log"

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each entry of ``shape``, by name."""
        return {}

    @property
    def start(self) -> Shape:
        """A first ``shape``."""
        return ()

    def reported(self, shape: Shape, unit: float) -> dict[str, float]:
        """Return the parameters as the caller reads them."""
        return {}

    def rows(self, y: np.ndarray, extras: Rows, offset: float, unit: float) -> Rows:
        """Return what the other methods need of some rows."""
        return {"y": y}

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        """Return the part of each row's log probability that is free of eta."""
        return np.zeros(len(rows["y"]))

    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Return the rest of the log probability, and its slope in eta."""
        raise NotImplementedError

    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Return that slope, and minus the curvature."""
        raise NotImplementedError

    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of a new observation."""
        raise NotImplementedError

    def cdf(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Return the probabilities of less than y, and of y or less."""
        raise NotImplementedError

    def draw(
        self, rows: Rows, eta: np.ndarray, shape: Shape, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a response for each row."""
        raise NotImplementedError

    def extremes(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Mark the rows that are at the bottom of the response's range, and those at its top."""
        return rows["y"] <= self.support[0], rows["y"] >= self.support[1]


@dataclass(frozen=True)
class Binomial(Response):
    """Successes in some trials; y is their share."""

    name, gee, support = "binomial", "Binomial", (0.0, 1.0)
    link: str = "logit"

    def rows(self, y: np.ndarray, extras: Rows, offset: float, unit: float) -> Rows:
        trials = extras.get("trials", np.ones(len(y)))
        return {"y": y, "trials": trials, "successes": np.rint(y * trials)}

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        trials, successes = rows["trials"], rows["successes"]
        return -np.log1p(trials) - special.betaln(successes + 1, trials - successes + 1)

    def _sides(self, eta: np.ndarray) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        """Return log p with its slope and minus its curvature, and the same for log(1 - p)."""
        if self.link == "probit":
            up, down = special.log_ndtr(eta), special.log_ndtr(-eta)
            rise, fall = normal_hazard(eta, up), normal_hazard(eta, down)
            return (up, rise, rise * (rise + eta)), (down, -fall, fall * (fall - eta))
        rate = np.exp(eta)
        chance = -np.expm1(-rate)
        rise = rate * np.exp(-rate) / chance
        return (np.log(chance), rise, rise * (rise + rate - 1)), (-rate, -rate, rate)

    def _weighed(self, rows: Rows, eta: np.ndarray, *parts: int) -> Any:
        (up, down), failures = self._sides(eta), rows["trials"] - rows["successes"]
        return tuple(rows["successes"] * up[k] + failures * down[k] for k in parts)

    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        if self.link != "logit":
            return self._weighed(rows, eta, 0, 1)
        odds = np.exp(eta)
        total = odds + 1
        odds /= total
        odds *= -rows["trials"]
        odds += rows["successes"]
        np.log(total, out=total)
        total *= -rows["trials"]
        total += rows["successes"] * eta
        return total, odds

    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        if self.link != "logit":
            return self._weighed(rows, eta, 1, 2)
        chance = 1 / (1 + np.exp(-eta))
        expected = rows["trials"] * chance
        return rows["successes"] - expected, expected * (1 - chance)

    def _chance(self, eta: np.ndarray) -> np.ndarray:
        if self.link == "cloglog":
            return -np.expm1(-np.exp(eta))
        return special.expit(eta) if self.link == "logit" else special.ndtr(eta)

    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        chance = self._chance(eta)
        return chance, chance * (1 - chance) / np.maximum(rows["trials"], 1)

    def cdf(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        trials, successes, chance = rows["trials"].astype(int), rows["successes"], self._chance(eta)
        below = special.bdtr(np.maximum(successes - 1, 0), trials, chance) * (successes > 0)
        return below, special.bdtr(successes, trials, chance)

    def draw(
        self, rows: Rows, eta: np.ndarray, shape: Shape, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.binomial(rows["trials"].astype(int), self._chance(eta)) / np.maximum(
            rows["trials"], 1
        )


@dataclass(frozen=True)
class Poisson(Response):
    """A count whose variance is its mean."""

    name, gee = "poisson", "Poisson"

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        y = rows["y"]
        return special.xlogy(y, y) - y - special.gammaln(y + 1)

    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Go by the deviance: for a large count, y eta - rate is mostly rounding."""
        y, base = rows["y"], np.maximum(rows["y"], 1.0)
        gap = eta - np.log(base)
        slope = y - base - base * np.expm1(gap)
        return y * gap + slope, slope

    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        rate = np.exp(eta)
        return rows["y"] - rate, rate

    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        rate = np.exp(eta)
        return rate, rate

    def _at_most(self, y: np.ndarray, rate: np.ndarray, shape: Shape) -> np.ndarray:
        return special.pdtr(y, rate)

    def cdf(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        y, rate = rows["y"], np.exp(eta)
        return self._at_most(np.maximum(y - 1, 0), rate, shape) * (y > 0), self._at_most(
            y, rate, shape
        )

    def draw(
        self, rows: Rows, eta: np.ndarray, shape: Shape, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.poisson(np.minimum(np.exp(eta), _LARGEST_RATE)).astype(float)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """A count of variance mean + alpha mean^2; the shape is log alpha."""

    name, gee = "negbin", "NegativeBinomial"

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {"dispersion": (-12.0, 6.0)}  # from as good as Poisson

    @property
    def start(self) -> Shape:
        return (-1.5,)

    def reported(self, shape: Shape, unit: float) -> dict[str, float]:
        return {"dispersion": float(np.exp(shape[0]))}

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        y, size = rows["y"], np.exp(-shape[0])
        return -np.log(y + size) - special.betaln(y + 1, size)

    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        y, size, odds = rows["y"], np.exp(-shape[0]), np.exp(eta + shape[0])
        return -y * np.log1p(1 / odds) - size * np.log1p(odds), (y - size * odds) / (1 + odds)

    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        y, alpha, rate = rows["y"], np.exp(shape[0]), np.exp(eta)
        excess = 1 + alpha * rate
        return (y - rate) / excess, rate * (1 + alpha * y) / excess**2

    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        rate = np.exp(eta)
        return rate, rate * (1 + np.exp(shape[0]) * rate)

    def _at_most(self, y: np.ndarray, rate: np.ndarray, shape: Shape) -> np.ndarray:
        return special.betainc(np.exp(-shape[0]), y + 1, 1 / (1 + np.exp(shape[0]) * rate))

    def draw(
        self, rows: Rows, eta: np.ndarray, shape: Shape, rng: np.random.Generator
    ) -> np.ndarray:
        frailty = rng.gamma(np.exp(-shape[0]), np.exp(shape[0]), len(eta))
        return super().draw(rows, eta + np.log(frailty + 1e-300), shape, rng)


@dataclass(frozen=True)
class ZeroInflatedPoisson(Poisson):
    """A Poisson count that any visit may replace by zero; the shape is the log odds of that."""

    name = "zip"

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {"zero_inflation": (-12.0, 6.0)}  # from as good as none

    @property
    def start(self) -> Shape:
        return (-2.0,)

    def reported(self, shape: Shape, unit: float) -> dict[str, float]:
        return {"zero_inflation": float(special.expit(shape[0]))}

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        return super().constant(rows, shape) + special.log_expit(-shape[0])

    def _counted(self, rows: Rows, rate: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Return a zero's likelihood, over that of no inflation, and the chance of a true count."""
        by_chance = np.exp(-rate)
        either = by_chance + np.exp(shape[0])
        return either, np.where(rows["y"] > 0, 1.0, by_chance / either)

    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        value, slope = super().terms(rows, eta, shape)
        either, counted = self._counted(rows, np.exp(eta), shape)
        return np.where(rows["y"] > 0, value, np.log(either)), slope * counted

    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        rate = np.exp(eta)
        _, counted = self._counted(rows, rate, shape)
        return rows["y"] - rate * counted, rate * counted * (1 - rate * (1 - counted))

    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        rate, zeros = np.exp(eta), special.expit(shape[0])
        return (1 - zeros) * rate, (1 - zeros) * rate * (1 + zeros * rate)

    def _at_most(self, y: np.ndarray, rate: np.ndarray, shape: Shape) -> np.ndarray:
        return 1 - special.expit(-shape[0]) * special.pdtrc(y, rate)

    def draw(
        self, rows: Rows, eta: np.ndarray, shape: Shape, rng: np.random.Generator
    ) -> np.ndarray:
        return super().draw(rows, eta, shape, rng) * (
            rng.random(len(eta)) > special.expit(shape[0])
        )
