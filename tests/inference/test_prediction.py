from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samem
from samem.exceptions import DataError, DataWarning, ExtrapolationWarning
from tests.benchmarks.cohorts import PBC_FORMULA
from tests.benchmarks.populations import two_slopes
from tests.dense import Dense, fitted, small_cohort

LEVELS = ["subject", "subgroup", "population"]


@pytest.fixture(scope="module")
def pbc():
    return samem.datasets.load_pbc().sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def res(pbc):
    return fitted(PBC_FORMULA, pbc, {"time": 2, "log(SGOT)": 2}, n_starts=1)


def test_fitted_values_follow_the_callers_rows(pbc, res):
    assert res.fittedvalues.index.equals(pbc.index)
    assert_allclose(res.resid + res.fittedvalues, np.log(pbc["bili"]), atol=1e-12)
    for predicted in (res.predict(), res.predict(pbc), res.predict(pbc, history=pbc)):
        pd.testing.assert_series_equal(predicted, res.fittedvalues)
    effects = res.random_effects.loc[pbc["id"], "Intercept"]
    assert_allclose(res.predict() - res.predict(level="subgroup"), effects, atol=1e-10)


@pytest.mark.parametrize("level", LEVELS)
def test_any_part_of_a_frame_gets_the_whole_frames_values(pbc, res, level):
    whole = res.get_prediction(pbc, level).summary_frame()
    for part in (pbc.iloc[[7]], pbc.query("gender == 'male'"), pbc.iloc[[5, 3, 5, 900]]):
        part = part.drop(columns="bili").astype({"gender": str})
        pd.testing.assert_frame_equal(
            res.get_prediction(part, level).summary_frame(), whole.loc[part.index]
        )


def test_missing_beyond_and_unseen(pbc, res):
    rows = pbc.head(3).assign(SGOT=[100, np.nan, 100])
    assert res.predict(rows).isna().tolist() == [False, True, False]
    assert res.predict(rows.assign(SGOT=np.nan)).isna().all()
    with pytest.warns(ExtrapolationWarning, match=r"s\(time\)"):
        far = res.predict(pbc.iloc[[0] * 3].assign(time=[20, 25, 30]))
    assert np.diff(far, 2) == pytest.approx(0, abs=1e-9)
    with pytest.raises(DataError, match="unknown"):
        res.predict(rows.assign(gender="unknown"))


def test_fitted_subjects_are_classified_as_in_the_fit(pbc, res):
    pd.testing.assert_frame_equal(res.classify(pbc), res.memberships)
    pd.testing.assert_frame_equal(res.posterior("time", pbc), res.posterior("time"))


def test_a_subject_with_no_usable_visit_is_reported_and_gets_the_shares(pbc, res):
    rows = pbc.head(2).assign(id=["a", "b"], bili=[1.0, np.nan])
    with pytest.warns(DataWarning, match="1 of the rows"):
        posterior = res.posterior("time", rows)
    assert_allclose(posterior.loc["b"], res.posterior("time").mean(), atol=1e-3)
    with pytest.raises(DataError, match="bili"):
        res.classify(rows.drop(columns="bili"))


def test_a_stranger_gets_the_populations_values(pbc, res):
    rows = pbc.head(4)
    assert_allclose(
        res.predict(rows.assign(id=-1)), res.predict(rows.drop(columns="id"), "population")
    )


@cache
def with_known_parameters(cov_struct):
    data, _ = small_cohort(n=80, visits=(6, 6))
    if cov_struct == "ar1":
        data["time"] = data.groupby("id").cumcount()
    options = {
        "time": "time",
        "cov_struct": cov_struct,
        "dep_params": None if cov_struct == "independence" else 0.5,
    }
    res = fitted("y ~ u + s(x1) + s(x2) + (1 + time|id)", data, options=options, n_starts=1)
    res._fitted.uncertainty.engine[:] = 0
    return data, res


@pytest.mark.parametrize("cov_struct", ["independence", "car1", "ar1"])
@pytest.mark.parametrize("n_past", [1, 4])
@pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")
def test_forecasts_equal_the_dense_conditional_distribution(cov_struct, n_past):
    data, res = with_known_parameters(cov_struct)
    new = data.head(6).assign(id="new", y=lambda rows: rows["y"] + 1)
    past, future = new.iloc[:n_past], new.iloc[n_past:]
    mean, variance = Dense(res, cov_struct).forecast(past, future)
    forecast = res.get_prediction(future.drop(columns="y"), history=past)
    assert_allclose(forecast.predicted_mean, mean, atol=2e-3)
    assert_allclose(forecast.se_obs**2, variance, rtol=2e-3)


@pytest.fixture(scope="module")
def held_out():
    data, _ = small_cohort(n=1300, visits=(5, 5))
    data[["x1", "x2"]] = data[["x1", "x2"]].clip(0.01, 0.99)
    return fitted(data=data.query("id < 300"), n_starts=1), data.query("id >= 300")


@pytest.mark.parametrize("level", LEVELS)
def test_prediction_intervals_cover_new_subjects(held_out, level):
    res, new = held_out
    last = new.groupby("id").tail(1)
    table = res.get_prediction(last, level, history=new.drop(last.index)).summary_frame()
    assert last["y"].between(table["obs_ci_lower"], table["obs_ci_upper"]).mean() == pytest.approx(
        0.95, abs=0.025
    )
    assert (table["mean_ci_upper"] < table["obs_ci_upper"]).all()


def test_population_errors_without_subgroups_are_those_of_the_coefficients():
    data, _ = small_cohort()
    res = samem.from_formula("y ~ u + age + (1|id)", data).fit()
    expected = res.t_test(np.column_stack([np.ones(len(data)), data[["u", "age"]]]))
    predicted = res.get_prediction(data, "population")
    assert_allclose(predicted.predicted_mean, expected.effect)
    assert_allclose(predicted.se_mean, expected.sd)


def test_a_history_that_cannot_be_used_is_reported(pbc, res):
    with pytest.warns(DataWarning, match="No subject in history"):
        res.predict(pbc.head(1).assign(id=-1), history=pbc.head(3))
    with pytest.raises(DataError, match="level='population'"):
        res.predict(pbc.drop(columns="id"))


@pytest.mark.filterwarnings("ignore::samem.exceptions.DataWarning")
def test_a_mean_that_a_transform_carries_past_the_data_is_warned_of(pbc):
    res = samem.from_formula("bili ~ time + (time|id)", pbc, transform="power").fit()
    rows = pd.DataFrame({"id": -1, "time": [0, 2, 14]})
    assert res.predict(rows.head(2), "population").max() < 10
    for level in LEVELS:
        with pytest.warns(ExtrapolationWarning, match=r"1 row leaves the range .* \(0.1 to 41\)"):
            assert res.get_prediction(rows, level).predicted_mean[2] > 41


def test_knowing_less_of_a_subject_never_narrows_its_interval():
    res = samem.from_formula("y ~ s(t, df=4) + (1|id)", two_slopes(300, 0, slope=4)).fit(
        n_subgroups=2
    )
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
    res = samem.from_formula("y ~ s(t, df=4) + (1|id)", data).fit(memberships=given)
    assert_allclose(res.predict(data, "subgroup", history=data), res.predict(data, "subgroup"))
