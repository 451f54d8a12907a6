"""Binary, count, ordinal and censored responses."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import samem
from samem.exceptions import DataError, DataWarning, OptionError
from samem.families.table import FAMILIES
from samem.support.messages import quietly
from tests import discrete
from tests.reference.stored import FOLDER, stored

DATA = pd.read_csv(FOLDER / "discrete.csv")
GLMER = {
    "logit": ("binary", {"family": "binomial"}),
    "probit": ("binary", discrete.FAMILIES["probit"][0]),
    "cloglog": ("binary", discrete.FAMILIES["cloglog"][0]),
    "trials": ("hits + misses", {"family": "binomial"}),
    "poisson": ("count", {"family": "poisson", "exposure": "weeks"}),
}
FORMULA = "y ~ u + s(x, df=4) + (1|id)"


def one_curve(left, random="(1|id)", data=DATA, **options):
    model = samem.from_formula(f"{left} ~ u + s(x, df=4) + {random}", data, **options)
    return model.fit(n_subgroups=1)


@pytest.mark.parametrize("name", GLMER)
def test_one_subgroup_agrees_with_glmer(name):
    res, expected = one_curve(GLMER[name][0], **GLMER[name][1]), stored("lme4")[name]
    assert res.converged
    assert res.llf == pytest.approx(expected["llf"], abs=0.02)
    assert res.params["u"] == pytest.approx(expected["u"], abs=0.002)
    assert res.cov_re.iloc[0, 0] == pytest.approx(expected["variance"], abs=0.01)


def test_an_ordinal_fit_agrees_with_clmm():
    res, expected = one_curve("grade", family="ordinal"), stored("ordinal")["ordinal"]
    assert res.llf == pytest.approx(expected["llf"], abs=0.02)
    assert res.params["u"] == pytest.approx(expected["u"], abs=0.002)
    assert_allclose(np.diff(res.thresholds), expected["steps"], atol=0.002)
    assert "Intercept" not in res.params


@pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")
@pytest.mark.parametrize(
    ("name", "left", "family"),
    [
        ("trials", "hits + misses", "binomial"),
        ("negbin", "lumpy", "negbin"),
        ("zip", "sparse", "zip"),
    ],
)
def test_three_random_effects_agree_with_glmmtmb(name, left, family):
    res, expected = one_curve(left, "(1 + x + w|id)", family=family), stored("glmmTMB")[name]
    assert res.llf == pytest.approx(expected["llf"], abs=0.02)
    assert res.params["u"] == pytest.approx(expected["u"], abs=0.01)
    assert res.dispersion == pytest.approx(expected.get("dispersion"), abs=0.01)


def log_probability(res, family, y, eta):
    shape = res.variances.set_index("component")["estimate"]
    if family == "negbin":
        return stats.nbinom.logpmf(y, 1 / res.dispersion, 1 / (1 + res.dispersion * np.exp(eta)))
    if family == "zip":
        zeros = shape["zero_inflation"]
        return np.log(zeros * (y == 0) + (1 - zeros) * stats.poisson.pmf(y, np.exp(eta)) + 1e-300)
    if family == "beta":
        return stats.beta.logpdf(y, *(res.dispersion * special.expit([eta, -eta])))
    if family == "censored":
        normal = stats.norm(eta, res.scale**0.5)
        return np.where(y == 0, normal.logcdf(0), normal.logpdf(y))
    return stats.bernoulli.logpmf(y, special.expit(eta))


@pytest.mark.parametrize(
    ("family", "random"),
    [
        ("negbin", "1"),
        ("zip", "1"),
        ("beta", "1"),
        ("censored", "1"),
        ("binomial", "1"),
        ("binomial", "1 + x"),
    ],
)
def test_a_mixtures_likelihood_is_the_brute_force_integral(family, random):
    data, _ = discrete.cohort(family, 60, 0, visits=6, gap=2.5, slope=1.5 * ("x" in random))
    model = samem.from_formula(
        f"y ~ u + s(x, df=3) + ({random}|id)", data, **discrete.FAMILIES[family][0]
    )
    with quietly():  # a variance may end at zero
        res = model.fit(n_subgroups=2, n_starts=1)
    eta = res.curves(at=data["x"])["fit"].to_numpy().reshape(2, 1, -1)
    eta = eta + res.params["Intercept"] + res.params["u"] * data["u"].to_numpy()
    axis, size = np.linspace(-6, 6, 81), len(res.cov_re)
    points = np.stack(np.meshgrid(*[axis] * size), -1).reshape(-1, size)
    values, vectors = np.linalg.eigh(res.cov_re)
    effects = points @ (vectors * np.sqrt(values.clip(0))).T @ patsy.dmatrix(random, data).T
    rows = log_probability(res, family, data["y"].to_numpy(), eta + effects)
    weights = special.log_softmax(-(points**2).sum(axis=1) / 2)[:, None]
    joint = special.logsumexp(rows.reshape(2, len(points), 60, 6).sum(axis=3) + weights, axis=1)
    joint += np.log(res.posterior().mean().to_numpy())[:, None]
    assert res.llf == pytest.approx(special.logsumexp(joint, axis=0).sum(), abs=0.02)
    assert_allclose(res.posterior(), special.softmax(joint, axis=0).T, atol=0.005)


@pytest.fixture(scope="module")
def counts():
    data, truth = discrete.cohort("poisson", 120, 0, gap=1.2)
    return data, truth, samem.from_formula(FORMULA, data, family="poisson").fit(max_subgroups=3)


def test_true_subgroups_are_found_and_called_distinct(counts):
    _, truth, res = counts
    assert res.evidence["verdict"].item() == "distinct"
    assert samem.metrics.accuracy(truth, res.recommended.memberships) > 0.95
    assert "adaptive quadrature" in str(res.summary())
    assert stats.kstest(res.resid_quantile, "norm").pvalue > 0.01


def test_means_are_marginal_over_the_random_effects(counts):
    _, _, res = counts
    linear, mean = (
        res.trajectories(at=[0.3], given={"u": 1}, scale=s) for s in ("linear", "response")
    )
    expected = np.exp(linear["fit"] + res.cov_re.iloc[0, 0] / 2)
    assert_allclose(mean["fit"], expected, rtol=1e-6)
    member = res.predict(pd.DataFrame({"u": [1], "x": [0.3]}), subgroups={"x": 2})
    assert member.item() == pytest.approx(expected[1])


def test_results_are_saved_and_reported(counts, tmp_path):
    data, _, res = counts
    res.save(tmp_path / "fit", remove_data=True)
    bare, new = samem.load(tmp_path / "fit"), data.head(20)
    assert_allclose(bare.predict(new, history=new), res.predict(new), rtol=1e-5)
    assert pickle.loads(pickle.dumps(res)).llf == res.llf
    res.report(tmp_path / "report.html")
    assert "Poisson" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("ignore::samem.exceptions.SubgroupWarning")
@pytest.mark.parametrize("truth", ["negbin", "zip"])
@pytest.mark.slow
def test_a_poisson_fit_does_not_take_extra_variation_for_subgroups(truth):
    data, _ = discrete.cohort(truth, 150, 0, gap=0)
    strict = samem.from_formula(FORMULA, data, family="poisson").fit(criterion="strict")
    assert strict.n_subgroups.item() == 1
    assert f"family='{truth}'" in str(strict.summary())


@pytest.mark.slow
def test_a_subgroup_of_zeros_has_a_finite_curve_and_a_note():
    data, _ = discrete.cohort("poisson", 90, 0, gap=0)
    data["y"] = (data["y"] + 1) * (data["id"] >= 30)
    res = samem.from_formula(FORMULA, data, family="poisson").fit(n_subgroups=2)
    assert np.isfinite(res.curves()[["fit", "se"]]).all(axis=None)
    assert res.classification["size"].tolist() == [60, 30]
    assert res.trajectories().query("subgroup == 2")["fit"].max() < 0.01
    assert "all zeros" in str(res.summary())


def test_labels_are_read_as_a_response():
    data = DATA.assign(
        ill=DATA["binary"].map({0: "no", 1: "yes"}),
        is_ill=DATA["binary"] == 1,
        stage=pd.Categorical.from_codes(DATA["grade"], ["none", "mild", "bad", "worst"], True),
    )
    fits = [one_curve(left, data=data, family="binomial") for left in ("binary", "ill", "is_ill")]
    assert_allclose([fit.llf for fit in fits], fits[0].llf)
    assert "the event is ill = yes" in str(fits[1].summary())
    ordinal = one_curve("stage", data=data, family="ordinal")
    assert ordinal.thresholds.index.tolist() == ["none|mild", "mild|bad", "bad|worst"]


@pytest.mark.parametrize(
    ("left", "options", "error", "words"),
    [
        ("count", {"family": "binomial"}, DataError, "0 or 1.*rows"),
        ("score", {"family": "poisson"}, DataError, "whole number.*rows"),
        ("score", {"limits": (0, None)}, DataError, "within its limits"),
        ("count", {"family": "poisson", "exposure": "w"}, DataError, "positive"),
        ("count", {"family": "poisson", "tails": "t"}, OptionError, "follows from its mean"),
        ("count", {"family": "zip", "time": "x", "cov_struct": "ar1"}, OptionError, "ar1"),
        ("count", {"family": "gamma"}, OptionError, "poisson"),
    ],
)
def test_what_does_not_fit_the_family_is_refused(left, options, error, words):
    with pytest.raises(error, match=words):
        one_curve(left, **options)


@pytest.mark.parametrize(
    ("left", "advice"), [("binary", "binomial"), ("count", "poisson"), ("score", "limits=")]
)
def test_a_gaussian_fit_suggests_the_family(left, advice):
    with pytest.warns(DataWarning, match=advice):
        samem.from_formula(f"{left} ~ s(x) + (1|id)", DATA)


@given(st.sampled_from(sorted(set(FAMILIES) - {"gaussian"})), st.floats(-8, 8), st.integers(0, 100))
def test_each_responses_slopes_are_those_of_its_log_probability(name, centre, seed):
    rng, further = (
        np.random.default_rng(seed),
        {"ordinal": {"values": (0, 1, 2)}, "censored": {"limits": (0, 2)}},
    )
    response = FAMILIES[name](**further.get(name, {}))
    y = rng.integers(2 if name == "binomial" else 3, size=20).astype(float)
    y = (y + 0.5) / 3 if name == "beta" else y
    rows, eta = response.rows(y, {}, 0.0, 1.0), centre + rng.normal(size=20)
    shape = response.start(1.0, 0.0, 0).shape
    below, above = (response.terms(rows, eta + h, shape) for h in (-1e-5, 1e-5))
    slope, curvature = response.newton(rows, eta, shape)
    assert_allclose((np.array(above) - below) / 2e-5, [slope, -curvature], rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore::samem.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("level", ["subject", "subgroup", "population"])
def test_a_limit_that_nothing_reaches_leaves_the_gaussian_intervals(level):
    data, _ = discrete.cohort("censored", 40, 0, gap=0)
    data["y"] += np.random.default_rng(0).normal(size=len(data))
    rows = data.head(3).assign(x=[0.2, 0.9, 1.6])
    plain, limited = (
        one_curve("y", data=data, limits=limits).get_prediction(rows, level).summary_frame()
        for limits in (None, (-50, None))
    )
    assert_allclose(limited, plain, atol=2e-3)


def test_a_frames_trials_set_its_prediction_intervals():
    res = one_curve("hits + misses", family="binomial")
    assert_allclose(res.get_prediction(DATA).se_obs, res.get_prediction().se_obs)
    single = res.get_prediction(DATA.drop(columns=["hits", "misses"]))
    assert_allclose(
        single.se_obs**2, single.predicted_mean * (1 - single.predicted_mean), atol=0.01
    )


def test_a_linear_trajectory_holds_the_offset_and_no_hidden_intercept():
    counts = one_curve("count", family="poisson", exposure="weeks")
    one, ten = (counts.trajectories(at=[0.5], given={"weeks": k}, scale="linear") for k in (1, 10))
    assert (ten["fit"] - one["fit"]).item() == pytest.approx(np.log(10))
    grades = one_curve("y", data=discrete.cohort("ordinal", 60, 0)[0], family="ordinal")
    path = grades.trajectories(at=[0.5], given={"u": 1}, scale="linear")["fit"].item()
    assert path == pytest.approx(grades.params["u"] + grades.curves(at=[0.5])["fit"].item())


def test_a_censored_logarithm_is_undone():
    data = discrete.cohort("censored", 60, 0)[0].assign(v=lambda frame: np.exp(frame["y"]))
    res = one_curve("log(v)", data=data, limits=(0, None))
    linear, median = (res.trajectories(scale=scale) for scale in ("linear", "response"))
    assert median.attrs["quantity"] == "median of v"
    assert_allclose(median[["fit", "lower"]], np.exp(linear[["fit", "lower"]].clip(0)))


def test_percentile_curves_are_those_of_the_true_scores_where_visits_say_little():
    rng, who = np.random.default_rng(0), np.repeat(range(500), 3)
    data = pd.DataFrame({"id": who, "u": who % 2, "x": rng.random(1500)})
    data["y"] = rng.binomial(1, special.expit(rng.normal(-3, 2, 500)[who]))
    res = one_curve("y", data=data, family="binomial")
    centre, spread = (
        res.trajectories(at=[0.5], scale="linear")["fit"].item(),
        res.cov_re.iloc[0, 0] ** 0.5,
    )
    scores = (res.spread().curves(at=[0.5])["fit"] - centre) / spread
    assert_allclose(scores, stats.norm.ppf([0.1, 0.5, 0.9]), atol=0.1)
