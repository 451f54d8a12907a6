"""Simulated cohorts beyond the paper's three, and the scoring of a fit against the truth."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from samem import metrics

CASE_FORMULAS = {
    1: "y ~ s(x1) + s(x2) + (0 + z|id)",
    2: "y ~ s(x1) + s(x2) + (0 + z|id)",
    3: "y ~ u + s(x1) + s(x2) + s(x3) + (1|id)",
}
PBC_FORMULA = "log(bili) ~ gender + drug + s(time) + s(log(SGOT)) + (1|id)"

# Five shapes that average zero on (0, 1), of about the size of the paper's.
SHAPES = (
    lambda x: 3 * x - 1.5,
    lambda x: 2.5 - 5 * x,
    lambda x: 1.5 * np.cos(2 * np.pi * x),
    lambda x: 1.5 * np.sin(2 * np.pi * x) + 2 * x - 1,
    lambda x: -1.5 * np.cos(2 * np.pi * x),
)
# Unequal subgroups by their number; the smallest has 5% of the subjects.
SHARES = {
    2: [0.95, 0.05],
    3: [0.65, 0.3, 0.05],
    4: [0.5, 0.3, 0.15, 0.05],
    5: [0.4, 0.25, 0.2, 0.1, 0.05],
}


def partition(rng, n, shares):
    """Labels from 0 in the given proportions, in random order."""
    bounds = np.round(np.cumsum(shares) * n)
    return rng.permutation(np.searchsorted(bounds, np.arange(n), side="right"))


def cohort(rng, labels, curves=SHAPES, *, counts=None, levels=None, noise_variance=0.1):
    """A random-intercept cohort and its true memberships, as ``simulate`` returns them.

    ``labels`` has an array for each of the terms x1, x2 and so on; it picks each subject's curve.
    Visits, levels and noise are by default those of Case III.
    """
    n = len(labels[0])
    counts = rng.integers(10, 21, n) if counts is None else counts
    levels = rng.normal(scale=np.sqrt(0.2), size=n) if levels is None else levels
    subject = np.repeat(np.arange(n), counts)
    data = pd.DataFrame({"id": subject + 1})
    data["time"] = data.groupby("id").cumcount() + 1
    y = levels[subject] + rng.normal(scale=np.sqrt(noise_variance), size=len(subject))
    truth = pd.DataFrame(index=pd.RangeIndex(1, n + 1, name="id"))
    for number, term_labels in enumerate(labels, start=1):
        x = data[f"x{number}"] = rng.random(len(subject))
        y += on_own_curve(curves, term_labels[subject], x)
        truth[f"s(x{number})"] = term_labels + 1
    return data.assign(y=y), truth


def on_own_curve(curves, labels, x):
    """Each row's value on the curve that its label, from 0, picks."""
    return np.piecewise(x, [labels == subgroup for subgroup in range(len(curves))], curves)


def centred_curves(curves, data, truth, variable, at):
    """The curves on a grid, (m, points), less the term's mean over the rows; and that mean."""
    labels = truth[f"s({variable})"].loc[data["id"]].to_numpy() - 1
    centre = on_own_curve(curves, labels, data[variable].to_numpy()).mean()
    return np.array([curve(at) for curve in curves]) - centre, centre


def matching_labels(res, truth, term):
    """The fitted label of each true subgroup, in order."""
    fitted = range(1, res.n_subgroups[term] + 1)
    table = pd.crosstab(truth[term], res.memberships[term]).reindex(columns=fitted, fill_value=0)
    return linear_sum_assignment(table.to_numpy(), maximize=True)[1] + 1


def matched_curves(res, truth, term, at):
    """``res.curves`` with its rows in the order of the true subgroups."""
    curves = res.curves(term, at=at).set_index("subgroup")
    return curves.loc[matching_labels(res, truth, term)]


def score(res, truth):
    """Accuracy on the joint partition and on an average divided term, and the numbers found."""
    numbers = truth.nunique()
    divided = numbers.index[numbers > 1]
    return {
        "accuracy": metrics.accuracy(truth, res.memberships),
        "accuracy a term": np.mean(
            [metrics.accuracy(truth[term], res.memberships[term]) for term in divided]
        ),
        "numbers right": bool((res.n_subgroups[numbers.index] == numbers).all()),
    }
