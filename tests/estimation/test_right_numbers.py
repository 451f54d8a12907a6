"""Numbers that would look right if they were wrong: the search's, and the errors of later steps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samem
from tests.benchmarks import cohorts
from tests.benchmarks.populations import two_slopes

FORMULA = "y ~ s(t, df=4) + (1|id)"


def test_a_rare_subgroup_of_a_large_cohort_is_found():
    model = samem.from_formula(FORMULA, two_slopes(20_000, 0, share=0.03, slope=1.7))
    res = model.fit(max_subgroups=3)
    assert res.n_subgroups.item() == 2
    assert res.bic < model.fit(n_subgroups=2, n_starts=2).bic + 2


@pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")
@pytest.mark.parametrize("n", [400, 3001])
def test_the_rows_next_to_the_chosen_one_are_those_of_full_fits(n):
    model = samem.from_formula(
        FORMULA, two_slopes(n, 0, slope=4, rho=0.3), time="t", cov_struct="ar1"
    )
    path = model.fit(max_subgroups=4).bic_path.set_index("n_subgroups")
    assert path["bic"].idxmin() == 2
    assert path.loc[1, "bic"] == pytest.approx(model.fit(n_subgroups=1).bic, abs=2)
    assert path.loc[4, "bound"]


@pytest.mark.parametrize("seed", range(4))
def test_a_small_fourth_subgroup_is_found(seed):
    rng = np.random.default_rng(seed)
    labels = cohorts.partition(rng, 400, [0.55, 0.25, 0.15, 0.05])
    data, _ = cohorts.cohort(rng, [labels], noise_variance=1.0)
    assert samem.from_formula("y ~ s(x1) + (1|id)", data).fit().n_subgroups.item() == 4


def test_the_number_of_visits_does_not_seem_to_differ_by_subgroup():
    data, rng = two_slopes(2500, 0, visits=6, slope=3, share=0.2), np.random.default_rng(1)
    data["visits"] = rng.choice([2, 6], 2500)[data["id"]]
    data = data[
        data.sample(frac=1, random_state=0).groupby("id").cumcount().sort_index() < data["visits"]
    ]
    row = samem.from_formula(FORMULA, data).fit(n_subgroups=2).compare("visits").iloc[0]
    assert row["p_overall"] > 0.01
    assert_allclose(row[["mean_1", "mean_2"]], 4, atol=0.25)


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


def test_knowing_less_of_a_subject_never_narrows_its_interval():
    res = samem.from_formula(FORMULA, two_slopes(300, 0, slope=4)).fit(n_subgroups=2)
    new = (
        two_slopes(500, 1, slope=4)
        .assign(id=lambda frame: frame["id"] + 1000)
        .query("0.01 < t < 0.99")
    )
    rows = new.query("visit == 3")
    none, one = (res.get_prediction(rows, history=past) for past in (None, new.query("visit == 1")))
    assert none.se_mean.mean() > one.se_mean.mean()
    lower, upper = none.conf_int().T
    assert ((lower < rows["personal"]) & (rows["personal"] < upper)).mean() > 0.92


def test_history_keeps_the_labels_that_were_given():
    data = two_slopes(200, 0, slope=1.5)
    given = data.groupby("id")["g"].first().rename("s(t)")
    res = samem.from_formula(FORMULA, data).fit(memberships=given)
    assert_allclose(res.predict(data, "subgroup", history=data), res.predict(data, "subgroup"))


def test_whole_weights_act_as_repeats_under_a_penalty():
    data = two_slopes(80, 0, slope=4).assign(w=lambda frame: np.where(frame["id"] % 4, 1, 5))
    repeated = pd.concat(
        [data[data["w"] > k].assign(id=lambda f, k=k: f["id"] + 100 * k) for k in range(5)]
    )
    formula = "y ~ s(t, df=10, penalty=5.0) + (1|id)"
    weighted = samem.from_formula(formula, data, weights="w").fit(n_subgroups=2)
    plain = samem.from_formula(formula, repeated).fit(n_subgroups=2)
    assert_allclose(weighted.params, plain.params, atol=0.005)
