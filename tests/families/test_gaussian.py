"""Random curves, the nugget, heavy tails and variances by subgroup."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import samem
from samem.exceptions import ExtrapolationWarning, FormulaError, OptionError
from samem.inference import covariance
from tests.reference.stored import FOLDER, stored

PBC = samem.datasets.load_pbc()
EXPECTED = stored("variation")
SERIAL = {"time": "time", "cov_struct": "car1", "nugget": True}


@pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")
@pytest.mark.parametrize(
    ("name", "random", "options"),
    [
        ("curve", "(s(time, df=3)|id)", {}),
        ("car1", "(1|id)", SERIAL),
        ("car1_slopes", "(1 + time|id)", SERIAL),
        ("ar1", "(1|id)", SERIAL | {"cov_struct": "ar1"}),
    ],
)
def test_one_subgroup_agrees_with_nlme(name, random, options):
    model = samem.from_formula(f"log(bili) ~ gender + s(time) + {random}", PBC, **options)
    res = model.fit(n_subgroups=1)
    assert res.llf == pytest.approx(EXPECTED[name]["llf"], abs=0.01)
    if options:  # the process and the random intercept are hard to tell apart; this is not
        measurement = EXPECTED[name]["scale"] * EXPECTED[name]["nugget"]
        assert res.scale * res.nugget == pytest.approx(measurement, rel=0.01)


def test_scaled_variances_agree_with_flexmix():
    data = pd.read_csv(FOLDER / "concomitant.csv")
    res = samem.from_formula("y ~ s(x, df=4, variances='scaled')", data, groups="id").fit(
        n_subgroups=2
    )
    assert -0.001 < res.llf - EXPECTED["scaled"]["llf"] < 0.05
    assert res.df_model == EXPECTED["scaled"]["df"]


def rich_cohort(n=400, visits=12):
    """Two subgroups with unequal variances, t tails, and a serial process with a nugget."""
    rng = np.random.default_rng(0)
    group, lags = rng.random((n, 1)) < 0.4, np.abs(np.arange(visits)[:, None] - np.arange(visits))
    errors = rng.multivariate_normal(np.zeros(visits), 0.7 * 0.7**lags + 0.3 * (lags == 0), n)
    noise = (errors + 1.2 * rng.normal(size=(n, 1))) * np.where(group, 1.4, 1)
    x = rng.random((n, visits))
    y = np.where(group, 4, -4) * (x - 0.5) + noise * np.sqrt(5 / rng.chisquare(5, (n, 1)))
    who, time = np.divmod(np.arange(y.size), visits)
    return pd.DataFrame({"id": who, "time": time, "x": x.ravel(), "y": y.ravel()}), lags


@pytest.mark.parametrize("variances", ["scaled", "separate"])
def test_every_kind_of_parameter_agrees_with_a_dense_sandwich(variances, monkeypatch):
    monkeypatch.setattr(covariance, "_LARGE_SUBGROUP", 0)
    data, lags = rich_cohort()
    formula = f"y ~ s(x, df=3, variances='{variances}') + (1|id)"
    options = SERIAL | {"cov_struct": "ar1", "tails": "t"}
    res = samem.from_formula(formula, data, **options).fit(n_subgroups=2, n_starts=1)
    basis = np.asarray(patsy.dmatrix("0 + bs(x, df=3, degree=2, include_intercept=True)", data))

    def by_subject(p):
        level, error, other_error, rho, nugget, tail, *other_level = p[7:]
        errors, found = (1 - nugget) * rho**lags + nugget * (lags == 0), []
        other_level = other_level[0] if other_level else level * other_error / error
        for g, cov in enumerate([level + error * errors, other_level + other_error * errors]):
            residuals = (data["y"].to_numpy() - basis @ p[3 * g : 3 * g + 3]).reshape(-1, 12)
            squares = (residuals @ np.linalg.inv(cov) * residuals).sum(axis=1)
            density = -(tail + 12) / 2 * np.log1p(squares / tail) - np.linalg.slogdet(cov)[1] / 2
            found.append(density + special.log_expit((2 * g - 1) * p[6]))
        constant = (
            special.gammaln(tail / 2 + 6) - special.gammaln(tail / 2) - 6 * np.log(tail * np.pi)
        )
        return special.logsumexp(found, axis=0) + constant

    table = res.variances.iloc[[0, 1, 3, 4, 5, 6, *[2] * (variances == "separate")]]
    curves = res.params.iloc[1:] + res.params["Intercept"]
    point = np.r_[curves, special.logit(res.posterior()[2].mean()), table["estimate"]]
    scores = approx_fprime(point, by_subject, centered=True)
    half = np.linalg.solve(approx_hess(point, lambda p: by_subject(p).sum()), scores.T)
    expected = np.linalg.norm(half, axis=1)
    assert res.llf == pytest.approx(by_subject(point).sum(), abs=1e-4)
    assert np.abs(half.sum(axis=1) / expected).max() < 0.05  # it is the maximum, too
    assert_allclose(table["se"], expected[7:], rtol=0.02)
    assert_allclose(res.t_test(np.eye(7)[1:] + np.eye(7)[0]).sd, expected[:6], rtol=0.01)


def test_a_likelihood_that_curves_upwards_is_reported():
    assert covariance.is_positive_definite(np.diag([5.0, 0.0]))
    assert not covariance.is_positive_definite(np.array([[5.0, 6.0], [6.0, 5.0]]))


def test_a_reduced_rank_has_fewer_parameters_and_axes():
    full, reduced = (
        samem.from_formula(f"log(bili) ~ time + (s(time, df=4{rank})|id)", PBC).fit()
        for rank in ("", ", rank=2")
    )
    assert full.df_model - reduced.df_model == 3
    assert np.linalg.matrix_rank(reduced.cov_re, 1e-8) == 2
    assert full.llf > reduced.llf
    assert "axis 2" in (text := str(reduced.summary()))
    assert "Corr(" not in text


def test_forecasts_continue_in_a_line_with_widening_intervals():
    res = samem.from_formula("log(bili) ~ s(time) + (s(time, df=4)|id)", PBC).fit(n_subgroups=1)
    with pytest.warns(ExtrapolationWarning):
        forecast = res.get_prediction(pd.DataFrame({"id": 4, "time": [15, 20, 25]}))
    assert np.diff(forecast.predicted_mean, 2).item() == pytest.approx(0, abs=1e-8)
    assert (np.diff(forecast.se_obs) > 0).all()


@pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")
@pytest.mark.slow
def test_the_call_in_the_summary_fits_the_strict_model_directly():
    data = samem.datasets.load_pbc("paper")
    strict = samem.from_formula("log(bili) ~ gender + s(time) + (1|id)", data).fit(
        criterion="strict"
    )
    code = (
        str(strict.summary()).split("fits the model to report")[1].lstrip(" =\n").split("\n\n")[0]
    )
    direct = eval(code, {"samem": samem, "data": data})
    assert strict.df_model > 9
    assert (direct.llf, direct.df_model) == pytest.approx((strict.llf, strict.df_model), abs=0.01)


def test_what_cannot_be_fitted_is_refused():
    separate = "s(time, variances='separate') + s(age, variances='separate')"
    with pytest.raises(FormulaError, match="only one partition"):
        samem.from_formula(f"log(bili) ~ {separate} + (1|id)", PBC)
    with pytest.raises(OptionError, match="ar1"):
        samem.from_formula("log(bili) ~ s(time) + (1|id)", PBC, nugget=True)
