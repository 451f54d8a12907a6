import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.oneway import anova_oneway

from samem.exceptions import DataError, DataWarning
from samem.inference.comparison import compare

MEANS, PAIRS, ERRORS = (
    ["mean_1", "mean_2", "mean_3"],
    ["p_12", "p_13", "p_23"],
    ["se_1", "se_2", "se_3"],
)
GROUP = np.repeat([0, 1, 2], [30, 12, 8])


def run(y, group=GROUP, *, subject=None, posterior=None, weights=None, method="subject"):
    posterior = np.eye(group.max() + 1)[group] if posterior is None else posterior
    subject = np.arange(len(group)) if subject is None else subject
    labels = list(range(1, posterior.shape[1] + 1))
    return compare({"y": pd.Series(y)}, subject, posterior, group, labels, weights, method)


def overlapping(rng, n):
    """True subgroups and exact posteriors, with about one label in five wrong."""
    shares, centres = np.array([0.5, 0.3, 0.2]), np.array([0.0, 2.0, 4.0])
    truth = rng.choice(3, n, p=shares)
    score = rng.normal(centres[truth])
    return truth, special.softmax(np.log(shares) - (score[:, None] - centres) ** 2 / 2, axis=1)


@pytest.fixture
def y():
    return np.random.default_rng(0).normal(GROUP / 2, 1 + GROUP)


def test_pooled_overall_tests_are_anova_and_pearson(y):
    anova = stats.f_oneway(*(y[s == GROUP] for s in range(3)))
    assert run(y, method="pooled").loc["y", "p_overall"] == pytest.approx(anova.pvalue)
    levels = pd.cut(y, [-np.inf, -0.5, 0.5, np.inf], labels=list("abc"))
    counts = pd.crosstab(levels, GROUP)
    table = run(levels, method="pooled")
    assert list(table.index) == ["y[a]", "y[b]", "y[c]"]
    np.testing.assert_allclose(table[MEANS], counts / counts.sum(), atol=1e-12)
    np.testing.assert_allclose(table["p_overall"], stats.chi2_contingency(counts).pvalue)


def test_certain_labels_give_welchs_tests(y):
    samples = [y[s == GROUP] for s in range(3)]
    pairs = [(0, 1), (0, 2), (1, 2)]
    raw = [stats.ttest_ind(samples[a], samples[b], equal_var=False).pvalue for a, b in pairs]
    row = run(y).loc["y"]
    np.testing.assert_allclose(row[PAIRS], multipletests(raw, method="holm")[1], rtol=1e-6)
    np.testing.assert_allclose(row[ERRORS], [stats.sem(sample) for sample in samples], rtol=1e-6)
    assert row["p_overall"] == pytest.approx(anova_oneway(samples).pvalue)


def test_repeating_a_subjects_rows_adds_no_evidence(y):
    subject = np.repeat(np.arange(50), np.arange(50) % 4 + 1)
    pd.testing.assert_frame_equal(run(y[subject], subject=subject), run(y))


def test_proportions_are_those_of_a_plain_em_on_the_likelihoods():
    rng = np.random.default_rng(0)
    truth, posterior = overlapping(rng, 400)
    y = (rng.random(400) < 0.2 + 0.3 * truth).astype(float)
    likelihoods, updated = posterior / posterior.mean(axis=0), posterior
    for _ in range(2000):
        updated = likelihoods * pd.DataFrame(updated).groupby(y).transform("mean").to_numpy()
        updated /= updated.sum(axis=1, keepdims=True)
    found = run(y, posterior.argmax(axis=1), posterior=posterior).loc["y", MEANS]
    np.testing.assert_allclose(found, y @ updated / updated.sum(axis=0), atol=1e-3)


@pytest.mark.slow
def test_overlapping_subgroups_leave_no_bias_and_honest_errors():
    rng = np.random.default_rng(0)
    true_means, rows = np.array([0.0, 2.0, 0.0]), []
    for _ in range(300):
        truth, posterior = overlapping(rng, 300)
        y, weights = rng.normal(true_means[truth]), rng.uniform(0.5, 3, 300)
        rows.append(run(y, posterior.argmax(axis=1), posterior=posterior, weights=weights))
    table = pd.concat(rows)
    # Uncorrected, the middle mean would be near 1.3.
    np.testing.assert_allclose(table[MEANS].mean(), true_means, atol=0.05)
    covered = np.abs(table[MEANS] - true_means).to_numpy() < 1.96 * table[ERRORS].to_numpy()
    assert 0.93 < covered.mean() < 0.97


def test_a_rare_level_in_small_subgroups_is_not_overcalled():
    rng = np.random.default_rng(0)
    draws = rng.choice(3, (300, 50), p=[0.6, 0.28, 0.12])
    pvalues = np.array([run(pd.Categorical(draw))["p_overall"].iloc[0] for draw in draws])
    assert np.mean(pvalues < 0.05) < 0.075
    assert run(pd.Categorical(GROUP))["p_overall"].iloc[0] < 1e-6


def test_two_levels_are_tested_like_their_indicator(y):
    levels, indicator = run(pd.Categorical(y > 0)), run((y > 0).astype(float))
    np.testing.assert_allclose(levels.loc["y[True]"], indicator.loc["y"])


@pytest.mark.parametrize("method", ["subject", "pooled"])
def test_weights_repeat_subjects_and_their_scale_is_immaterial(y, method):
    weights = np.arange(50) % 3
    table = run(y, weights=weights, method=method)
    repeated = run(np.repeat(y, weights), np.repeat(GROUP, weights), method=method)
    pd.testing.assert_frame_equal(table[MEANS], repeated[MEANS])
    pd.testing.assert_frame_equal(table, run(y, weights=1e6 * weights, method=method))
    assert table.loc["y", "n_subjects"] == np.count_nonzero(weights)


@pytest.mark.parametrize(("factor", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e9)])
def test_units_do_not_change_the_tests(y, factor, shift):
    np.testing.assert_allclose(run(factor * y + shift)[PAIRS], run(y)[PAIRS], rtol=1e-5)


def test_a_subgroup_without_values_is_blank(y):
    row = run(np.where(GROUP == 1, np.nan, y)).loc["y"]
    assert list(row.index[row.isna()]) == ["mean_2", "p_12", "p_23", "se_2"]
    welch = stats.ttest_ind(y[GROUP == 0], y[GROUP == 2], equal_var=False)
    assert row["p_13"] == pytest.approx(welch.pvalue)
    assert row["n_subjects"] == 38


def test_a_subgroup_of_one_borrows_its_variance(y):
    row = run(y[:31], GROUP[:31]).loc["y"]
    assert row["se_2"] == pytest.approx(y[:30].std(ddof=1))


@pytest.mark.parametrize("method", ["subject", "pooled"])
def test_degenerate_variables(y, method):
    constant = run(np.full(150, 0.1), subject=np.arange(150) % 50, method=method).loc["y"]
    assert (constant[MEANS] == 0.1).all()
    assert constant[[*PAIRS, "p_overall"]].isna().all()
    assert (run(GROUP * 2.0, method=method).loc["y", PAIRS] < 1e-10).all()
    assert np.isnan(run(y, 0 * GROUP, method=method).loc["y", "p_overall"])
    assert np.isnan(run(y[:2], np.arange(2), method=method).loc["y", "p_12"])


def test_pairs_stay_unambiguous_past_nine(y):
    assert {"p_1_2", "p_1_12", "p_11_12"} <= set(run(y, np.arange(50) % 12))


def test_rows_outside_the_fit_are_reported(y):
    with pytest.warns(DataWarning, match="2 of 52 rows"):
        table = run(np.r_[y, 9, 9], subject=np.r_[np.arange(50), -1, -1])
    pd.testing.assert_frame_equal(table, run(y))


def test_bad_input_is_refused(y):
    with pytest.raises(DataError, match="missing for every"):
        run(y * np.nan)
    with pytest.raises(DataError, match="infinite in 1 rows"):
        run(np.r_[np.inf, y[1:]])
    with pytest.raises(DataError, match="100 levels"):
        run(pd.Categorical(range(100)), subject=np.arange(100) % 50)
    with pytest.raises(DataError, match="No row belongs"):
        run(y, subject=np.full(50, -1))
    with pytest.raises(DataError, match="overlap too much"):
        run(y, posterior=np.full((50, 3), 1 / 3))
