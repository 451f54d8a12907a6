"""One timed fit. ``speed`` runs this in a process of its own, and reads the JSON it prints."""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import statsmodels.formula.api as smf

import samem
import samem.model  # loaded before the clock starts, as smf is
from samem import metrics
from tests.benchmarks import cohorts


def build(cohort, n, seed):
    """The formula, the data and the true memberships."""
    if cohort == "Case III":
        return cohorts.CASE_FORMULAS[3], *samem.datasets.simulate(3, n, seed)
    if match := re.fullmatch(r"(\d+) visits", cohort):
        visits = (int(match[1]),) * 2
        return cohorts.CASE_FORMULAS[3], *samem.datasets.simulate(3, n, seed, visits=visits)
    rng = np.random.default_rng(seed)
    shares, counts = [[0.5, 0.5]] * 2, None
    if cohort == "ten terms":
        shares *= 5
    elif cohort == "1% subgroup":
        shares[0] = [0.6, 0.39, 0.01]
    elif cohort in ("one long subject", "no long subject"):
        counts = np.full(n, 5)
        counts[0] = 5000 if cohort == "one long subject" else 5
    elif cohort != "two terms":
        raise ValueError(f"There is no cohort {cohort!r}.")
    labels = [cohorts.partition(rng, n, term) for term in shares]
    data, truth = cohorts.cohort(rng, labels, counts=counts)
    return f"y ~ {' + '.join(truth)} + (1|id)", data, truth


def peak_memory():
    """In MB. Unlike getrusage, this does not inherit the peak of the parent process."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def with_flexmix(mode, data, truth, seed):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "cohort.csv"
        data.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_name("speed_flexmix.R"), mode, path, str(seed)]
        figures = json.loads(subprocess.check_output(command))
    accuracy = metrics.accuracy(truth, figures.pop("labels"))
    return {**figures, "accuracy": accuracy}


def measure(seed, program, cohort, n, errors):
    formula, data, truth = build(cohort, n, seed)
    size = {"rows": len(data)}
    if program.startswith("flexmix"):
        return size | with_flexmix(program.split()[1], data, truth, seed)
    started = time.perf_counter()
    if program == "smf.ols":
        smf.ols("y ~ u + bs(x1, df=5) + bs(x2, df=5) + bs(x3, df=5)", data).fit()
        return size | {"seconds": time.perf_counter() - started, "memory": peak_memory()}
    options = {} if errors == "independence" else {"cov_struct": errors, "time": "time"}
    res = samem.from_formula(formula, data, **options).fit()
    cost = {"seconds": time.perf_counter() - started, "memory": peak_memory()}
    return size | cost | cohorts.score(res, truth)


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
