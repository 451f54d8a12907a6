"""A plain mixture likelihood with a full matrix a subject, from the public results alone.

It shares no code with the engine, so the tests can hold the two against each other.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy import special, stats

import samem

FORMULA = "y ~ u + s(x1) + s(x2) + (1|id)"


def small_cohort(seed=0, n=40, noise=1.0, terms=2, visits=(1, 8)):
    """Two overlapping subgroups a term, at uneven visits; returns the frame and true labels."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(visits[0], visits[1] + 1, n)
    subject = np.repeat(np.arange(n), counts)
    data = pd.DataFrame({"id": subject, "time": rng.uniform(0.2, 1.5, len(subject))})
    data["time"] = data.groupby("id")["time"].cumsum()
    data["u"] = rng.integers(2, size=n)[subject]
    data["age"] = rng.normal(size=n)[subject]
    y = data["u"] + rng.normal(0, 0.7, n)[subject] + rng.normal(0, noise, len(subject))
    truth = {}
    for j in range(1, terms + 1):
        x = data[f"x{j}"] = rng.random(len(subject))
        truth[f"s(x{j})"] = labels = (rng.random(n) < 0.4).astype(int)
        y += np.where(labels[subject], 2.5 - 5 * x, 3 * x - 1.5)
    return data.assign(y=y), pd.DataFrame(truth)


def fitted(formula=FORMULA, data=None, n_subgroups=2, options=None, **fit):
    data = small_cohort()[0] if data is None else data
    return samem.from_formula(formula, data, **(options or {})).fit(n_subgroups=n_subgroups, **fit)


def correlation(times, cov_struct, rho):
    steps = np.arange(len(times)) if cov_struct == "ar1" else np.asarray(times)
    if cov_struct in ("ar1", "car1"):
        return rho ** np.abs(steps[:, None] - steps)
    return np.eye(len(times)) + (cov_struct == "exchangeable") * (rho or 0) * (
        1 - np.eye(len(times))
    )


class Dense:
    """The fitted mixture, for formulas whose linear part is ``1 + u``."""

    def __init__(self, res, cov_struct="independence"):
        self.res, self.cov_struct = res, cov_struct
        self.terms = list(res.n_subgroups.index)
        self.labels = list(product(*(range(m) for m in res.n_subgroups)))
        self.shares = [res.posterior(term).mean().to_numpy() for term in self.terms]
        self.prior = np.array(
            [np.prod([s[g] for s, g in zip(self.shares, own, strict=True)]) for own in self.labels]
        )

    def means(self, rows):
        """The mean of the rows under each joint label, (labels, rows)."""
        curves = []
        # The likelihood keeps to the spline where curves() would go on straight.
        for term, smooth in zip(self.terms, self.res._fitted.blueprint.smooths, strict=True):
            coefficients = self.res.params.filter(like=term).to_numpy().reshape(-1, smooth.basis.df)
            curves.append(coefficients @ smooth.basis(rows[term[2:-1]].to_numpy()).T)
        linear = self.res.fe_params["Intercept"] + self.res.fe_params["u"] * rows["u"].to_numpy()
        return np.array(
            [linear + sum(c[g] for c, g in zip(curves, own, strict=True)) for own in self.labels]
        )

    def effects(self, rows):
        return rows.assign(Intercept=1.0)[list(self.res.cov_re.index)].to_numpy()

    def covariance(self, rows):
        z = self.effects(rows)
        errors = correlation(rows["time"], self.cov_struct, self.res.dep_params)
        return z @ self.res.cov_re.to_numpy() @ z.T + self.res.scale * errors

    def log_joint(self, rows):
        residuals = rows["y"].to_numpy() - self.means(rows)
        density = stats.multivariate_normal(cov=self.covariance(rows)).logpdf(residuals)
        return np.log(self.prior) + density

    def loglike(self, data):
        return sum(special.logsumexp(self.log_joint(rows)) for _, rows in data.groupby("id"))

    def forecast(self, past, future):
        """The mean and variance of later responses, with the parameters taken as known."""
        both, k = pd.concat([past, future]), len(past)
        weights, means, cov = (
            special.softmax(self.log_joint(past)),
            self.means(both),
            self.covariance(both),
        )
        gain = np.linalg.solve(cov[:k, :k], cov[:k, k:])
        each = means[:, k:] + (past["y"].to_numpy() - means[:, :k]) @ gain
        mean = weights @ each
        return mean, np.diag(cov[k:, k:] - cov[k:, :k] @ gain) + weights @ (each - mean) ** 2
