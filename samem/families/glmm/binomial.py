"""Yes or no, or successes in some trials."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy import special

from samem.design.blueprint import Blueprint
from samem.design.response import ResponseSpec
from samem.families.glmm.family import Glmm
from samem.families.glmm.responses import Pair, Rows, Shape, normal_hazard


class Binomial(Glmm):
    """Successes in some trials; y is their share."""

    name = title = "binomial"
    gee = in_statsmodels = "Binomial"
    links, spec, support = ("logit", "probit", "cloglog"), ResponseSpec("binary"), (0.0, 1.0)
    ends = "all zeros", "all ones"

    @property
    def argument(self) -> str | None:
        if kind := {"probit": "Probit", "cloglog": "CLogLog"}.get(self.link):
            return f"sm.families.Binomial(sm.families.links.{kind}())"
        return super().argument

    def details(self, blueprint: Blueprint) -> list[str]:
        levels = blueprint.quantities[blueprint.response].levels
        value = "" if "failures" in blueprint.spec.codes else f" = {levels[-1] if levels else 1}"
        return [*super().details(blueprint), f"the event is {blueprint.response}{value}"]

    def rows(self, y: np.ndarray, extras: Rows, offset: float, unit: float) -> Rows:
        trials = extras.get("trials", np.ones(len(y)))
        return {"y": y, "trials": trials, "successes": np.rint(y * trials)}

    def constant(self, rows: Rows, shape: Shape) -> np.ndarray:
        trials, successes = rows["trials"], rows["successes"]
        if (trials == 1).all():
            return np.zeros(len(trials))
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

    def _weighed(self, rows: Rows, eta: np.ndarray, *parts: int) -> Pair:
        (up, down), failures = self._sides(eta), rows["trials"] - rows["successes"]
        first, second = (rows["successes"] * up[k] + failures * down[k] for k in parts)
        return first, second

    def terms(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        if self.link != "logit":
            return self._weighed(rows, eta, 0, 1)
        # log(1 - p) is -log(total), and the slope is trials (1 - p) less the failures.
        trials, successes, total = rows["trials"], rows["successes"], np.exp(eta)
        total += 1
        slope = trials / total
        slope += successes - trials
        np.log(total, out=total)
        total *= -trials
        total += successes * eta
        return total, slope

    def newton(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        if self.link != "logit":
            return self._weighed(rows, eta, 1, 2)
        chance = 1 / (1 + np.exp(-eta))
        expected = rows["trials"] * chance
        return rows["successes"] - expected, expected * (1 - chance)

    def _chance(self, eta: np.ndarray) -> np.ndarray:
        if self.link == "cloglog":
            return -np.expm1(-np.exp(eta))
        return special.expit(eta) if self.link == "logit" else special.ndtr(eta)

    def moments(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        chance = self._chance(eta)
        return chance, chance * (1 - chance) / np.maximum(rows["trials"], 1)

    def cdf(self, rows: Rows, eta: np.ndarray, shape: Shape) -> Pair:
        trials, successes, chance = rows["trials"].astype(int), rows["successes"], self._chance(eta)
        below = special.bdtr(np.maximum(successes - 1, 0), trials, chance) * (successes > 0)
        return below, special.bdtr(successes, trials, chance)

    def draw(self, rows: Rows, eta: np.ndarray, shape: Shape, rng: Generator) -> np.ndarray:
        trials = rows["trials"]
        return rng.binomial(trials.astype(int), self._chance(eta)) / np.maximum(trials, 1)
