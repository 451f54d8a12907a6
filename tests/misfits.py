"""Small cohorts, each with a model that is true of it or wrong in one way."""

import numpy as np
import pandas as pd
from scipy.special import expit

import samem

VISITS = 6
LEVEL, SLOPE = "y ~ s(time, df=3) + (1|id)", "y ~ s(time, df=3) + (1 + time|id)"
CURVE = "y ~ s(time, df=3) + (s(time, df=3)|id)"

#: By name: the response, the formula and the options. In all of these but the first, subjects drop
#: out the more often, the higher their last value was.
TRUE = {
    "normal, nobody leaves": ("level", LEVEL, {}),
    "random slopes": ("slope", SLOPE, {}),
    "t tails and CAR(1)": ("heavy", LEVEL, {"tails": "t", "cov_struct": "car1", "time": "time"}),
    "two subgroups, one dying sooner": ("kinds", LEVEL, {"event": "Surv(exit, died)"}),
    "two responses, weights": ("slope", [SLOPE, LEVEL.replace("y", "z")], {"weights": "w"}),
    "a detection limit": ("floored", LEVEL, {"limits": (0, None)}),
    "binary": ("binary", LEVEL, {"family": "binomial"}),
    "negative binomial": ("overdispersed", LEVEL, {"family": "negbin"}),
    "counts with a random curve": ("curved", CURVE, {"family": "poisson"}),
}
WRONG = {
    "a lognormal marker as normal": ("lognormal", SLOPE, {}),
    "a skewed marker as t": ("lognormal", SLOPE, {"tails": "t"}),
    "a score out of 30 as normal": ("score", SLOPE, {}),
    "a detection limit ignored": ("floored", LEVEL, {}),
    "overdispersion ignored": ("overdispersed", LEVEL, {"family": "poisson"}),
    "random slopes ignored": ("slope", LEVEL, {}),
    "serial errors ignored": ("serial", LEVEL, {}),
    "a peak as a straight line": ("peak", "y ~ s(time, df=2) + (1|id)", {}),
}


def cohort(response, seed, n=100, leaving=True):
    rng, shape = np.random.default_rng(seed), (n, VISITS)
    time = np.arange(VISITS) + rng.uniform(-0.3, 0.3, shape) * (np.arange(VISITS) > 0)
    level, slope, bend = rng.normal(size=(3, n, 1))
    noise, rises = rng.normal(size=shape), rng.random((n, 1)) < 0.4
    drift = noise.copy()
    for k in range(1, VISITS):
        carried = 0.7 ** (time[:, k] - time[:, k - 1])
        drift[:, k] = carried * drift[:, k - 1] + np.sqrt(1 - carried**2) * noise[:, k]
    mean = level + 0.2 * time
    sloped = mean + 0.3 * slope * time + 0.5 * noise
    y = {
        "level": lambda: mean + 0.5 * noise,
        "slope": lambda: sloped,
        "serial": lambda: 0.5 * level + drift,
        "heavy": lambda: 0.2 * time + (level + drift) / np.sqrt(rng.chisquare(5, (n, 1)) / 5),
        "kinds": lambda: level + rises * 0.6 * time + 0.5 * noise,
        "peak": lambda: mean + np.exp(-((time - 2) ** 2)) + 0.5 * noise,
        "floored": lambda: (mean + 0.5 * noise).clip(0),
        "lognormal": lambda: np.exp(0.7 * sloped),
        "score": lambda: np.rint(30 * expit(1.5 + sloped)),
        "binary": lambda: 1 * (rng.random(shape) < expit(1.5 * mean - 1)),
        "overdispersed": lambda: rng.poisson(np.exp(1 + 0.6 * mean) * rng.gamma(2, 0.5, shape)),
        "curved": lambda: rng.poisson(
            np.exp(0.5 + 0.5 * mean + 0.15 * slope * time + 0.06 * bend * (time - 2.5) ** 2)
        ),
    }[response]()
    # The line is that of the first visits, so leaving depends only on what has been seen.
    is_high = y > np.quantile(y[:, 0], 0.5 if response == "binary" else 0.8)
    leaves = leaving & (rng.random(shape) < np.where(is_high, 0.4, 0.03))
    end = rng.exponential(np.where(rises, 4, 20)) if response == "kinds" else np.full((n, 1), 9.0)
    columns = {"id": np.arange(n)[:, None], "time": time, "y": y, "w": rng.uniform(1, 4, (n, 1))}
    columns |= {
        "z": level + bend + rng.normal(size=shape),
        "exit": end.clip(max=6),
        "died": end < 6,
    }
    data = pd.DataFrame({name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()})
    return data[((leaves.cumsum(axis=1) == leaves) & (time < end)).ravel()]


def fit(case, seed=0, n=100):
    response, formula, options = (TRUE | WRONG)[case]
    data = cohort(response, seed, n, leaving="nobody leaves" not in case)
    return samem.from_formula(formula, data, **options).fit(n_subgroups=1 + (response == "kinds"))
