"""Trajectories, and subgroups with names."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samem
from samem.exceptions import OptionError
from samem.inference import standardisation
from samem.results.descriptives import observed_paths
from tests.trial import trial

DATA = trial(n=90, faster=1.0).assign(size=lambda frame: np.exp(frame["y"] / 4))
FORMULA = "log(size) ~ arm + age + s(time, df=4) + (1|id)"


@pytest.fixture(scope="module")
def res():
    return samem.from_formula(FORMULA, DATA, membership="arm").fit(max_subgroups=3)


def test_a_trajectory_is_the_average_prediction_for_its_members(res):
    linear, median = (res.trajectories(at=[2.0], scale=s) for s in ("linear", "response"))
    rows = DATA.assign(time=2.0)
    means = [res.predict(rows, "population", subgroups={"time": g}).mean() for g in (1, 2)]
    assert_allclose(linear["fit"], means)
    assert_allclose(median[["fit", "lower", "upper"]], np.exp(linear[["fit", "lower", "upper"]]))
    assert median.attrs["quantity"] == "median of size"


def test_a_trajectory_at_given_values_has_the_predictions_band(res):
    given = {"arm": "drug", "age": 50}
    path = res.trajectories(at=[1.0, 3.0], given=given, scale="linear").query("subgroup == 2")
    member = res.get_prediction(pd.DataFrame({"time": [1.0, 3.0], **given}), subgroups={"time": 2})
    assert_allclose(path["fit"], member.predicted_mean)
    assert_allclose(path["se"], member.se_mean, rtol=1e-3)


def test_everything_follows_new_labels(res, tmp_path):
    names = {2: "<b>rising</b> $1$", 1: "stable"}
    named = res.relabel(names)
    named.save(tmp_path / "fit")
    for other in (named, samem.load(tmp_path / "fit"), pickle.loads(pickle.dumps(named))):
        assert (
            other.memberships["s(time)"].tolist() == res.memberships["s(time)"].map(names).tolist()
        )
        assert other.bse["s(time)[stable].2"] == pytest.approx(res.bse["s(time)[1].2"])
        assert_allclose(other.membership_params["coef"], -res.membership_params["coef"])
        assert_allclose(other.membership_params["se"], res.membership_params["se"])
        assert_allclose(other.predict(DATA), res.fittedvalues)
    assert named.separation().iloc[0, :2].tolist() == list(names.values())
    assert "<b>rising" not in named.summary().as_html()
    named.plot_trajectories().canvas.draw()
    assert res.posterior().columns.tolist() == [1, 2]


@pytest.mark.parametrize(("labels", "words"), [({3: "a"}, "no subgroup 3"), ({1: 2}, "repeat")])
def test_labels_that_cannot_be_are_refused(res, labels, words):
    with pytest.raises(OptionError, match=words):
        res.relabel(labels)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_large_cohorts_trajectory_averages_over_all_its_rows(family):
    rng, who = np.random.default_rng(0), np.repeat(range(700), 4)
    data = pd.DataFrame({"id": who, "time": rng.random(2800), "x": rng.normal(size=700)[who]})
    data["weeks"], data["w"] = rng.lognormal(size=2800), rng.uniform(1, 3, 700)[who]
    mean = data["x"] * (0.5 + data["time"]) + rng.normal(0, 0.3, 700)[who]
    is_count = family == "poisson"
    data["y"] = rng.poisson(data["weeks"] * np.exp(mean)) if is_count else rng.normal(mean)
    options = {"family": family, "weights": "w", "exposure": "weeks" if is_count else None}
    model = samem.from_formula("y ~ x + x:time + s(time, df=3) + (1|id)", data, **options)
    res = model.fit(n_subgroups=1)
    whole = np.average(res.predict(data.assign(time=0.7), "population"), weights=data["w"])
    path = res.trajectories(at=[0.7]).iloc[0]
    assert abs(path["fit"] - whole) < path["se"] / 20


@pytest.mark.parametrize(("cov_struct", "noise"), [("ar1", 0.0), ("car1", 0.6)])
def test_what_is_expected_of_those_who_stay_allows_for_their_serial_errors(cov_struct, noise):
    """Subjects leave after a value over 1. Fitted values alone lie far above those who stay."""
    rng, time = np.random.default_rng(0), np.arange(6.0)
    covariance = 0.3 + 0.8 ** np.abs(time[:, None] - time) + noise**2 * np.eye(6)
    y = rng.multivariate_normal(0.2 * time, covariance, 1000, method="cholesky")
    who, visit = np.nonzero(np.insert(y[:, :-1] < 1, 0, True, axis=1).cumprod(axis=1))
    data = pd.DataFrame({"id": who, "time": time[visit], "y": y[who, visit]})
    options = {"groups": "id", "time": "time", "cov_struct": cov_struct, "nugget": noise > 0}
    res = samem.from_formula("y ~ s(time, df=2)", data, **options).fit(n_subgroups=1)
    [(_, observed, expected)] = observed_paths(res._fitted, 0, "response").means
    assert_allclose(expected, observed, atol=0.12)


def test_linear_terms_that_vary_have_a_path_along_their_column():
    res = samem.from_formula("y ~ arm + varying(time) + (1|id)", DATA).fit(n_subgroups=2)
    rows = DATA.assign(time=3.0)
    means = [res.predict(rows, "population", subgroups={"time": g}).mean() for g in (1, 2)]
    assert_allclose(res.trajectories(at=[3.0])["fit"], means)
    assert res.spread().curves(at=[3.0]).groupby("subgroup")["fit"].is_monotonic_increasing.all()
    with pytest.raises(OptionError, match="no single numeric covariate"):
        samem.from_formula("y ~ varying(time + arm) + (1|id)", DATA).fit(
            n_subgroups=2
        ).trajectories()


def test_a_table_asked_for_by_partition_names_its_term():
    formula = "y ~ s(time, df=3, partition='p') + s(age, df=3, partition='p') + (1|id)"
    res = samem.from_formula(formula, DATA).fit(n_subgroups=1)
    assert set(res.curves("p")["term"]) == set(res.trajectories("p")["term"]) == {"s(time)"}
    assert "term" not in res.curves("time")


@pytest.mark.slow
def test_a_large_cohorts_margins_give_the_average_of_its_rows(monkeypatch):
    data, _ = samem.datasets.simulate("III", n_subjects=1300)
    data["w"] = 1.0 + data["id"] % 3
    model = samem.from_formula("y ~ u + s(x1) + s(x2) + (1|id)", data, weights="w")
    res = model.fit(n_subgroups={"x1": 1, "x2": 2}, n_starts=1)
    assert standardisation.margins_of(res._fitted.data.design) is not None
    quick = res.trajectories("x1", at=[0.2, 0.9])
    monkeypatch.setattr(standardisation, "margins_of", lambda design: None)
    res._fitted.found.midpoints.clear()
    assert_allclose(quick, res.trajectories("x1", at=[0.2, 0.9]), rtol=1e-5, atol=1e-6)
