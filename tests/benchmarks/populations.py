"""Awkward cohorts: one population that is not Gaussian, and true subgroups with nuisance added."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import samem
from tests.benchmarks import cohorts
from tests.benchmarks.cohorts import CASE_FORMULAS

NOISE = np.sqrt(0.1)
LEVEL = np.sqrt(0.2)


def serial_errors(rng, subject, x, correlation=0.7):
    """Errors of unit variance that follow an AR(1) along x within each subject."""
    order = np.lexsort((x, subject))
    errors = rng.standard_normal(len(x))
    carried = correlation * (np.diff(subject[order], prepend=-1) == 0)
    for row in np.flatnonzero(carried):
        errors[row] = carried[row] * errors[row - 1] + np.sqrt(1 - correlation**2) * errors[row]
    return errors[np.argsort(order)]


def _centred(values):
    return values - values.mean()


def _in_windows(data, entry):
    """Each subject is seen over a quarter of the range, of a curve too sharp for the basis."""
    data["x"] = 0.75 * entry + 0.25 * data.x
    return {"extra": 2 * np.tanh(25 * (data.x - 0.4))}


# Each entry replaces some of a plain cohort's levels, noise and deviations from the one curve.
# ``own`` spreads a value a subject over the rows.
ONE_POPULATION = {
    "nothing awkward": lambda rng, d, own: {},
    "AR(1) errors": lambda rng, d, own: {
        "noise": NOISE * serial_errors(rng, d.id.values, d.x.values)
    },
    "random slopes": lambda rng, d, own: {"extra": own(rng.normal) * (d.x - 0.5)},
    "t(3) errors": lambda rng, d, own: {"noise": NOISE * rng.standard_t(3, len(d))},
    "unequal noise": lambda rng, d, own: {
        "noise": NOISE * np.exp(0.6 * own(rng.normal)) * rng.standard_normal(len(d))
    },
    "skewed levels": lambda rng, d, own: {"level": _centred(own(rng.exponential))},
    "skewed slopes": lambda rng, d, own: {"extra": 1.5 * _centred(own(rng.lognormal)) * d.x},
    "uniform slopes": lambda rng, d, own: {"extra": 8 * (own(rng.uniform) - 0.5) * (d.x - 0.5)},
    "shifted in time": lambda rng, d, own: {
        "extra": 2 * (np.cos(np.pi * (d.x + 0.25 * own(rng.normal))) - np.cos(np.pi * d.x))
    },
    "a bend at a random time": lambda rng, d, own: {
        "extra": 6 * np.maximum(0, d.x - own(rng.uniform))
    },
    "a step at a random time": lambda rng, d, own: {
        "extra": 1.5 * np.tanh(8 * (d.x - 0.2 - 0.6 * own(rng.uniform)))
    },
    "a peak at a random time": lambda rng, d, own: {
        "extra": 3 * np.exp(-(((d.x - 0.2 - 0.6 * own(rng.uniform)) / 0.2) ** 2))
    },
    "a sharp curve seen in windows": lambda rng, d, own: _in_windows(d, own(rng.uniform)),
    "gross errors": lambda rng, d, own: {
        "noise": NOISE * rng.standard_normal(len(d)) * np.where(rng.random(len(d)) < 0.02, 15, 1)
    },
    "slopes on a correlated covariate": lambda rng, d, own: {
        "extra": 1.5 * own(rng.normal) * (d.w - 0.5),
        "formula": "y ~ s(x) + s(w) + (1|id)",
    },
    "normal, seen through exp()": lambda rng, d, own: {
        "extra": own(rng.normal) * (d.x - 0.5),
        "seen": lambda y: np.exp(y / 2),
    },
    "normal, seen through a logistic curve": lambda rng, d, own: {
        "extra": own(rng.normal) * (d.x - 0.5),
        "seen": lambda y: 30 / (1 + np.exp(-1 - y)),
    },
}
TWO_LEVELS = {
    "two levels": lambda rng, d, own: {"level": np.sign(own(rng.normal)) + 0.2 * own(rng.normal)}
}


def one_population(kind, n, seed):
    """A cohort with no subgroups, unless it has "two levels", and the formula to fit it with."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(np.arange(n), rng.integers(10, 21, n))})
    data["x"] = rng.random(len(data))
    data["w"] = 0.6 * data.x + 0.4 * rng.random(len(data))

    def own(draw):
        return draw(size=n)[data.id]

    parts = {
        "level": LEVEL * own(rng.normal),
        "noise": NOISE * rng.standard_normal(len(data)),
        "extra": 0.0,
        "formula": "y ~ s(x) + (1|id)",
        "seen": lambda y: y,
    } | (ONE_POPULATION | TWO_LEVELS)[kind](rng, data, own)
    y = 2 * np.cos(np.pi * data.x) + parts["level"] + parts["extra"] + parts["noise"]
    data["y"] = parts["seen"](y)
    return data, parts["formula"]


BASES = {"Case I": (1, 0.1), "Case II": (2, 0.1), "Case III": (3, 0.1), "Case III, noisy": (3, 2.0)}
ADDED = ("nothing", "AR(1) errors", "random slopes", "t(3) errors")


def with_subgroups(base, added, n, seed):
    """One of the paper's cohorts with nuisance along x2; its formula and true memberships."""
    case, variance = BASES[base]
    replaced = added.endswith("errors")
    data, truth = samem.datasets.simulate(
        case, n, seed, noise_variance=1e-12 if replaced else variance
    )
    rng = np.random.default_rng([seed, 1])
    subject, x = pd.factorize(data["id"])[0], data["x2"].to_numpy()
    if added == "AR(1) errors":
        data["y"] += np.sqrt(variance) * serial_errors(rng, subject, x)
    elif added == "t(3) errors":
        data["y"] += np.sqrt(variance) * rng.standard_t(3, len(data))
    elif added == "random slopes":
        data["y"] += rng.standard_normal(n)[subject] * (x - 0.5)
    return data, CASE_FORMULAS[case], truth


def unequal(shares, n, seed, accuracy=0.95):
    """Subgroups at the most noise at which the true parameters label each one this well.

    Returns the frame and the true memberships; the formula is ``y ~ s(x1) + (1|id)``.
    """
    rng = np.random.default_rng(seed)
    labels = cohorts.partition(rng, n, shares)
    return cohorts.cohort(rng, [labels], noise_variance=_noise_for(tuple(shares), accuracy))


@cache
def _noise_for(shares, accuracy):
    rng, size, each = np.random.default_rng(0), len(shares), 3000
    labels = np.repeat(np.arange(size), each)
    seen = np.arange(20) < rng.integers(10, 21, (len(labels), 1))
    x, level, noise = (
        rng.random(seen.shape),
        rng.normal(size=(len(labels), 1)),
        rng.normal(size=seen.shape),
    )
    curves = np.array([shape(x) for shape in cohorts.SHAPES[:size]])
    signal = curves[labels, range(len(labels))] + LEVEL * level

    def shortfall(variance):
        residuals = (signal + np.sqrt(variance) * noise - curves) * seen
        shared = LEVEL**2 / (variance + LEVEL**2 * seen.sum(axis=1))
        squares = ((residuals**2).sum(axis=2) - shared * residuals.sum(axis=2) ** 2) / variance
        guess = (np.log(shares)[:, None] - squares / 2).argmax(axis=0)
        return (guess == labels).reshape(size, each).mean(axis=1).min() - accuracy

    return brentq(shortfall, 0.01, 100, xtol=1e-3)


def realistic(n, seed):
    """One population with 3 to 8 visits: normal levels and slopes, a random walk, and error."""
    rng = np.random.default_rng(seed)
    who = np.repeat(np.arange(n), rng.integers(3, 9, n))
    data = pd.DataFrame({"id": who, "gap": rng.uniform(0.5, 1.5, len(who))})
    data["gap"] *= data["id"].duplicated()
    data["step"] = rng.normal(0, 0.2 * np.sqrt(data["gap"]))
    time, walk = data.groupby("id")[["gap", "step"]].cumsum().to_numpy().T
    level, slope = rng.normal(0, [[0.7], [0.12]], (2, n))[:, who]
    y = 0.6 * np.log1p(time) + level + slope * time + walk + rng.normal(0, 0.25, len(who))
    return pd.DataFrame({"id": who, "time": time, "y": y})


def two_slopes(n, seed, *, visits=5, share=0.3, level=0.0, slope=2.0, noise=0.5, rho=0.0):
    """A parabola, to which subgroup ``g`` adds a line; ``personal`` is ``mean`` plus a level."""
    rng = np.random.default_rng(seed)
    who, visit = np.divmod(np.arange(n * visits), visits)
    t, g = np.sort(rng.random((n, visits))).ravel(), (rng.random(n) < share)[who] * 1
    mean = t**2 + g * (level + slope * (t - 0.5))
    personal = mean + rng.normal(0, 0.7, n)[who]
    y = personal + noise * serial_errors(rng, who, t, rho)
    return pd.DataFrame(
        {"id": who, "visit": visit, "t": t, "g": g, "mean": mean, "personal": personal, "y": y}
    )
