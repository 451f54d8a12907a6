"""One timed fit. ``speed`` runs this in a process of its own, and reads the JSON it prints."""

import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import statsmodels.formula.api as smf

import samem.model
from samem import metrics
from tests import discrete, joint
from tests.benchmarks import cohorts, forecast, populations

SERIAL = {"time": "time"}
OPTIONS = {
    "": {},
    **{name: SERIAL | {"cov_struct": name} for name in ("ar1", "car1")},
    **{
        f"{name}, nugget": SERIAL | {"cov_struct": name, "nugget": True} for name in ("ar1", "car1")
    },
    "binomial": {"family": "binomial"},
    "ordinal": {"family": "ordinal"},
    "event": {"event": joint.EVENT},
}


def build(cohort, n, seed):
    """The formula, the data and the true memberships."""
    rng = np.random.default_rng(seed)
    if cohort in ("Case III", "Case III, drifting"):
        data, truth = samem.datasets.simulate(3, n, seed)
        if cohort != "Case III":
            data["y"] += 0.4 * populations.serial_errors(
                rng, data["id"].values, data["time"].values
            )
        return cohorts.CASE_FORMULAS[3], data, truth
    if match := re.fullmatch(r"(\d+) visits", cohort):
        visits = (int(match[1]),) * 2
        return cohorts.CASE_FORMULAS[3], *samem.datasets.simulate(3, n, seed, visits=visits)
    if cohort.startswith("realistic"):
        data = populations.realistic(n, seed)
        skewed = data.assign(y=np.exp(data["y"]))
        return "y ~ s(time) + (1|id)", data if cohort == "realistic" else skewed, None
    if match := re.fullmatch(r"(\d+) levels", cohort):
        data = populations.two_slopes(n, seed).rename(columns={"t": "time"})
        data["site"] = (data["id"] % int(match[1])).map("site {}".format)
        return "y ~ site + s(time, by=site) + (1|id)", data, None
    if cohort == "PBC":
        formula = "log(bili) ~ gender + drug + s(time) + s(log(SGOT)) + (1|id)"
        return formula, samem.datasets.load_pbc(), None
    if cohort == "PBC stage":
        return "stage ~ gender + drug + s(time) + (1|id)", samem.datasets.load_pbc(), None
    if cohort == "binary":
        return "y ~ u + s(x) + s(z) + (1|id)", *discrete.cohort(
            "binomial", n, seed, visits=15, terms=2
        )
    if cohort == "dropout":
        data = joint.dropout(n, seed)
        return (
            "y ~ s(time) + (1|id)",
            data,
            data.groupby("id")[["g"]].first().set_axis(["s(time)"], axis=1),
        )
    if match := re.fullmatch(r"(\d+) responses?", cohort):
        data, truth = joint.markers(n, seed, int(match[1]))
        formulas = [f"y{k + 1} ~ u + s(time) + (1|id)" for k in range(truth.shape[1])]
        return formulas, data, truth if formulas[1:] else truth.set_axis(["s(time)"], axis=1)
    if cohort == "slopes":
        data = populations.two_slopes(n, seed, visits=10, share=0, rho=0.7).rename(
            columns={"t": "time"}
        )
        data["y"] += rng.normal(size=n)[data["id"]] * data["time"] + rng.normal(0, 0.3, len(data))
        return "y ~ s(time, df=5, subgroups=1) + (1 + time|id)", data, None
    shares = {
        "two terms": [[0.5, 0.5]] * 2,
        "ten terms": [[0.5, 0.5]] * 10,
        "1% subgroup": [[0.6, 0.39, 0.01], [0.5, 0.5]],
    }
    data, truth = cohorts.cohort(rng, [cohorts.partition(rng, n, term) for term in shares[cohort]])
    return f"y ~ {' + '.join(truth)} + (1|id)", data, truth


def peak_memory():
    """In MB. Unlike getrusage, this does not inherit the peak of the parent process."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def with_r(program, data, truth, seed):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "cohort.csv"
        data.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_name("speed_peers.R"), program, path, str(seed)]
        figures = json.loads(subprocess.check_output(command))
    labels = figures.pop("labels")
    return figures | ({"accuracy": metrics.accuracy(truth, labels)} if labels else {})


def measure(seed, program, cohort, n, options):
    formula, data, truth = build(cohort, n, seed)
    size = {"rows": len(data)}
    if program == "lme":
        return size | {"seconds": forecast.lme(data, data.head(1), "1")["seconds"]}
    if program.startswith(("flexmix", "glmmTMB", "lmer")):
        return size | with_r(program, data, truth, seed)
    started, res = time.perf_counter(), None
    if program == "OLS, summary":
        str(smf.ols("y ~ u + bs(x1, df=5) + bs(x2, df=5) + bs(x3, df=5)", data).fit().summary())
    else:
        res = samem.from_formula(formula, data, **OPTIONS[options]).fit()
    if program == "samem, summary":
        str(res.summary())
    cost = {"seconds": time.perf_counter() - started, "memory": peak_memory()}
    return size | cost | ({} if res is None or truth is None else cohorts.score(res, truth))


if __name__ == "__main__":
    warnings.simplefilter("ignore", samem.exceptions.SAMEMWarning)
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
