"""Coverage of 95% intervals, with the numbers of subgroups given.

    python -m tests.benchmarks.coverage --jobs 2

A curve's coverage is averaged over ten points and its subgroups. The true curves are not splines,
so each is scored twice: as it is, and by its closest spline, which leaves out the error that only
a larger df can remove.
"""

import numpy as np
import pandas as pd
from scipy import interpolate, optimize, special, stats

import samem
from samem.datasets.simulation import BASELINE_COEFFICIENT, CASES, RANDOM_EFFECT_VARIANCE
from tests.benchmarks import cohorts
from tests.benchmarks.runner import Study, grid, main

N_SUBJECTS = 200
POINTS = np.linspace(0.05, 0.95, 10)
TERMS = CASES[3].terms
LOGIT = pd.Series({"Intercept": -0.8, "age": 0.8, "treated": 0.6})


def noise_for(error_rate):
    """The noise variance at which the true model of Case III mislabels this share of subjects.

    Two equally likely curves a Mahalanobis distance d apart are confused with probability
    Phi(-d / 2). That is averaged over subjects and the two divided terms.
    """
    data, _ = samem.datasets.simulate(3, 5000, 0)
    gaps = pd.DataFrame(
        {x: TERMS[x].curves[0](data[x]) - TERMS[x].curves[1](data[x]) for x in ("x2", "x3")}
    )
    sums, squares = (values.groupby(data["id"]).sum().to_numpy() for values in (gaps, gaps**2))
    visits = data.groupby("id").size().to_numpy()[:, None]

    def excess(noise):
        shrinkage = RANDOM_EFFECT_VARIANCE / (noise + visits * RANDOM_EFFECT_VARIANCE)
        distance = np.sqrt((squares - shrinkage * sums**2) / noise)
        return stats.norm.cdf(-distance / 2).mean() - error_rate

    return optimize.brentq(excess, 0.01, 1000)


HIGH_NOISE = noise_for(0.1)


def closest_spline(curve, x, df):
    """The least-squares cubic spline on (0, 1), with knots at the quantiles of x."""
    interior = np.quantile(x, np.linspace(0, 1, df - 2)[1:-1])
    dense = np.linspace(0, 1, 501)
    return interpolate.make_lsq_spline(dense, curve(dense), np.r_[[0] * 4, interior, [1] * 4])


def covered(lower, upper, truth):
    return np.mean((np.asarray(lower) <= truth) & (truth <= np.asarray(upper)))


def case_three(seed, noise, df):
    variance = 0.1 if noise == "as published" else HIGH_NOISE
    data, truth = samem.datasets.simulate(3, N_SUBJECTS, seed, noise_variance=variance)
    smooths = " + ".join(f"s({x}, df={df})" for x in TERMS)
    model = samem.from_formula(f"y ~ u + {smooths} + (1|id)", data)
    res = model.fit(n_subgroups=truth.nunique().to_dict(), progress=False)

    coverage, coefficients = {}, {"Intercept": 0.0, "u": BASELINE_COEFFICIENT}
    for x, term in TERMS.items():
        bands = cohorts.matched_curves(res, truth, f"s({x})", POINTS)
        exact, centre = cohorts.centred_curves(term.curves, data, truth, x, POINTS)
        splines = [closest_spline(curve, data[x], df) for curve in term.curves]
        closest, _ = cohorts.centred_curves(splines, data, truth, x, POINTS)
        for name, values in {f"s({x})": exact, f"s({x}), closest spline": closest}.items():
            coverage[name] = covered(bands["lower"], bands["upper"], values.ravel())
        coefficients["Intercept"] += centre
    intervals = res.conf_int()
    linear = {name: covered(*intervals.loc[name], value) for name, value in coefficients.items()}
    shared = {"variance": variance, "wrong": 1 - cohorts.score(res, truth)["accuracy a term"]}
    return [
        {"quantity": name, "covered": share, **shared}
        for name, share in (linear | coverage).items()
    ]


def membership(seed, noise):
    """Two subgroups of 400 subjects with 4 to 8 visits, whose odds follow a logit."""
    rng, n = np.random.default_rng(seed), 400
    baseline = pd.DataFrame(
        {"Intercept": 1.0, "age": rng.normal(size=n), "treated": rng.integers(2, size=n)},
        index=range(1, n + 1),
    )
    labels = rng.binomial(1, special.expit((baseline @ LOGIT).to_numpy()))
    variance = {"low": 0.1, "high": 4.0}[noise]
    counts = rng.integers(4, 9, n)
    data, truth = cohorts.cohort(rng, [labels], counts=counts, noise_variance=variance)
    data = data.join(baseline[["age", "treated"]], on="id")
    model = samem.from_formula("y ~ s(x1) + (1|id)", data, membership="age + treated")
    res = model.fit(n_subgroups=2, progress=False)

    sign = 1 if cohorts.matching_labels(res, truth, "s(x1)")[0] == 1 else -1
    table = res.membership_params.query("subgroup == 2").set_index("predictor")
    shared = {"variance": variance, "wrong": 1 - cohorts.score(res, truth)["accuracy"]}
    rows = []
    for name, value in LOGIT.items():
        error = sign * table.loc[name, "coef"] - value
        inside = abs(error) <= stats.norm.ppf(0.975) * table.loc[name, "se"]
        rows.append({"quantity": name, "covered": float(inside), "error": error, **shared})
    return rows


def summarise(frame):
    keys = [key for key in ("variance", "df", "quantity") if key in frame]
    groups = frame.round({"variance": 2}).groupby(keys, sort=False)
    table = pd.DataFrame(
        {
            "runs": groups.size(),
            "labels wrong": groups["wrong"].mean(),
            "coverage": groups["covered"].mean(),
            "simulation error": groups["covered"].sem(),
        }
    )
    if "error" in frame:
        table["bias"] = groups["error"].mean()
    table["93% to 97%"] = np.where(table["coverage"].between(0.93, 0.97), "yes", "no")
    return table.round(3).reset_index().rename(columns={"variance": "noise variance"})


# Approximation error shows only against the narrow bands of the published noise.
SETTINGS = [*grid(noise=["as published"], df=[6, 10]), {"noise": "high", "df": 6}]
STUDIES = [
    Study("coverage", SETTINGS, case_three, summarise, runs=500),
    Study("coverage_membership", grid(noise=["low", "high"]), membership, summarise, runs=500),
]

if __name__ == "__main__":
    main(*STUDIES, description=__doc__)
