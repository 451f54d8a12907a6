"""Comparisons and curves allow for the mixture having been fitted to the same subjects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import samem
from tests.benchmarks.populations import two_slopes
from tests.dense import fitted, small_cohort

FORMULA = "y ~ s(t, df=4) + (1|id)"


def test_the_number_of_visits_does_not_seem_to_differ_by_subgroup():
    data, rng = two_slopes(2500, 0, visits=6, slope=3, share=0.2), np.random.default_rng(1)
    data["visits"] = rng.choice([2, 6], 2500)[data["id"]]
    data = data[
        data.sample(frac=1, random_state=0).groupby("id").cumcount().sort_index() < data["visits"]
    ]
    row = samem.from_formula(FORMULA, data).fit(n_subgroups=2).compare("visits").iloc[0]
    assert row["p_overall"] > 0.01
    assert_allclose(row[["mean_1", "mean_2"]], 4, atol=0.25)


@pytest.mark.slow
def test_errors_allow_for_the_fitted_mixture_and_the_centring():
    of_curve, of_mean = [], []
    for seed in range(50):
        data = two_slopes(600, seed, visits=3, level=1.8, slope=0.3, share=0.2, noise=0.2)
        data["a"] = 3 * data["g"] + np.random.default_rng([seed, 1]).normal(size=600)[data["id"]]
        res = samem.from_formula(FORMULA, data).fit(n_subgroups=2, n_starts=1)
        curve, row = res.curves(at=[0.5]).iloc[0], res.compare("a").iloc[0]
        of_curve.append((curve["fit"] - 0.25 + data["mean"].mean()) / curve["se"])
        of_mean.append(row["mean_1"] / row["se_1"])
    assert_allclose(np.mean(np.square([of_curve, of_mean]), axis=1), 1, atol=0.5)


def test_comparing_subgroups_on_their_own_predictor_is_not_inflated():
    data, truth = small_cohort(n=2500, noise=2.5, terms=1, visits=(3, 3))
    data["age"] += truth["s(x1)"][data["id"]].to_numpy()
    res = fitted("y ~ u + s(x1) + (1|id)", data, options={"membership": "age"}, n_starts=1)
    assert samem.metrics.accuracy(truth, res.memberships) < 0.9
    row = res.compare("age").loc["age"]
    assert abs(row["mean_2"] - row["mean_1"]) == pytest.approx(1, abs=0.25)
    with pytest.raises(samem.exceptions.OptionError, match="one of 'subject', 'pooled'"):
        res.compare("age", method="bch")
