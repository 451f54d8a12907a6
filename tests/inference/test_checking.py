"""The draws against a dense calculation, and what the checks pass and catch."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import samem
from samem.exceptions import DataError, ExtrapolationWarning, OptionError
from samem.families.effects import TIME
from samem.inference import checking
from samem.results.checks import findings
from tests.misfits import LEVEL, SLOPE, TRUE, cohort, fit

pytestmark = pytest.mark.filterwarnings("ignore:The response y")


def one_curve(formula, data, **options):
    return samem.from_formula(formula, data, **options).fit(n_subgroups=1)


def misfit(res):
    return " ".join(findings(res._fitted, "res"))


def failed(res):
    return set(res.check().query("not ok")["statistic"])


@pytest.mark.slow
def test_a_visit_is_drawn_from_its_conditional_t(monkeypatch):
    monkeypatch.setattr(checking, "REPLICATES", 1200)
    case = "t tails and CAR(1)"
    res, data = fit(case, n=200), cohort(TRUE[case][0], 0, 200)
    model, tail = res._fitted, res._fitted.estimate.shape["tail_df"]
    drawn = checking.replicates(model.cohort, model.estimate, [TIME], np.random.default_rng(0))
    data = data.assign(mean=res.predict(data, "population"))
    ranks = []
    for _, rows in data.groupby("id"):
        time, y, mean = rows[["time", "y", "mean"]].to_numpy().T
        scatter = res.cov_re.iloc[0, 0] + res.scale * res.dep_params ** abs(time - time[:, None])
        root = np.linalg.cholesky(scatter)
        white = np.linalg.solve(root, y - mean)
        for k in range(len(y)):
            scale = root[k, k] * np.sqrt((tail + white[:k] @ white[:k]) / (tail + k))
            draws = drawn.values[1:, drawn.values[0] == y[k]][:, 0]
            ranks.append(stats.t.cdf(draws, tail + k, y[k] - root[k, k] * white[k], scale))
    assert stats.kstest(np.ravel(ranks), "uniform").statistic < 0.002


def test_dropout_parts_the_data_from_simulations_but_not_from_the_check():
    res, data = fit("random slopes", n=600), cohort("slope", 0, 600)
    late = data.index[data["time"] > 4.5]
    assert data.loc[late, "y"].mean() < res.simulate(100).loc[late].mean().min()
    assert failed(res) == set() and "passes on all" in misfit(res)


@pytest.mark.parametrize(
    ("case", "statistic", "advice"),
    [
        ("a lognormal marker as normal", "1st percentile", "transform="),
        ("a skewed marker as t", "10th percentile", "transform="),
        ("a score out of 30 as normal", "99th percentile", "limits="),
        ("a detection limit ignored", "share of zeros", "limits="),
        ("overdispersion ignored", "standard deviation", "family='negbin'"),
        ("serial errors ignored", "change from the last visit", "serial errors"),
        ("a peak as a straight line", "mean", "more df for time"),
    ],
)
def test_a_misfit_is_named_with_its_remedy(case, statistic, advice):
    res = fit(case, n=200)
    assert statistic in failed(res)
    assert advice in misfit(res)


def test_the_observed_statistics_are_the_weighted_data_s():
    data = cohort("floored", 0, leaving=False).assign(time=lambda d: d["time"].round())
    data["w"] = data["w"].round().astype(int)
    table = one_curve(LEVEL, data, weights="w").check().set_index(["statistic", "at"])["observed"]
    repeated = data.loc[data.index.repeat(data["w"])]
    by_time = repeated.groupby("time")["y"]
    assert_allclose(table["mean"], by_time.mean())
    assert_allclose(table["standard deviation"], by_time.std(ddof=0))
    assert_allclose(table["share of zeros"], by_time.agg(lambda y: (y == 0).mean()))
    upper = by_time.agg(np.quantile, 0.9, method="inverted_cdf")
    assert_allclose(table["90th percentile"], upper)
    changes = data.groupby("id")["y"].diff().abs()
    assert_allclose(table["change from the last visit"], changes[repeated.index].mean())


@pytest.mark.slow
def test_a_large_cohort_passes_a_trivial_misfit_and_not_a_plain_one():
    data = cohort("slope", 0, 10_000)
    assert failed(one_curve(SLOPE, data.assign(y=np.exp(0.02 * data["y"])))) == set()
    assert failed(one_curve(SLOPE, data.assign(y=np.exp(0.5 * data["y"]))))


def test_visits_go_by_time_whatever_the_order_of_rows_and_terms():
    data = cohort("slope", 0).assign(day=lambda d: pd.to_timedelta(d["time"], "D"))
    formula = "y ~ s(z, df=2) + s(time, df=3) + (1 + time|id)"
    table = one_curve(formula, data).check()
    assert table["at"].dropna().min() == 0
    assert_frame_equal(one_curve(formula, data.sample(frac=1, random_state=0)).check(), table)
    by_day = one_curve("y ~ time + (1|id)", data, time="day")
    assert by_day.check()["at"].dtype.kind == "m"
    assert by_day.plot_check(fig=Figure()).axes[0].get_xlabel() == "day (days)"
    assert one_curve("y ~ time + (1|id)", data).check()["at"].min() == 1


def test_simulations_are_seeded_and_have_the_fitted_moments():
    res = fit("normal, nobody leaves")
    drawn = res.simulate(500, seed=1)
    assert_frame_equal(drawn[[0, 1]], res.simulate(2, seed=1), check_column_type=False)
    assert not drawn[0].equals(res.simulate()[0])
    errors, between = drawn.sub(res.predict(level="population"), axis=0), res.cov_re.iloc[0, 0]
    assert errors.stack().mean() == pytest.approx(0, abs=0.02)
    assert errors.stack().var() == pytest.approx(between + res.scale, rel=0.03)
    assert np.mean(errors[::6].to_numpy() * errors[5::6].to_numpy()) == pytest.approx(between, 0.03)
    with pytest.raises(OptionError, match="n_sim"):
        res.simulate(0)


def test_the_check_outlasts_the_data_and_simulation_does_not():
    res = fit("random slopes ignored", n=50)
    res.save(file := io.BytesIO(), remove_data=True)
    bare = samem.load(io.BytesIO(file.getvalue()))
    assert_frame_equal(bare.check(), res.check())
    assert_frame_equal(bare.recommended.check(), res.recommended.check())
    rings = [
        line
        for axes in bare.plot_check(fig=Figure()).axes
        for line in axes.lines
        if line.get_ms() > 9
    ]
    assert sum(len(line.get_xdata()) for line in rings) == (~res.check()["ok"]).sum() > 0
    with pytest.raises(DataError, match="remove_data=True"):
        bare.simulate()


def test_a_path_that_leaves_the_data_is_warned_of():
    """Everyone rises, and leaves after a value over 3. The model carries them on."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(150), 8), "time": np.tile(range(8), 150)})
    data["y"] = data["time"] * rng.normal(1, 0.4, 150)[data["id"]] + rng.normal(0, 0.3, len(data))
    data["y"] += rng.normal(0, 0.3, 150)[data["id"]]
    res = one_curve(
        SLOPE, data[data.groupby("id")["y"].shift().groupby(data["id"]).cummax().fillna(0) < 3]
    )
    assert res.check()["ok"].all()
    with pytest.warns(ExtrapolationWarning, match="mean y along s.time. leaves the range"):
        res.trajectories()
    with pytest.warns(ExtrapolationWarning, match="A quantile's path"):
        res.spread().curves()
    assert res.trajectories(at=[0, 3])["fit"].max() < 4
    assert "A path of s(time) leaves the range" in " ".join(str(res.summary()).split())


@pytest.mark.filterwarnings("ignore::samem.exceptions.DataWarning")
def test_several_measurements_at_a_visit_are_taken_in_no_order_of_size():
    data = cohort("level", 0, 300, leaving=False)
    data["time"] = data["time"].round() // 3
    res = one_curve("y ~ time + (1|id)", data.sort_values("y"), time="time")
    assert failed(res) == set()


def test_a_few_scheduled_visits_each_have_a_period_despite_dropout():
    times = np.repeat([0.0, 2, 4, 6, 8], [100, 97, 73, 58, 52])
    assert [set(times[rows]) for rows in checking._periods(times)] == [{0}, {2}, {4}, {6}, {8}]
