"""Simulated cohorts whose response is not Gaussian."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit, ndtr

CUTS = np.array([-1.0, 0.3, 1.5])
#: By name: the options of ``from_formula``, and a draw given the linear predictor.
FAMILIES = {
    "binomial": ({"family": "binomial"}, lambda rng, eta: rng.binomial(1, expit(eta))),
    "probit": (
        {"family": sm.families.Binomial(sm.families.links.Probit())},
        lambda rng, eta: rng.binomial(1, ndtr(eta)),
    ),
    "cloglog": (
        {"family": sm.families.Binomial(sm.families.links.CLogLog())},
        lambda rng, eta: rng.binomial(1, -np.expm1(-np.exp(eta))),
    ),
    "poisson": ({"family": "poisson"}, lambda rng, eta: rng.poisson(np.exp(eta))),
    "negbin": (
        {"family": "negbin"},
        lambda rng, eta: rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(eta))),
    ),
    "zip": (
        {"family": "zip"},
        lambda rng, eta: rng.poisson(np.exp(eta)) * (rng.random(len(eta)) > 0.25),
    ),
    "beta": (
        {"family": "beta"},
        lambda rng, eta: rng.beta(15 * expit(eta), 15 * expit(-eta)).clip(1e-9, 1 - 1e-9),
    ),
    "ordinal": (
        {"family": "ordinal"},
        lambda rng, eta: np.searchsorted(CUTS, eta + rng.logistic(size=len(eta))),
    ),
    "censored": (
        {"limits": (0, None)},
        lambda rng, eta: np.maximum(eta + rng.normal(size=len(eta)), 0),
    ),
}
EFFECT, LEVEL = 0.5, 0.7


def cohort(family, n, seed, *, visits=10, gap=2.0, slope=0.0, terms=1):
    """A frame and the true labels: on each term, curves of ``gap * (1 - 2x)`` and its opposite."""
    rng = np.random.default_rng(seed)
    who = np.repeat(np.arange(n), visits)
    data = pd.DataFrame({"id": who, "u": rng.integers(2, size=n)[who]})
    eta = 0.2 + EFFECT * data["u"].to_numpy() + LEVEL * rng.normal(size=n)[who]
    truth = pd.DataFrame(index=pd.RangeIndex(n, name="id"))
    for name in ["x", "z"][:terms]:
        data[name], truth[f"s({name})"] = rng.random(len(who)), rng.integers(2, size=n)
        steepness = gap * (2 * truth[f"s({name})"] - 1) + slope * rng.normal(size=n)
        eta += steepness.to_numpy()[who] * (1 - 2 * data[name].to_numpy())
    return data.assign(y=FAMILIES[family][1](rng, eta)), truth
