"""Every family's standard errors against R's, and where the arithmetic is hard."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import samem
from samem.exceptions import BoundaryWarning, ConvergenceWarning
from samem.inference.covariance import uncertainty
from samem.inference.information import Curvature
from samem.results import evidence as findings
from samem.support.messages import quietly
from tests import discrete
from tests.reference.stored import FOLDER, stored

DATA, EXPECTED = pd.read_csv(FOLDER / "discrete.csv"), stored("errors")
DATA["visit"] = DATA.groupby("id").cumcount()
#: By name: the response, the random term and the options.
MODELS = {
    "logit": ("binary", "1", {"family": "binomial"}),
    "probit": ("binary", "1", discrete.FAMILIES["probit"][0]),
    "cloglog": ("binary", "1", discrete.FAMILIES["cloglog"][0]),
    "trials": ("hits + misses", "1", {"family": "binomial"}),
    "poisson": ("count", "1", {"family": "poisson", "exposure": "weeks"}),
    "negbin": ("lumpy", "1", {"family": "negbin"}),
    "zip": ("sparse", "1", {"family": "zip"}),
    "ordinal": ("grade", "1", {"family": "ordinal"}),
    "censored": ("score", "1", {"limits": (-1, 2)}),
    "laplace": ("hits + misses", "1 + x + w", {"family": "binomial"}),
    "tobit": ("score", None, {"limits": (-1, 2), "groups": "id"}),
    "gaussian": ("score", "1", {}),
    "slopes": ("score", "1 + w", {}),
    "ar1": ("score", "1", {"cov_struct": "ar1", "time": "visit"}),
}
#: How far R's package is from the same likelihood: glmmTMB has only Laplace's approximation, and
#: lme leaves out the information that the coefficients share with the variances.
APPROXIMATE = {"negbin": 0.02, "zip": 0.02, "gaussian": 0.02, "slopes": 0.02, "ar1": 0.02}
# The Gaussian fits take the censored score as it stands.
pytestmark = pytest.mark.filterwarnings("ignore::samem.exceptions.DataWarning")


def from_information(res):
    """The errors that R's packages print, which have no sandwich."""
    outcome = res._fitted
    surface = Curvature(outcome.cohort, outcome.estimate.fit)
    slopes = outcome.estimate.to_params @ surface.expansion[: len(surface.free)]
    covariance = slopes @ np.linalg.solve(surface.information(lambda *_: None), slopes.T)
    return pd.Series(np.sqrt(np.diag(covariance)), outcome.names.params)


@pytest.mark.parametrize("name", MODELS)
def test_the_errors_of_a_family_are_rs(name):
    (left, random, options), expected = MODELS[name], EXPECTED[name]
    formula = f"{left} ~ u + w + s(x, df=4)" + (f" + ({random}|id)" if random else "")
    res = samem.from_formula(formula, DATA, **options).fit(n_subgroups=1)
    if "model" in expected:
        found = from_information(res)[["u", "w"]].to_dict()
        assert found == pytest.approx(expected["model"], rel=APPROXIMATE.get(name, 0.003))

    # Six coefficients on 150 subjects: the correction for leverage adds about 1%.
    robust = pd.Series(expected["robust"])
    ratios = res.bse[["u", "w"]] / robust[["u", "w"]]
    if res._fitted.family.is_linear:  # clubSandwich has corrected for it too
        assert_allclose(ratios, 1.0, atol=APPROXIMATE[name])
    else:
        assert_allclose(ratios, 1.01, atol=0.01)
    others = res.variances.set_index("component")["se"]
    if name == "ordinal":
        others = pd.concat([others, findings.thresholds(res._fitted)["se"]])
    robust = robust.drop(["u", "w"])
    assert_allclose(others[robust.index], robust, rtol=0.015)


def test_with_twenty_subjects_the_correction_is_near_bell_and_mccaffreys():
    res = samem.from_formula("score ~ u + w + (1|id)", DATA.query("id <= 20")).fit()
    plain, corrected = (pd.Series(EXPECTED["twenty"][kind]) for kind in ("CR0", "CR2"))
    assert (corrected > 1.04 * plain).all()
    assert_allclose(res.bse[["u", "w"]], corrected, rtol=0.02)


def test_under_a_wrong_correlation_the_correction_goes_part_of_the_way():
    """It puts back the loss that the model expects, and this one denies the subjects' levels."""
    res = samem.from_formula("score ~ u + w", DATA.query("id <= 20"), groups="id").fit()
    for name, plain in EXPECTED["twenty_independent"]["CR0"].items():
        assert 1.01 * plain < res.bse[name] < EXPECTED["twenty_independent"]["CR2"][name]


def test_the_errors_of_an_event_are_survregs():
    res = samem.from_formula(
        "log(bili) ~ s(time) + (1|id)",
        samem.datasets.load_pbc(),
        event="Surv(followup, status) ~ drug + age",
        hazard="weibull",
    ).fit(n_subgroups=1)
    expected = [*EXPECTED["weibull"]["transplant"], *EXPECTED["weibull"]["death"]]
    assert_allclose(res.event_params["se"], expected, rtol=0.01)


def two_rates(seed=0):
    """Log rates with no noise of their own: every third subject's rises."""
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(80), 6)
    data = pd.DataFrame({"id": who, "t": rng.uniform(0, 5, 480), "u": rng.normal(size=80)[who]})
    eta = 0.3 * (who % 3 == 0) * data["t"] + 0.2 * data["u"] + rng.normal(0, 0.3, 80)[who]
    return data.assign(eta=eta), rng


def fit_rates(data, left, family, random, n_subgroups):
    model = samem.from_formula(f"{left} ~ u + s(t, df=4) + ({random}|id)", data, family=family)
    return model.fit(n_subgroups=n_subgroups, n_starts=2)


def exact_rates():
    data, rng = two_rates()
    return data.assign(exact=data["eta"] + rng.normal(0, 1e-3, 480)), rng


@cache
def exact_fit(random, n_subgroups):
    return fit_rates(exact_rates()[0], "exact", "gaussian", random, n_subgroups)


@pytest.mark.parametrize("family", ["poisson", "zip", "binomial"])
@pytest.mark.parametrize(("random", "n_subgroups"), [("1", 2), ("1 + t", 1)])
def test_counts_in_the_millions_give_the_fit_of_their_exact_rates(family, random, n_subgroups):
    """The slopes take two values, which makes the scores of their variances nearly collinear."""
    data, rng = exact_rates()
    data["y"] = rng.poisson(1e7 * np.exp(data["eta"]))
    if family == "zip":
        data["y"] *= data.index % 7 > 0
    if family == "binomial":
        data["y"] = rng.binomial(10**7, special.expit(data["eta"]))
    data["rest"] = 10**7 - data["y"]
    left = "y + rest" if family == "binomial" else "y"
    counted = fit_rates(data, left, family, random, n_subgroups)
    exact = exact_fit(random, n_subgroups)
    assert counted.bse["u"] == pytest.approx(exact.bse["u"], rel=0.01)
    assert_allclose(counted.cov_re, exact.cov_re, atol=0.001)


def test_a_binary_fit_with_huge_random_effects_is_the_brute_force_maximum():
    """Most subjects never have the event, so their integrands have a cliff and a long tail."""
    rng, who = np.random.default_rng(0), np.repeat(np.arange(150), 7)
    t, u = np.tile(np.linspace(-1, 1, 7), 150), who % 2
    y = 1 * (rng.normal(-6, 8, 150)[who] - u - 3 * t + rng.logistic(size=len(t)) > 0)
    data = pd.DataFrame({"id": who, "t": t, "u": u, "y": y})
    res = samem.from_formula("y ~ u + t + (1|id)", data, family="binomial").fit()
    grid = np.linspace(-7, 7, 281)

    def by_subject(p):
        rows = special.log_expit((2 * y - 1) * (p[0] + p[1] * u + p[2] * t + p[3] * grid[:, None]))
        weights = special.softmax(-(grid**2) / 2)[:, None]
        return special.logsumexp(rows.reshape(-1, 150, 7).sum(axis=2), axis=0, b=weights)

    point = np.r_[res.params, res.cov_re.iloc[0, 0] ** 0.5]
    scores = approx_fprime(point, by_subject, centered=True)
    influence = np.linalg.solve(approx_hess(point, lambda p: by_subject(p).sum()), scores.T)
    errors = np.linalg.norm(influence, axis=1)
    assert res.llf == pytest.approx(by_subject(point).sum(), abs=0.01)
    assert np.abs(influence.sum(axis=1) / errors).max() < 0.02
    assert_allclose(res.bse, errors[:3], rtol=0.025)


@pytest.mark.parametrize("seed", range(6))
def test_a_quadratures_error_does_not_keep_a_fit_from_converging(seed):
    rng, who, t = np.random.default_rng(seed), np.repeat(range(120), 7), np.tile(range(7), 120)
    y = 1 * (rng.normal(-1.5, 4.5, 120)[who] - 0.8 * t + rng.logistic(size=len(t)) > 0)
    data = pd.DataFrame({"id": who, "t": t, "y": y})
    assert samem.from_formula("y ~ t + (1|id)", data, family="binomial").fit().converged


def test_a_correlation_near_one_is_followed_to_the_end_of_its_ridge():
    """Very smooth errors trade off against the random level, and the best fit is at the edge."""
    rng, t = np.random.default_rng(0), np.arange(12.0)
    y = rng.normal(0, 10, (80, 1)) + rng.normal(0, 0.2, (80, 12)).cumsum(axis=1).cumsum(axis=1)
    y *= np.exp(rng.normal(0, 0.5, (80, 1)))
    data = pd.DataFrame({"id": np.repeat(range(80), 12), "t": np.tile(t, 80), "y": y.ravel()})

    def fit(rho=None):
        options = {"time": "t", "cov_struct": "car1", "dep_params": rho, "tails": "t"}
        return samem.from_formula("y ~ t + (s(t, df=6)|id)", data, **options).fit()

    with pytest.warns(BoundaryWarning) as caught:
        free = fit()
    assert any("correlation is at the edge" in str(warning.message) for warning in caught)
    assert free.converged
    with quietly():
        assert free.llf > fit(0.997).llf > fit(0.99).llf


def test_a_variance_that_rests_at_zero_does_not_condemn_the_other_errors():
    """At zero the likelihood may curve upwards, since it is in the variance's root."""
    rng, who = np.random.default_rng(0), np.repeat(range(200), 5)
    data = pd.DataFrame({"id": who, "x": rng.normal(size=1000)})
    data["y"] = data["x"] + rng.normal(size=200)[who] + rng.normal(size=1000)
    fitted = samem.from_formula("y ~ x + (1|id)", data).fit()._fitted
    plain = samem.from_formula("y ~ x", data, groups="id").fit()

    def at(root):
        parameters = plain._fitted.estimate.fit.parameters.with_variance(root=np.array([[root]]))
        estimate = replace(fitted.estimate, fit=replace(fitted.estimate.fit, parameters=parameters))
        return uncertainty(fitted.cohort, estimate)

    assert at(0.0).is_definite and not at(0.05).is_definite
    assert_allclose(np.sqrt(at(0.0).params.diagonal()), plain.bse, rtol=1e-6)


def test_integrals_that_the_nodes_cannot_resolve_are_warned_of():
    data, rng = two_rates()
    data["y"] = (data["eta"] - data["t"] * 0.3 * (data["id"] % 3 == 0)) + rng.normal(0, 1e-3, 480)
    model = samem.from_formula(
        "y ~ u + (1|id)", data.assign(y=data["y"].clip(0)).head(180), limits=(0, None)
    )
    with pytest.warns(ConvergenceWarning, match="imprecise even with the most nodes"):
        model.fit()
