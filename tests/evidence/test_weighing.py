"""The run and the evidence, each through its own entrance and without a fitted model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import samem
from samem.estimation.preparing import plan_of
from samem.estimation.running import run
from samem.evidence.weighing import to_examine, weigh
from samem.selection.structures import candidate_structures
from samem.support.parallel import silent


@pytest.fixture(scope="module")
def two_kinds():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(60), 6), "time": rng.random(360)})
    data["y"] = 8 * data["time"] * (data["id"] < 24) + rng.normal(size=60)[data["id"]]
    data["y"] += rng.normal(0, 0.4, 360)
    model = samem.from_formula("y ~ s(time, df=2) + (1|id)", data)
    settings = model.fit(n_subgroups=1)._fitted.settings
    return data, model._blueprint, model._dataset.design, replace(settings, n_starts=2)


def test_a_run_with_one_subgroup_reaches_the_mixed_models_likelihood(two_kinds):
    data, blueprint, design, settings = two_kinds
    found = run(blueprint, design, settings, (None,))
    basis = blueprint.smooths[0].basis(data["time"].to_numpy())[:, 1:]
    expected = smf.mixedlm("y ~ b", data.assign(b=basis), groups="id").fit(reml=False).llf
    in_units = found.search.fit.llf - len(data) * np.log(found.cohort.columns.unit)
    assert in_units == pytest.approx(expected, abs=1e-3)


def test_weighing_a_run_finds_two_planted_kinds(two_kinds):
    _, blueprint, design, settings = two_kinds
    asked = replace(settings, criterion="strict", allowed=((1, 2, 3),))
    plain, settings = to_examine(blueprint, design, asked)
    found = run(plain, design, settings, (None,))
    cohort, search, offered = found.cohort, found.search, candidate_structures(plain, design)
    plan = plan_of(settings, cohort, search.fit.structure, np.random.default_rng(0), silent)
    evidence = weigh(blueprint, cohort, search, plan, offered, lambda _, fit: fit)
    assert [(v.verdict, v.n_distinct) for v in evidence.verdicts] == [("distinct", 2)]
    assert sorted(evidence.search.fit.counts[0]) == [24, 36]
    ((*_, pvalue),) = evidence.pairs(0, np.eye(2)[(np.arange(60) < 24).astype(int)])
    assert pvalue < 0.05
