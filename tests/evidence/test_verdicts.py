from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samem
from samem.exceptions import OptionError
from samem.selection.structures import candidate_structures
from tests.benchmarks import cohorts, populations
from tests.dense import fitted, small_cohort

pytestmark = pytest.mark.filterwarnings("ignore::samem.exceptions.SubgroupWarning")


@pytest.mark.parametrize(
    ("population", "verdict"),
    [
        ("AR(1) errors", "continuum"),
        ("random slopes", "continuum"),
        ("skewed slopes", "unresolved"),
        ("a sharp curve seen in windows", "single"),
        ("unequal noise", "outliers"),
        ("skewed levels", "level"),
    ],
)
def test_invented_subgroups_get_their_verdict(population, verdict):
    data, formula = populations.one_population(population, 150, seed=0)
    row = fitted(formula, data, 3).evidence.loc["s(x)"]
    assert (row["n_subgroups"], row["n_distinct"], row["verdict"]) == (3, 1, verdict)


def test_two_far_levels_are_distinct_on_one_term_only():
    data, _ = populations.one_population("two levels", 100, seed=0)
    res = samem.from_formula("y ~ s(x) + s(w) + (1|id)", data).fit(criterion="strict")
    assert sorted(res.evidence["n_distinct"]) == sorted(res.n_subgroups) == [1, 2]
    assert "np." not in str(res.summary())


def test_a_scale_that_moves_the_subgroups_is_not_taken(monkeypatch):
    def swapped(refitter, model, tick):
        return replace(model, fit=model.fit.reordered(0, np.array([1, 0])), variation=None)

    monkeypatch.setattr("samem.evidence.recommended.select_scale", swapped)
    data = populations.two_slopes(80, 0, slope=6)
    res = samem.from_formula("y ~ s(t, df=4) + (1|id)", data).fit(max_subgroups=3)
    assert res.recommended.memberships.equals(res.memberships)


def test_a_strict_fit_has_the_verdict_of_its_summary():
    data, formula = populations.one_population("random slopes", 60, seed=0)
    res = samem.from_formula(formula, data).fit(criterion="strict")
    assert res.evidence["verdict"].item() == "continuum"
    assert "(continuum)" in str(res.summary())


@pytest.mark.slow
def test_gross_errors_are_not_distinct():
    data, formula = populations.one_population("gross errors", 150, seed=0)
    row = fitted(formula, data, 3).evidence.loc["s(x)"]
    assert (row["n_distinct"], row["best_rival"]) == (1, "outliers")


@pytest.mark.slow
def test_a_curved_continuum_is_not_taken_for_subgroups():
    data, formula = populations.one_population("a bend at a random time", 200, seed=0)
    row = fitted(formula, data, None).evidence.loc["s(x)"]
    assert row["bic_survivors"] > 0  # so the likelihood alone would have been fooled
    assert (row["verdict"], row["n_distinct"]) == ("unresolved", 1)


@pytest.mark.parametrize(("df", "swing", "truth"), [(4, 0, 1), (6, 3, 2)])
@pytest.mark.slow
def test_subgroups_that_patch_a_very_stiff_curve_do_not_count(df, swing, truth):
    data, formula = populations.one_population("a sharp curve seen in windows", 200, seed=0)
    data["y"] += np.where(data["id"] % 2, swing, -swing) * np.sin(8 * data["x"])
    res = fitted(formula.replace("s(x)", f"s(x, df={df})"), data, 4)
    assert res.evidence["n_distinct"].item() == truth


def test_slopes_on_one_covariate_buy_nothing_on_another():
    data, _ = populations.one_population("slopes on a correlated covariate", 150, seed=0)
    res = fitted("y ~ s(x) + w + (1|id)", data, 3)
    assert res.evidence["verdict"].tolist() == ["continuum"]


@pytest.mark.slow
def test_true_subgroups_survive_when_another_term_is_wrongly_pooled():
    data, _ = samem.datasets.simulate(3, 120, 0)
    res = fitted("y ~ u + s(x1) + s(x2) + s(x3, subgroups=2) + (1|id)", data, 1)
    assert res.evidence["verdict"].tolist() == ["single", "single", "distinct"]


def test_true_subgroups_that_differ_in_level_too_are_distinct():
    data, truth = small_cohort(n=80, noise=0.3, terms=1, visits=(8, 12))
    data["y"] += 10 * truth["s(x1)"][data["id"]].to_numpy()
    assert fitted("y ~ u + s(x1) + (1|id)", data).evidence["verdict"].item() == "distinct"


@pytest.mark.parametrize("seed", range(3))
def test_a_small_subgroup_beside_a_large_one_does_not_hide_a_wide_gap(seed):
    rng = np.random.default_rng(seed)
    labels = cohorts.partition(rng, 200, cohorts.SHARES[3])
    data, _ = cohorts.cohort(rng, [labels], noise_variance=0.6)
    row = fitted("y ~ s(x1) + (1|id)", data, 3).evidence.iloc[0]
    assert row["verdict"] == "distinct"


@pytest.mark.parametrize("added", ["random slopes", "AR(1) errors"])
@pytest.mark.slow
def test_strict_keeps_only_the_true_subgroups(added):
    data, formula, truth = populations.with_subgroups("Case III", added, 150, seed=0)
    model = samem.from_formula(formula, data)
    res, strict = model.fit(), model.fit(criterion="strict")
    assert res.n_subgroups["s(x2)"] > 2
    assert res.evidence["n_distinct"].tolist() == strict.n_subgroups.tolist() == [1, 2, 2]
    assert res.evidence["verdict"].tolist() == ["single", "distinct", "distinct"]
    assert samem.metrics.accuracy(truth, strict.memberships) > 0.99
    assert ("x2" in strict.cov_re) == (added == "random slopes")
    assert strict.bic < res.bic
    assert strict.bic_path["bic"].min() == pytest.approx(strict.bic)
    assert_allclose(strict.predict(data, history=data), strict.fittedvalues)
    assert np.isfinite(strict.bse).all()


def test_strict_finds_heavy_tails():
    data, formula = populations.one_population("unequal noise", 150, seed=0)
    data.loc[data["id"] < 5, "y"] += 8 * np.sin(40 * data["x"] * (data["id"] + 1))
    data.loc[data["id"] < 9, "y"] += 3 * data["x"]
    model = samem.from_formula(formula, data)
    assert model.fit().n_subgroups.item() > 1
    strict = model.fit(criterion="strict")
    assert strict.n_subgroups.item() == 1
    assert strict.tail_df < 10


def test_the_bootstrap_rejects_a_false_null_and_keeps_a_true_one():
    res = fitted("y ~ u + s(x1) + (1|id)", small_cohort(n=60, noise=0.5, terms=1, visits=(5, 8))[0])
    two, three = (res.bootstrap_lrt(n_boot=19, n_subgroups=m) for m in (None, 3))
    assert two.pvalue == 1 / 20
    one = res.model.fit(n_subgroups=1)
    assert two.statistic == pytest.approx(2 * (res.llf - one.llf), abs=0.1)
    assert three.pvalue > 0.05
    with pytest.raises(OptionError, match="n_subgroups=2"):
        one.bootstrap_lrt()


def test_stability_tells_real_subgroups_from_forced_ones():
    data, _ = samem.datasets.simulate(3, 60, 0)
    stable = fitted("y ~ u + s(x1) + s(x2) + s(x3) + (1|id)", data).stability(15)
    jaccard = stable.subgroups.groupby("term")["jaccard"].mean()
    assert jaccard["s(x1)"] < 0.8
    assert jaccard["s(x2)"] == jaccard["s(x3)"] == 1
    assert (stable.subjects["s(x2)"] == 1).all()
    assert stable.subjects["s(x1)"].min() < 0.7


def test_classification_quality_follows_from_the_posteriors():
    res = fitted()
    posterior, labels = res.posterior("x2"), res.memberships["s(x2)"]
    table = res.classification.query("term == 's(x2)'")
    mean, share = posterior.max(axis=1).groupby(labels).mean(), posterior.mean()
    assert_allclose(table["mean_posterior"], mean)
    assert_allclose(table["odds_correct"], mean / (1 - mean) / (share / (1 - share)))
    entropy = -np.nansum(posterior * np.log(posterior.where(posterior > 0)))
    assert_allclose(table["entropy"], 1 - entropy / (40 * np.log(2)))
    pd.testing.assert_frame_equal(
        res.crosstab("x1", "x2"), pd.crosstab(res.memberships["s(x1)"], labels)
    )


@pytest.mark.slow
def test_one_doubtful_pair_does_not_sink_the_clear_ones():
    rng = np.random.default_rng(0)
    data, _ = cohorts.cohort(rng, [cohorts.partition(rng, 150, [0.5, 0.3, 0.2])])
    res = samem.from_formula("y ~ s(x1) + (1|id)", data).fit(n_subgroups=4)
    pairs = res.separation()
    assert pairs["distinct"].sum() == 5
    assert not pairs.loc[pairs["distance"].idxmin(), "distinct"]
    assert res.evidence[["verdict", "n_distinct"]].iloc[0].tolist() == ["distinct", 3]


@pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")
def test_a_continuum_is_not_named_where_subgroups_fit_better_within_chance():
    texts = []
    for seed in range(6):
        data = populations.two_slopes(14, seed, visits=8, share=0.5, slope=6)
        data["y"] += np.random.default_rng(seed).normal(0, 1, 14)[data["id"]] * data["t"]
        res = samem.from_formula("y ~ s(t) + (1|id)", data).fit(max_subgroups=2, n_starts=2)
        assert res.evidence.query("verdict == 'continuum' and bic_survivors > 0").empty
        texts.append(str(res.summary()))
    assert any("fit better, within chance" in text for text in texts)


@pytest.mark.parametrize(("family", "most"), [("gaussian", 9), ("poisson", 6)])
def test_a_measurements_random_curve_may_be_as_flexible_as_its_term(family, most):
    data = populations.two_slopes(40, 0, visits=15)
    data["y"] = np.rint(np.exp(data["y"])) if family == "poisson" else data["y"]
    model = samem.from_formula("y ~ s(t, df=9) + (1|id)", data, family=family)
    offered = candidate_structures(model._blueprint, model._dataset.design)
    assert max(map(max, offered.sizes.values())) == most
