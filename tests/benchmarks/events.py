"""Dropout by subgroup and by the subject's curve, the prediction of death in PBC, and speed.

    python -m tests.benchmarks.events --jobs 2

The simulations have 400 subjects. Shares have no interval of their own, so theirs is that of the
log odds in ``membership_params``. On PBC, patients alive at 2 years are predicted from their visits
up to then, by five-fold cross-validation; scores weigh by the inverse chance of being uncensored.
"""

import resource
import subprocess
from functools import partial
from tempfile import NamedTemporaryFile
from time import process_time

import numpy as np
import pandas as pd
from scipy.special import logit
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import samem
from tests import joint
from tests.benchmarks.runner import Study, grid, main, means

FORMULA, POINTS = "y ~ s(time, df=3) + (1|id)", np.array([1.0, 4.0, 7.0])
LANDMARK, HORIZON, FOLDS = 2.0, 5.0, 5


def by_subgroup(seed, model):
    data = joint.dropout(400, seed, gap=0.25, ratio=1.5)
    event = joint.EVENT if model == "with event" else None
    res = samem.from_formula(FORMULA, data, event=event, membership="1").fit(
        n_subgroups=2, n_starts=2
    )
    slow, fast = res.trajectories(at=[7.0]).sort_values("fit")["subgroup"]
    res = res.relabel({slow: "slow", fast: "fast"})
    paths, odds = res.trajectories(at=POINTS), res.membership_params.iloc[0]
    errors = paths["fit"] - joint.curves(POINTS, 0.25).ravel()
    found = {
        "log odds of the share": (odds["coef"] - logit(joint.SHARE), odds["se"]),
        "slow path": (errors[:3], paths["se"][:3]),
        "fast path": (errors[3:], paths["se"][3:]),
    }
    for row, truth in zip(res.event_params.itertuples(), (1.5, joint.AGE), strict=False):
        found[f"log hazard ratio of {row.predictor}"] = row.coef - truth, row.se
    rows = [
        {"quantity": name, "bias": np.mean(error), "coverage": np.mean(np.abs(error) < 1.96 * se)}
        for name, (error, se) in found.items()
    ]
    if event:
        rows.append(
            {"quantity": "score test at 5%", "coverage": 1.0 * (res.event_test["pvalue"] > 0.05)}
        )
    return rows


def one_population(seed):
    """The hazard follows each subject's line; the formulas say nothing of that, or of slopes."""
    data = joint.following(400, seed)
    res = samem.from_formula(FORMULA, data, event=joint.EVENT).fit(criterion="strict")
    alone = samem.from_formula("y ~ time + (1 + time|id)", data).fit()
    ratios = res.event_params.set_index("predictor").reindex(["value()"]).iloc[0]
    paths = res.trajectories(at=POINTS).query("subgroup == 1")
    return {
        "hazard follows": "the curve",
        "distinct": res.evidence["verdict"].item() == "distinct",
        "adds value()": pd.notna(ratios["coef"]),
        "slope": (paths["fit"].iloc[-1] - paths["fit"].iloc[0]) / np.ptp(POINTS),
        "slope without the event": alone.params["time"],
        "coverage of the path": np.mean(np.abs(paths["fit"] - 0.2 * POINTS) < 1.96 * paths["se"]),
        "value()": ratios["coef"],
        "coverage of value()": abs(ratios["coef"] - 1) < 1.96 * ratios["se"],
    }


def with_samem(train, history, formula, terms="", criterion="bic"):
    event = f"Surv(followup, status == 2) ~ age + drug{terms}"
    res = samem.from_formula(formula, train, event=event).fit(criterion=criterion, progress=False)
    return res.predict_survival(history, HORIZON - LANDMARK, LANDMARK).iloc[:, 0]


def at_landmark(visits):
    return visits[(visits["time"] <= LANDMARK) & (visits["followup"] > LANDMARK)]


def with_cox(train, history):
    last, new = (visits.groupby("id").last() for visits in (at_landmark(train), history))
    columns = [np.c_[np.log(x["bili"]), x["age"], x["drug"].cat.codes] for x in (last, new)]
    res = PHReg(last["followup"], columns[0], (last["status"] == 2).astype(int)).fit()
    total = res.baseline_cumulative_hazard_function[0](HORIZON) * np.exp(columns[1] @ res.params)
    return pd.Series(-np.expm1(-total), new.index)


LINE = "log(bili) ~ time + (1 + time|id)"
PREDICTORS = {
    "the recommended model": partial(
        with_samem, formula="log(bili) ~ s(time) + (1 + time|id)", criterion="strict"
    ),
    "a line, with value()": partial(with_samem, formula=LINE, terms=" + value()"),
    "a line, with value() and slope()": partial(
        with_samem, formula=LINE, terms=" + value() + slope()"
    ),
    "Cox on the last bilirubin": with_cox,
}
LME = (
    "library(nlme); d <- read.csv(commandArgs(TRUE)[1]); "
    "cat(system.time(lme(y ~ time, d, ~ time | id, method = 'ML'))[[1]])"
)


def speed(seed, subjects):
    """CPU seconds for a fit and its errors, and for lme without the event; and the peak memory."""
    data = pd.concat(
        joint.following(2000, [seed, k]).eval(f"id = id + {2000 * k}")
        for k in range(subjects // 2000)
    )
    samem.from_formula("y ~ time + (1|id)", joint.following(50, seed)).fit()  # the imports
    started = process_time()
    event = f"{joint.EVENT} + value()"
    res = samem.from_formula("y ~ time + (1 + time|id)", data, event=event).fit(progress=False)
    _ = res.bse, res.event_params
    found = {"samem": process_time() - started}
    if subjects == 2000:
        with NamedTemporaryFile(suffix=".csv") as file:
            data.to_csv(file.name)
            found["lme"] = float(subprocess.check_output(["Rscript", "-e", LME, file.name]))
    return found | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}


def landmark(seed, model):
    pbc = samem.datasets.load_pbc()
    fold = np.random.default_rng(seed).permutation(313)[pbc["id"]] % FOLDS
    predict = PREDICTORS[model]
    risk = pd.concat(predict(pbc[fold != k], at_landmark(pbc[fold == k])) for k in range(FOLDS))
    ends = pbc.groupby("id").first().loc[risk.index]
    time, died = ends["followup"].to_numpy(), (ends["status"] == 2).to_numpy()
    censoring, is_case = SurvfuncRight(time, 1 - died), died & (time <= HORIZON)
    chances = np.append(1, censoring.surv_prob)[
        np.searchsorted(censoring.surv_times, time.clip(0, HORIZON))
    ]
    weights, risk = (is_case | (time > HORIZON)) / chances, risk.to_numpy()
    pairs = np.outer(weights * is_case, weights * ~is_case)
    return {
        "Brier score": np.mean(weights * (is_case - risk) ** 2),
        "AUC": (pairs * (risk[:, None] > risk)).sum() / pairs.sum(),
    }


def averaged(name, replicate, settings, by, runs):
    return Study(name, settings, replicate, partial(means, by=by, digits=3), runs)


STUDIES = [
    averaged(
        "events", by_subgroup, grid(model=["with event", "without"]), ["model", "quantity"], 400
    ),
    averaged("events_one_population", one_population, [{}], ["hazard follows"], 400),
    averaged("events_pbc", landmark, grid(model=list(PREDICTORS)), ["model"], 2),
    averaged(
        "events_speed",
        speed,
        grid(subjects=[2000, 20000, 100000]),
        ["subjects"],
        lambda s: 3 if s["subjects"] == 2000 else 1,
    ),
]

if __name__ == "__main__":
    main(*STUDIES, description=__doc__)
