"""Penalised curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samem
from tests.benchmarks import recovery
from tests.benchmarks.populations import two_slopes
from tests.dense import fitted, small_cohort


def test_automatic_smoothness_beats_both_unpenalised_fits():
    terms = ("s(x1, df=6)", "s(x1, df=12)", "s(x1, df=12, penalty='auto')")
    few, many, auto = (
        np.mean([recovery.smoothness(seed, term)["RMSE, both"] for seed in range(3)])
        for term in terms
    )
    assert auto < min(few, many)


@pytest.mark.parametrize("method", ["em", "backfit"])
@pytest.mark.slow
def test_each_subgroup_gets_its_own_smoothness_and_the_criteria_count_it(method):
    data, truth = small_cohort(n=100, noise=0.3, terms=1, visits=(8, 12))
    data["y"] += truth["s(x1)"][data["id"]].to_numpy() * np.sin(12 * data["x1"])
    res = fitted("y ~ u + s(x1, df=12, penalty='auto') + (1|id)", data, None, method=method)
    straight, wiggly = res.classification["edf"]
    assert straight < 5 < 8 < wiggly < 12
    assert res.df_model == pytest.approx(straight + wiggly + 4)  # u, a share and two variances
    assert res.converged
    assert res.evidence["verdict"].item() == "distinct"


def test_a_huge_penalty_leaves_a_straight_line():
    data, _ = small_cohort()
    stiff = fitted("y ~ u + s(x1, df=10, penalty=1e9) + (1|id)", data, 1)
    line = fitted("y ~ u + x1 + (1|id)", data, None)
    assert stiff.bic == pytest.approx(line.bic, abs=1e-3)


def test_whole_weights_act_as_repeats_under_a_penalty():
    data = two_slopes(80, 0, slope=4).assign(w=lambda frame: np.where(frame["id"] % 4, 1, 5))
    repeated = pd.concat(
        [data[data["w"] > k].assign(id=lambda f, k=k: f["id"] + 100 * k) for k in range(5)]
    )
    formula = "y ~ s(t, df=10, penalty=5.0) + (1|id)"
    weighted = samem.from_formula(formula, data, weights="w").fit(n_subgroups=2)
    plain = samem.from_formula(formula, repeated).fit(n_subgroups=2)
    assert_allclose(weighted.params, plain.params, atol=0.005)
