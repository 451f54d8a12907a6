"""How often the verdicts and the bootstrap test are right.

    python -m tests.benchmarks.evidence --jobs 2

With nuisance added, the runs take Cases I to III in turn.
"""

import time

import numpy as np
import pandas as pd

import samem
from tests.benchmarks import cohorts, populations
from tests.benchmarks.runner import Study, grid, main, means

IN_TURN = "Cases I to III"
SIZES = [60, 200, 1000]
TRUE = [(base, "nothing") for base in populations.BASES]
TRUE += [(base, added) for base in (IN_TURN, "Case III, noisy") for added in populations.ADDED[1:]]


def examined(formula, data):
    """The evidence, and its cost as a multiple of the fit's."""
    started = time.process_time()
    res = samem.from_formula(formula, data).fit(progress=False)
    fitted = time.process_time()
    evidence = res.evidence
    return evidence, (time.process_time() - fitted) / (fitted - started)


def no_subgroups(seed, population, n):
    data, formula = populations.one_population(population, n, seed)
    evidence, cost = examined(formula, data)
    verdicts = ("distinct", "continuum", "outliers", "level")
    return {
        "BIC splits": bool((evidence["n_subgroups"] > 1).any()),
        **{verdict: bool((evidence["verdict"] == verdict).any()) for verdict in verdicts},
        "cost": cost,
    }


def true_subgroups(seed, cohort, added, n):
    base = list(populations.BASES)[seed % 3] if cohort == IN_TURN else cohort
    data, formula, truth = populations.with_subgroups(base, added, n, seed)
    evidence, cost = examined(formula, data)
    numbers = truth.nunique()[evidence.index]
    return {
        "BIC right": bool((evidence["n_subgroups"] == numbers).all()),
        "n_distinct right": bool((evidence["n_distinct"] == numbers).all()),
        "cost": cost,
    }


def unequal_subgroups(seed, subgroups, noise, n):
    rng = np.random.default_rng(seed)
    labels = cohorts.partition(rng, n, cohorts.SHARES[subgroups])
    data, _ = cohorts.cohort(rng, [labels], noise_variance=noise)
    evidence, cost = examined("y ~ s(x1) + (1|id)", data)
    row = evidence.iloc[0]
    return {
        "BIC right": bool(row["n_subgroups"] == subgroups),
        "distinct": row["verdict"] == "distinct",
        "n_distinct right": bool(row["n_distinct"] == subgroups),
        "cost": cost,
    }


def summary(by):
    def summarise(frame):
        table = means(frame.drop(columns="cost"), by, 2)
        cost = frame.groupby(by, sort=False)["cost"].agg(["median", "max"]).round(1)
        return pd.concat([table, cost.add_suffix(" cost").reset_index(drop=True)], axis=1)

    return summarise


def null_test(seed, null):
    """With 19 replicates the test's 5% level is exact: it rejects when the data beat them all."""
    if null == "one subgroup":
        (data, formula), term, numbers = (
            populations.one_population("nothing awkward", 100, seed),
            "x",
            2,
        )
    else:
        data, formula, _ = populations.with_subgroups("Case II", "nothing", 100, seed)
        term, numbers = "x1", {"x1": 3, "x2": 2}
    res = samem.from_formula(formula, data).fit(n_subgroups=numbers, progress=False)
    test = res.bootstrap_lrt(term, n_boot=19, seed=seed, progress=False)
    return {"rejected at 5%": test.pvalue <= 0.05, "rejected at 20%": test.pvalue <= 0.2}


STUDIES = [
    Study(
        "evidence_one_population",
        grid(population=list(populations.ONE_POPULATION), n=SIZES),
        no_subgroups,
        summary(["population", "n"]),
    ),
    Study(
        "evidence_subgroups",
        [{"cohort": cohort, "added": added, "n": n} for cohort, added in TRUE for n in SIZES],
        true_subgroups,
        summary(["cohort", "added", "n"]),
    ),
    Study(
        "evidence_unequal",
        grid(subgroups=[3, 5], noise=[0.1, 0.4, 1.0], n=SIZES[:2]),
        unequal_subgroups,
        summary(["subgroups", "noise", "n"]),
    ),
    Study(
        "evidence_bootstrap",
        grid(null=["one subgroup", "two subgroups"]),
        null_test,
        lambda frame: means(frame, ["null"], 3),
        runs=200,
    ),
]

if __name__ == "__main__":
    main(*STUDIES, description=__doc__)
