import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import samem
from samem.exceptions import DataError, DataWarning, FormulaError, OptionError, SubgroupWarning
from tests import joint

LINE = "y ~ arm + s(time, df=2) + (1|id)"


def trial(sizes=(6,) * 12, seed=0):
    """Sites differ by degrees, half of them treat, and the treatment does nothing."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    who, time = np.repeat(np.arange(len(site)), 4), np.tile(np.arange(4.0), len(site))
    level = rng.normal(0, 0.7, len(sizes))[site] + rng.normal(0, 0.5, len(site))
    y = level[who] + 0.3 * time + rng.normal(0, 0.4, len(who))
    return pd.DataFrame({"id": who, "site": site[who], "arm": site[who] % 2, "time": time, "y": y})


def test_in_a_balanced_trial_the_test_is_that_of_the_sites_means():
    data = trial()
    res = samem.from_formula(LINE, data, cluster="site").fit(n_subgroups=1)
    means = data.groupby(["arm", "site"])["y"].mean()
    expected = stats.ttest_ind(means[1], means[0])
    assert res.tvalues["arm"] == pytest.approx(expected.statistic, rel=0.001)
    assert res.pvalues["arm"] == pytest.approx(expected.pvalue, rel=0.002)
    assert_allclose(res.params, samem.from_formula(LINE, data).fit(n_subgroups=1).params)


@pytest.mark.parametrize("treated", [2, 3, 5])
def test_a_treatment_of_few_sites_has_welchs_degrees_of_freedom(treated):
    data = trial((4,) * 20).assign(arm=lambda d: 1 * (d["site"] < treated))
    res = samem.from_formula(LINE, data, cluster="site").fit(n_subgroups=1)
    sizes = np.array([treated, 20 - treated])
    expected = (1 / sizes).sum() ** 2 / (1 / (sizes**2 * (sizes - 1))).sum()
    assert res.df_resid_inference == pytest.approx(expected)


@pytest.mark.parametrize(
    "options", [{"event": "Surv(followup, status) ~ arm"}, {"membership": "arm"}]
)
def test_so_has_one_in_the_hazard_or_in_the_membership(options):
    data = joint.dropout(100, 0).assign(site=lambda d: d["id"] % 20)

    def build(treated):
        arm = 1 * (data["site"] < treated)
        return samem.from_formula(
            "y ~ s(time, df=2) + (1|id)", data.assign(arm=arm), cluster="site", **options
        )

    assert build(3).fit(n_subgroups=2, n_starts=1).df_resid_inference == pytest.approx(
        2.76, abs=0.01
    )
    with pytest.warns(DataWarning, match="One site alone determines each of 'arm'"):
        build(1)


def test_every_interval_uses_the_same_t():
    res = samem.from_formula(
        LINE, trial((3, 9) * 6).assign(arm=lambda d: d["id"] % 2), cluster="site"
    ).fit(n_subgroups=1)
    critical = stats.t.isf(0.025, 72**2 / (6 * 90) - 1)
    prediction, effects = res.get_prediction().summary_frame(), res.get_margeff().summary_frame()
    ratios = [
        (res.conf_int()[1] - res.params) / res.bse,
        *(
            (table["upper"] - table["fit"]) / table["se"]
            for table in (res.curves(), res.trajectories())
        ),
        (prediction["mean_ci_upper"] - prediction["mean"]) / prediction["mean_se"],
        (effects.iloc[:, -1] - effects["dy/dx"]) / effects["Std. Err."],
    ]
    assert_allclose(np.concatenate(ratios), critical)
    assert res.wald_test_terms().table.loc["arm", "pvalue"] == pytest.approx(res.pvalues["arm"])


def test_subgroups_are_compared_by_site():
    data = trial((8,) * 12).assign(y=lambda d: d["y"] + 3 * d["time"] * (d["site"] < 6))
    data["dose"] = np.random.default_rng(1).normal(size=12)[data["site"]]
    with pytest.warns(SubgroupWarning, match="mostly follow site, which explains 100%"):
        res = samem.from_formula(LINE, data, cluster="site").fit(n_subgroups=2)
    doses = data.groupby("site")["dose"].first()
    errors = sorted([stats.sem(doses[:6]), stats.sem(doses[6:])])
    assert_allclose(sorted(res.compare(["dose"]).iloc[0][["se_1", "se_2"]]), errors, rtol=1e-6)
    assert "mostly follow site" in " ".join(str(res.summary()).split())


def test_resampling_takes_whole_sites(monkeypatch):
    data = trial().assign(y=lambda d: d["y"] + 3 * d["time"] * (d["id"] % 2))
    res = samem.from_formula(LINE, data, cluster="site").fit(n_subgroups=2)
    drawn, maximise = [], samem.inference.resampling.maximise

    def spy(cohort, *arguments):
        drawn.append(np.bincount(cohort.design.clusters, minlength=12))
        return maximise(cohort, *arguments)

    monkeypatch.setattr("samem.inference.resampling.maximise", spy)
    res.stability(n_boot=3)
    assert (np.array(drawn) % 6 == 0).all() and (np.array(drawn) == 0).any()
    with pytest.raises(OptionError, match="independent subjects.*stability"):
        res.bootstrap_lrt()


def test_a_coefficient_of_one_site_is_named_and_keeps_an_error():
    data = trial().assign(first=lambda d: 1 * (d["site"] == 0))
    formula = "y ~ first + s(time, df=2) + (1|id)"
    with pytest.warns(DataWarning, match="One site alone determines each of 'first'"):
        res = samem.from_formula(formula, data, cluster="site").fit(n_subgroups=1)
    assert res.bse["first"] > (res.cov_re.iloc[0, 0] / 6) ** 0.5


def test_the_events_score_test_can_reject_with_few_sites():
    data = joint.dropout(400, 0, gap=0, ratio=0, slopes=0.3, frailty=1.5)
    model = samem.from_formula(
        "y ~ time + (0 + time|id)",
        data.assign(site=data["id"] % 3),
        event=joint.EVENT,
        cluster="site",
    )
    statistic, df, pvalue = model.fit().event_test
    assert stats.chi2.sf(statistic, df) > 0.05 > pvalue


def test_bad_clusters_are_refused_with_a_remedy():
    data = trial()
    with pytest.raises(DataError, match=r"changes within 6 subjects.*\(1\|site:id\)"):
        samem.from_formula(LINE, data.assign(id=data["id"] % 6), cluster="site")
    with pytest.raises(DataError, match="has one value"):
        samem.from_formula(LINE, data.assign(site="only"), cluster="site")
    with pytest.raises(FormulaError, match="cluster='site'"):
        samem.from_formula(f"{LINE} + (1|site)", data)
