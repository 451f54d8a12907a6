"""transform=: its likelihood against plain ones, and predictions on the response's own scale."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import samem
from samem.exceptions import DataError, DataWarning, OptionError
from samem.results.predictions import _tabulate, predict
from tests.dense import Dense, small_cohort
from tests.reference.stored import stored

LINES = "y ~ u + s(time, df=2) + (1 + time|id)"


def seen_through(function, n=150, seed=0):
    """One normal population with levels and slopes, and a function of it as the response."""
    rng, who, time = np.random.default_rng(seed), np.repeat(np.arange(n), 5), np.tile(range(5), n)
    z = rng.normal(0, 0.7, n)[who] + rng.normal(0.1, 0.12, n)[who] * time + 0.4 * (who % 2)
    z += rng.normal(0, 0.35, 5 * n)
    return pd.DataFrame({"id": who, "time": time, "u": who % 2, "y": function(z)})


def fit(data, formula=LINES, **options):
    return samem.from_formula(formula, data, **options).fit(n_subgroups=1)


def h(res, y):
    return res.transformation(y)["fit"].to_numpy()


@pytest.fixture(scope="module")
def lognormal():
    data = seen_through(np.exp)
    return data, fit(data, transform="power")


@pytest.mark.parametrize(
    ("kind", "limits", "cov_struct"),
    [("power", None, "independence"), ("spline", None, "car1"), ("spline", (0, 100), "ar1")],
)
def test_the_likelihood_is_the_dense_one_times_the_slope(kind, limits, cov_struct):
    data = small_cohort(terms=1)[0].assign(y=lambda d: 100 * special.expit(d["y"] / 2 - 1))
    options = {"transform": kind, "limits": limits, "cov_struct": cov_struct, "time": "time"}
    res = samem.from_formula("y ~ u + s(x1, df=3) + (1|id)", data, **options).fit(n_subgroups=2)
    slope = (h(res, data["y"] + 1e-6) - h(res, data["y"] - 1e-6)) / 2e-6
    dense = Dense(res, cov_struct).loglike(data.assign(y=h(res, data["y"])))
    assert res.llf == pytest.approx(dense + np.log(slope).sum(), abs=1e-4)


def test_the_power_is_the_peak_of_box_and_coxs_profile_and_has_its_error(lognormal):
    data, res = lognormal
    power, se = res.variances.set_index("component").loc["power", ["estimate", "se"]]

    def profile(power):
        plain = fit(data.assign(y=special.boxcox(data["y"], power)))
        return plain.llf + (power - 1) * np.log(data["y"]).sum()

    below, peak, above = (profile(power + step * se) for step in (-1, 0, 1))
    assert peak == pytest.approx(res.llf, abs=1e-4)
    assert below == pytest.approx(above, abs=0.02)
    assert peak - below == pytest.approx(0.5, rel=0.3)  # a sandwich, so only roughly
    assert abs(power) < 3 * se
    assert res.aic + 2 * res.llf == pytest.approx(2 * 8)


def test_the_spline_reaches_lcmms_likelihood_with_as_many_parameters():
    lcmm, pbc = stored("lcmm"), samem.datasets.load_pbc()
    formula, best = "bili ~ s(time, df=3) + (1 + time|id)", lcmm["5-quant-splines"]
    assert fit(pbc, formula).llf == pytest.approx(lcmm["linear"]["llf"], abs=0.01)
    res = fit(pbc, formula, transform="spline")
    assert res.llf > best["llf"] - 10
    assert res.aic / 2 + res.llf == pytest.approx(best["parameters"])


@pytest.mark.parametrize("shift", [0.5, 2.5, 4.0])
def test_a_scores_likelihood_stays_near_its_probability(shift):
    """Up to 43% of the rows are at the ceiling, where a plain density gains 0.4 a row."""
    data = seen_through(lambda z: np.rint(30 * special.expit(shift + z - 0.5 * (shift > 3))))
    res = fit(data, "y ~ s(time, df=2) + (1|id)", transform="spline", limits=(0, 30))
    cuts = np.r_[-np.inf, h(res, np.arange(30) + 0.5), np.inf]
    nodes, weights = special.roots_hermitenorm(60)
    mean = res.fe_params["Intercept"] + res.curves(at=data["time"])["fit"].to_numpy()
    mean = mean[:, None] + nodes * res.cov_re.iloc[0, 0] ** 0.5
    low, high = (cuts[data["y"].astype(int) + k, None] - mean for k in (0, 1))
    chance = special.ndtr(high / res.scale**0.5) - special.ndtr(low / res.scale**0.5)
    exact = np.log(chance.reshape(-1, 5, 60).prod(axis=1) @ weights / weights.sum()).sum()
    assert res.llf == pytest.approx(exact, abs=0.05 * len(data))
    frame = res.get_prediction().summary_frame().drop(columns="mean_se")
    assert frame.min().min() >= 0 and frame.max().max() <= 30


def test_a_normal_response_is_left_nearly_as_it_is():
    data = seen_through(lambda z: 1e4 + 3 * z)
    res, plain = fit(data, transform="spline"), fit(data)
    assert 0 <= res.llf - plain.llf < stats.chi2.ppf(0.999, 5) / 2
    assert_allclose(res.fe_params, plain.fe_params, atol=0.5 * plain.bse["u"])
    assert res.bse["u"] == pytest.approx(plain.bse["u"], rel=0.1)


@pytest.mark.parametrize("seed", range(12))
def test_any_shape_rises_and_has_its_inverse(seed):
    rng = np.random.default_rng(seed)
    function = [np.exp, np.sinh, special.expit, lambda z: np.rint(20 * special.expit(z + 2))]
    limits = (0, 1) if seed % 4 == 2 else None
    res = fit(
        seen_through(function[seed % 4], 20, seed), "y ~ (1|id)", transform="spline", limits=limits
    )
    transform = res._fitted.family.transform
    shape, (low, high) = rng.normal(0, 2, len(transform.start)), transform.ends
    y = np.linspace(2 * low - high, 2 * high - low, 999)
    y = y[(y > transform.support[0]) & (y < transform.support[1])]
    z = transform(y, shape)[0]
    assert (np.diff(z) > 0).all()
    assert_allclose(transform.inverse(z, shape), y, rtol=1e-6, atol=1e-8)


def test_predictions_are_means_and_paths_are_medians(lognormal):
    data, res = lognormal
    logged, rows = fit(data, LINES.replace("y", "log(y)", 1)), data.head(40)
    for level in ("subject", "population"):
        ours, theirs = (each.get_prediction(rows, level) for each in (res, logged))
        mean = np.exp(theirs.predicted_mean + theirs.se_obs**2 / 2)
        assert_allclose(ours.predicted_mean, mean, rtol=0.04)
        assert_allclose(ours.conf_int(obs=True), np.exp(theirs.conf_int(obs=True)), rtol=0.1)
    paths, columns = res.trajectories(), ["fit", "lower", "upper"]
    assert (paths["se"] / logged.trajectories()["se"]).between(1, 1.1).all()  # the power's error
    assert paths.attrs["quantity"] == "median of y"
    assert_allclose(paths[columns], logged.trajectories()[columns], rtol=0.04)
    assert_allclose(
        res.spread().curves()["fit"], np.exp(logged.spread().curves()["fit"]), rtol=0.05
    )
    effect = res.get_margeff(dummy=True).margeff["u"]
    treated, control = (res.predict(data.assign(u=u), "population").mean() for u in (1, 0))
    assert effect == pytest.approx(treated - control)


def test_under_t_tails_the_mean_is_over_the_t():
    data = seen_through(np.asarray, 300)
    data["y"] = np.exp(data["y"] / 2 / np.random.default_rng(1).gamma(2, 0.5, 300).repeat(5) ** 0.5)
    res = fit(data, transform="power", tails="t")
    row = pd.DataFrame({"u": [1], "time": 4})
    centre = res.trajectories(at=[4], given={"u": 1}, scale="linear")["fit"].item()
    spread = np.sqrt(res.scale + np.array([1, 4]) @ res.cov_re.to_numpy() @ [1, 4])
    errors = stats.t.ppf((np.arange(400_000) + 0.5) / 400_000, res.tail_df)
    drawn = res._fitted.estimate.untransformed(centre + spread * errors)
    assert res.tail_df < 8
    assert res.predict(row, "population").item() == pytest.approx(drawn.mean(), rel=0.01)


def test_a_forecasts_error_includes_that_of_the_transform(lognormal):
    """It is the delta method on the whole forecast, less the variances' share in it."""
    data, res = lognormal
    fitted, rows = res._fitted, data.query("time == 4").nlargest(3, "y")
    parameters, past = fitted.estimate.fit.parameters, data.query("time < 3")
    places = np.r_[: len(parameters.coefficients), parameters.shape_places]

    def forecast(flat):
        moved = replace(fitted.estimate.fit, parameters=parameters.with_flat(flat))
        other = replace(fitted, estimate=replace(fitted.estimate, fit=moved))
        return predict(other, rows, "subject", past, False).predicted_mean

    steps = 1e-6 * np.eye(len(parameters.flat))[places] * (parameters.flat != -1)
    slopes = np.array([forecast(parameters.flat + s) - forecast(parameters.flat) for s in steps])
    engine = fitted.uncertainty.engine[np.ix_(places, places)] / 1e-12
    found = _tabulate(fitted, rows, "subject", past, True, None, "mean")[0][3]
    assert_allclose(found**2, np.diag(slopes.T @ engine @ slopes), rtol=0.01)


@pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")
def test_a_response_of_many_orders_of_magnitude_keeps_its_intervals():
    data = seen_through(lambda z: np.exp(4 * z), 80)
    expected = np.exp(
        fit(data, LINES.replace("y", "log(y)", 1)).get_prediction().conf_int(obs=True)
    )
    given, chosen = fit(data, transform="power"), fit(data).recommended
    for res in (given, chosen):
        assert np.median(np.abs(np.log(res.get_prediction().conf_int(obs=True) / expected))) < 0.15


def test_past_the_data_a_few_outliers_do_not_stretch_the_scale():
    data = seen_through(np.asarray)
    data.loc[[3, 200, 411], "y"] = -20, -30, -40
    res = fit(data, transform="spline")
    beyond, last, knot = h(res, [-80, -40, data["y"].quantile(0.1)])
    assert last - beyond > 0.9 * (knot - last)


def test_the_plot_shows_the_table(lognormal):
    line = lognormal[1].plot_transformation().axes[0].lines[-2]
    assert_allclose(line.get_xydata(), lognormal[1].transformation()[["y", "fit"]])


def test_a_response_outside_the_domain_is_refused_by_row(lognormal):
    data, res = lognormal
    wrong = data.assign(y=data["y"].mask(data.index.isin([17, 40]), 0.0))
    with pytest.raises(DataError, match=r"y must be above 0, .*17.*40.*transform='spline'"):
        fit(wrong, transform="power")
    with pytest.raises(DataError, match=r"17.*40.*if those values are censored"):
        fit(wrong, transform="spline", limits=(0, None))
    with pytest.raises(DataError, match="17"):
        res.predict(data, history=wrong)
    with pytest.raises(OptionError, match="where the transform is defined"):
        res.transformation([-1])
    with pytest.raises(OptionError, match="pass transform="):
        fit(data).transformation()


def test_what_cannot_have_a_transform_is_refused(lognormal):
    data = lognormal[0]
    with pytest.raises(OptionError, match="'power'"):
        fit(data, transform="log")
    with pytest.raises(OptionError, match="must be numbers"):
        fit(data, transform="power", limits=("u", None))
    with pytest.raises(DataError, match="too few"):
        fit(data.assign(y=data["time"] + 1), transform="spline")
    with pytest.warns(DataWarning, match="piles up"):
        assert fit(data.assign(y=data["y"].clip(1)), transform="spline").converged


def test_a_subjects_mean_is_better_known_than_its_next_value():
    data = seen_through(np.exp).assign(y=lambda frame: frame["y"] ** 2)
    res, new = fit(data, transform="power"), data.head(5).assign(id=-1, time=[0, 1, 2, 3, 4])
    found = res.get_prediction(new[1:], history=new[:1])
    (low, high), (lowest, highest) = found.conf_int().T, found.conf_int(obs=True).T
    assert (np.diff([lowest, low, found.predicted_mean, high, highest], axis=0) > 0).all()
