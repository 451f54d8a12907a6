import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import samem
from tests.dense import fitted, small_cohort


def leverage_loss(informations):
    """What fitting takes out of the scores' outer products, from each subject's information."""
    return (informations @ np.linalg.inv(informations.sum(axis=0)) @ informations).sum(axis=0)


def test_without_subgroups_it_is_statsmodels_cluster_sandwich_with_the_leverage_put_back():
    data, _ = small_cohort(n=20)
    res = samem.from_formula("y ~ u + age", data, groups="id").fit()
    options = {"groups": data["id"], "use_correction": False}
    ols = smf.ols("y ~ u + age", data).fit(cov_type="cluster", cov_kwds=options)
    assert_allclose(res.params, ols.params)
    rows = [ols.model.exog[data["id"] == subject] for subject in range(20)]
    bread = ols.normalized_cov_params.to_numpy()
    lost = bread @ leverage_loss(np.array([x.T @ x for x in rows])) @ bread * ols.ssr / ols.nobs
    assert (np.diag(lost) > 0.05 * np.diag(ols.cov_params())).all()
    assert_allclose(res.cov_params(), ols.cov_params() + lost, rtol=1e-4)


def test_with_uncertain_labels_it_is_the_dense_mixtures_sandwich():
    data, _ = small_cohort(n=150, noise=1.5, terms=1, visits=(4, 4))
    options = {"time": "time", "cov_struct": "ar1", "membership": "age"}
    res = fitted("y ~ u + s(x1, df=4) + (1|id)", data, options=options)
    assert 0.2 < res.bic_path["entropy"].item() < 0.8
    basis = np.asarray(patsy.dmatrix("0 + bs(x1, df=4, include_intercept=True)", data))
    lags, age = np.abs(np.arange(4)[:, None] - np.arange(4)), data["age"].to_numpy()[::4]

    def covariance(p):
        return p[11] + p[12] * p[13] ** lags

    def by_subject(p):
        cov = covariance(p)
        means = p[0] * data["u"].to_numpy() + p[1:9].reshape(2, 4) @ basis.T
        residuals = (data["y"].to_numpy() - means).reshape(2, -1, 4)
        density = -0.5 * (residuals @ np.linalg.inv(cov) * residuals).sum(axis=2)
        prior = special.log_expit(np.outer([-1, 1], p[9] + p[10] * age))
        return special.logsumexp(density + prior, axis=0) - np.linalg.slogdet(cov)[1] / 2

    curves = res.params.iloc[2:] + res.params["Intercept"]
    logit = res.membership_params
    point = np.r_[
        res.params["u"], curves, logit["coef"], res.cov_re.iloc[0, 0], res.scale, res.dep_params
    ]
    scores = approx_fprime(point, by_subject, centered=True)
    bread = np.linalg.inv(approx_hess(point, lambda p: by_subject(p).sum()))
    designs = [np.column_stack([data["u"], np.kron(own, basis)]) for own in np.eye(2)]
    x, precision = np.reshape(designs, (2, 150, 4, 9)), np.linalg.inv(covariance(point))
    meat = scores.T @ scores
    meat[:9, :9] += leverage_loss(
        np.einsum("ng,gnia,ij,gnjb->nab", res.posterior(), x, precision, x)
    )
    expected = np.sqrt(np.diag(bread @ meat @ bread))

    assert np.abs(bread @ scores.sum(axis=0) / expected).max() < 0.02  # it is the maximum, too
    assert res.bse["u"] == pytest.approx(expected[0], rel=0.002)
    assert_allclose(logit["se"], expected[9:11], rtol=0.01)
    with_intercept = np.eye(10)[2:] + np.eye(10)[0]
    assert_allclose(res.t_test(with_intercept).sd, expected[1:9], rtol=0.003)


def test_a_subgroup_of_one_does_not_get_a_band_of_zero():
    data, truth = small_cohort(noise=0.3, terms=1, visits=(15, 15))
    truth.iloc[0] = 2
    bands = fitted("y ~ u + s(x1) + (1|id)", data, None, memberships=truth).curves()
    errors = bands.groupby("subgroup")["se"].median()
    assert errors[2] > 2.5 * errors[[0, 1]].max()


@pytest.fixture(scope="module")
def res():
    data, _ = small_cohort(n=80, noise=0.5, visits=(5, 8))
    data = data.assign(noise=np.random.default_rng(0).random(len(data)), site=data["id"] % 3)
    return fitted("y ~ u + C(site) + s(x1) + s(x2) + s(noise, subgroups=1) + (1|id)", data)


def test_statsmodels_tests_and_tables_work(res):
    z = res.params["u"] / res.bse["u"]
    assert res.t_test("u = 0").tvalue.item() == pytest.approx(z)
    assert res.wald_test("u = 0", scalar=True).statistic == pytest.approx(z**2)
    assert res.t_test("s(x1)[1].1 = s(x1)[2].1").pvalue < 1e-6
    assert res.conf_int().loc["u", 1] == pytest.approx(res.params["u"] + 1.959964 * res.bse["u"])
    table = summary_col([res, fitted(n_subgroups=1)]).tables[0]
    assert table.loc["u"].iloc[0] == f"{res.params['u']:.4f}"


def test_a_smooth_term_is_tested_as_a_whole(res):
    tests = res.wald_test_terms()
    assert tests.table["df_constraint"].to_dict() == {
        "Intercept": 1,
        "C(site)": 2,
        "u": 1,
        "s(x1)": 11,
        "s(x2)": 11,
        "s(noise)": 5,
    }
    # Any five coefficients of the plain smooth fix the sixth.
    five = np.eye(len(res.params))[-5:]
    assert tests.table.loc["s(noise)", "statistic"] == pytest.approx(
        res.wald_test(five, scalar=True).statistic
    )
    assert tests.table.loc["s(x1)", "pvalue"] < 1e-10
    assert "s(noise)" in str(tests)


def test_two_fits_of_one_model_keep_their_own_names():
    model = samem.from_formula("y ~ s(x1) + (1|id)", small_cohort()[0])
    one, two = model.fit(n_subgroups=1), model.fit(n_subgroups=2)
    assert (len(one.bse), len(two.bse)) == (7, 13)


def test_curves_average_zero_and_simultaneous_bands_cover_whole_draws(res):
    frame = res._fitted.dataset.frame
    curves = res.curves("x1", at=frame["x1"])["fit"].to_numpy().reshape(2, -1)
    assert (curves * res.posterior("x1").loc[frame["id"]].to_numpy().T).sum() == pytest.approx(
        0, abs=1e-8
    )

    band = res.curves("noise", simultaneous=True)
    names = res.params.index[-6:]
    draws = np.random.default_rng(1).multivariate_normal(
        res.params[names], res.cov_params().loc[names, names], 4000, method="eigh"
    )
    drawn = draws @ res._fitted.blueprint.smooths[2].basis(band["x"].to_numpy()).T
    inside = (drawn > band["lower"].to_numpy()) & (drawn < band["upper"].to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.012)
    pd.testing.assert_series_equal(band["se"], res.curves("noise")["se"])


def test_parts_of_the_covariance_come_by_name_or_position(res):
    assert (
        res.cov_params(column=3) == res.cov_params(column="u") == pytest.approx(res.bse["u"] ** 2)
    )
    assert res.cov_params(column=[0, 3]).columns.tolist() == ["Intercept", "u"]
    assert res.cov_params(np.eye(len(res.params))[[3]]).item() == res.cov_params(column="u")


def test_a_null_smooth_is_seldom_rejected_in_a_small_cohort():
    pvalues = []
    for seed in range(40):
        data, _ = small_cohort(seed, n=20, terms=0, visits=(6, 6))
        res = fitted("y ~ u + s(time, df=10)", data, 1, {"groups": "id"})
        pvalues.append(res.wald_test_terms().table.loc["s(time)", "pvalue"])
    assert np.mean(np.array(pvalues) < 0.05) <= 0.125
