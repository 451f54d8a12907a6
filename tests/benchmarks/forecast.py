"""Forecast each PBC patient's last log bilirubin from all the earlier visits.

    python -m tests.benchmarks.forecast

Patients with a single visit stay in the fit, and are not forecast. MixedLM has the same splines
as samem. The last column is the paired difference in mean squared error from the better MixedLM,
with its standard error: below zero is better.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import samem
from samem.design.spline import SplineBasis
from tests.benchmarks.runner import Study, grid, main

RANDOM = {"intercept": "(1|id)", "intercept and slope": "(1 + time|id)"}


def split():
    pbc = samem.datasets.load_pbc()
    held_out = ~pbc.duplicated("id", keep="last") & pbc.duplicated("id")
    return pbc[~held_out], pbc[held_out]


def with_samem(past, future, random):
    formula = f"log(bili) ~ gender + drug + s(time) + s(log(SGOT)) + {RANDOM[random]}"
    return samem.from_formula(formula, past).fit(progress=False).predict(future)


def with_mixedlm(past, future, random):
    both, n_past = pd.concat([past, future]), len(past)
    columns = [np.ones(len(both)), both["gender"].cat.codes, both["drug"].cat.codes]
    for x in (both["time"].to_numpy(), np.log(both["SGOT"].to_numpy())):
        lower, *interior, upper = np.quantile(x[:n_past], np.linspace(0, 1, 4))
        columns.append(SplineBasis(lower, upper, tuple(interior), 3)(x)[:, 1:])
    exog = np.column_stack(columns)
    exog_re = np.vander(both["time"], 1 if random == "intercept" else 2, increasing=True)
    y, ids = np.log(past["bili"].to_numpy()), past["id"].to_numpy()
    res = sm.MixedLM(y, exog[:n_past], ids, exog_re[:n_past]).fit(reml=False)
    if not res.converged:
        raise RuntimeError("MixedLM did not converge, so it is no fair rival.")
    effects = np.array([res.random_effects[patient] for patient in future["id"]])
    return exog[n_past:] @ res.fe_params + (exog_re[n_past:] * effects).sum(axis=1)


def carried_forward(past, future, random):
    return np.log(past.groupby("id")["bili"].last().loc[future["id"]])


MODELS = {"samem": with_samem, "MixedLM": with_mixedlm, "last value": carried_forward}


def replicate(seed, model, random):
    past, future = split()
    forecast = np.asarray(MODELS[model](past, future, random))
    return {"errors": forecast - np.log(future["bili"].to_numpy())}


def summarise(frame):
    errors = np.array(frame["errors"].tolist())
    table = frame[["model", "random"]].rename(columns={"random": "random effects"})
    table["patients"] = errors.shape[1]
    table["RMSE"] = np.sqrt((errors**2).mean(axis=1))
    table["MAE"] = np.abs(errors).mean(axis=1)
    table["bias"] = errors.mean(axis=1)
    rivals = table.loc[table["model"] == "MixedLM", "RMSE"]
    if len(rivals):
        gaps = pd.DataFrame((errors**2 - errors[rivals.idxmin()] ** 2).T)
        table["MSE less MixedLM's"] = [
            f"{gap.mean():.3f} ({gap.sem():.3f})" for _, gap in gaps.items()
        ]
    return table.round(3)


SETTINGS = [
    *grid(model=["samem", "MixedLM"], random=RANDOM),
    {"model": "last value", "random": "none"},
]

if __name__ == "__main__":
    main(Study("forecast", SETTINGS, replicate, summarise, runs=1), description=__doc__)
