"""The summary's findings are true of the study, and its tables are of one model."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import samem
from samem.exceptions import OptionError
from samem.inference.wald import difference_limits
from samem.results.outlines import round_values
from tests.laws.cases import Page

pytestmark = pytest.mark.filterwarnings("ignore::samem.exceptions.SubgroupWarning")
NUMBER = r"(-?[\d.]*\d)"
LABELS = {"size": "size <u>(mm)", "time": "$years$"}


def words(res, **options):
    return " ".join(str(res.summary(**options)).split())


def figures(pattern, text):
    return [float(x) for x in re.search(pattern.replace("#", NUMBER), text).groups()]


def growing(n=80, seed=0):
    """The median doubles over five years, and subjects fan out."""
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(n), 6)
    time, (level, slope) = np.tile(np.arange(6.0), n), rng.normal(size=(2, n))[:, who]
    log = 1 + 0.3 * level + (np.log(2) / 5 + 0.12 * slope) * time + 0.5 * (who % 2)
    size = np.exp(log + rng.normal(0, 0.1, len(who)))
    arm = np.array(["a", "b"])[who % 2]
    return pd.DataFrame({"id": who, "time": time, "arm": arm, "size": size})


@pytest.fixture(scope="module")
def fan():
    formula = "log(size) ~ arm + s(time, df=3) + (1|id)"
    model = samem.from_formula(formula, growing(), variable_labels=LABELS)
    return model.fit(max_subgroups=3, n_starts=2)


def test_the_findings_are_the_recommended_models_and_cover_the_truth(fan):
    text, best = words(fan), fan.recommended
    assert "We analysed 480 visits of 80 subjects" in text
    assert "As $years$ went from 0 to 5, the median size <u>(mm) rose" in text
    start, end, change, lower, upper = figures(r"from # to # \(change #, 95% CI # to #", text)
    assert_allclose([start, end], best.trajectories(at=[0, 5])["fit"], atol=0.051)
    assert lower < np.exp(1.25) < upper and change == pytest.approx(end - start, abs=0.11)
    ratio, lower, upper = figures(r"multiplied by # \(95% CI # to #\) for arm b against a", text)
    assert_allclose(np.log([lower, upper]), best.conf_int().loc["arm[T.b]"], atol=0.01)
    assert lower < np.exp(0.5) < upper and lower < ratio < upper
    assert "mainly in level and slope together" in text
    low, high = figures(r"and # to # when it was 5", text)
    assert np.log(high / low) == pytest.approx(2 * norm.ppf(0.75) * np.hypot(0.3, 0.6), rel=0.3)


def test_the_tables_are_of_the_fit_that_printed_them(fan):
    for res, extra in ((fan, ["recommended"]), (fan.recommended, [])):
        overview, coefficients, *others = res.summary().tables
        assert ["Formula", res.model.formula] in overview.data
        assert coefficients.data[0][7:] == extra
        assert_allclose([float(row[1]) for row in coefficients.data[1:]], res.fe_params, atol=5e-4)
        titles = [table.title for table in others]
        assert len(set(titles)) == len(titles)
        assert any(t.startswith("Subgroups of") for t in titles) == (res is fan)
    (table,) = (t for t in fan.recommended.summary(0.2).tables if t.title.startswith("Median"))
    (_, *x), (_, *fit), (name, *limits) = table.data
    expected = fan.recommended.trajectories(at=np.array(x, dtype=float), alpha=0.2)
    shown = np.array([[y, *ends.split(" to ")] for y, ends in zip(fit, limits, strict=True)], float)
    assert name == "80% CI"
    assert_allclose(shown, expected[["fit", "lower", "upper"]], atol=0.051)


@pytest.mark.slow
def test_every_advised_call_runs(fan):
    calls = re.findall(r"res\.[\w.]+\((?:[^()]|\([^()]*\))*\)", str(fan.summary()))
    found = {call.split("(")[0]: eval(call, {"res": fan}) for call in calls}
    advised = {"res.spread", "res.detectable", "res.recommended.model.fit"}
    assert set(found) == {*advised, "res.recommended.check"}
    grades = found["res.recommended.model.fit"]
    assert grades.n_subgroups.item() > 1 and grades.model.formula == fan.recommended.model.formula
    assert "since you fixed" not in words(fan)


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_a_fit_at_given_numbers_leads_its_own_summary_and_report(fan, tmp_path):
    res = fan.model.fit(n_subgroups=2, n_starts=2)
    assert "of which none were shown to be distinct" in words(res)
    assert "The findings are those of your fit" in words(res)
    for fit, first in ((res, "model as written"), (fan, "recommended model")):
        fit.report(tmp_path / "fit.html")
        source = (tmp_path / "fit.html").read_text("utf-8")
        names = re.findall(r"<h4>Linear coefficients \((.*?)\)", source)
        assert names[0] == first and len(set(names)) == len(names) == 2
        captions = re.findall(r"<figcaption>(.*?)\.", source)
        assert set(map(str.lower, captions)) == set(names)


def test_neither_the_view_nor_the_tables_alone_start_the_verdict(fan):
    res = fan.model.fit(n_subgroups=2, n_starts=1)
    assert "not tested yet" in res._repr_html_()
    text = words(res, verdict=False)
    assert res._fitted.found.verdicts is None
    assert "Smooth terms" in text and "recommended" not in text
    assert fan.evidence["verdict"].item() in fan._repr_html_()
    with pytest.raises(OptionError, match="verdict"):
        res.summary(verdict="no")


def test_views_keep_labels_as_text_and_set_no_colours(fan):
    shown = [fan, fan.model, fan.spread(), fan.get_margeff(), fan.get_prediction()]
    for page in (item._repr_html_() for item in [*shown, samem.pool([fan, fan])]):
        assert "u" not in Page(page).tags and "color" not in page
    assert "size <u>(mm)" in Page(fan.spread()._repr_html_()).text


def test_labels_reach_the_plots_and_outlast_saving(fan):
    for res in (fan.recommended, pickle.loads(pickle.dumps(fan))):
        axes = res.plot_trajectories().axes[0]
        assert (axes.get_xlabel(), axes.get_ylabel()) == (r"\$years\$", "size <u>(mm)")
    assert fan.plot_curves().axes[0].get_ylabel() == "Effect on log of size <u>(mm)"


@pytest.mark.parametrize("labels", [{"sise": "size"}, {"size": 3}, {"size": " "}, ["size"]])
def test_bad_labels_are_refused(labels):
    with pytest.raises(OptionError, match="variable_labels"):
        samem.from_formula("size ~ s(time, df=3) + (1|id)", growing(), variable_labels=labels)


def test_smooth_terms_are_the_rows_of_the_terms_tests(fitted):
    tests = fitted.wald_test_terms()
    assert fitted.smooth_terms.columns.tolist() == ["n_subgroups", "df", "statistic", "pvalue"]
    assert fitted.smooth_terms["n_subgroups"].tolist() == [2, 1]
    assert_allclose(fitted.smooth_terms[["statistic", "pvalue", "df"]], tests.table.iloc[-2:])
    assert "chi2" not in str(tests) and "P>chi2" in tests.summary_frame()


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        (lambda t: -((t - 2) ** 2), r"rose from \S+ to \S+ by time 2\S* \(.*?\), then fell"),
        (lambda t: -t, r"the mean y fell from \S+ to \S+ \("),
    ],
)
def test_a_turn_is_reported_only_where_there_is_one(curve, expected):
    data = growing().assign(
        y=lambda d: curve(d["time"]) + np.random.default_rng(1).normal(size=480)
    )
    res = samem.from_formula("y ~ s(time, df=4)", data, groups="id").fit(n_subgroups=1)
    assert re.search(expected, words(res))


@pytest.mark.parametrize(
    ("code", "values", "expected"),
    [
        ("x", np.linspace(0.002, 4.99, 480), [0, 1, 2.5, 4, 5]),
        ("x", np.tile([0, 2, 6, 18.5], 120), [0, 2, 6, 18.5]),
        ("log(x)", np.geomspace(10, 1000, 480), [10, 50, 100, 300, 1000]),
    ],
)
def test_paths_are_quoted_at_round_values(code, values, expected):
    formula = f"log(size) ~ s({code}, df=3) + (1|id)"
    res = samem.from_formula(formula, growing().assign(x=values)).fit(n_subgroups=1)
    x = round_values(res._fitted, 0)
    assert_allclose(np.exp(x) if "log" in code else x, expected, rtol=1e-6)


@pytest.mark.parametrize("r", [0.0, 0.8])
def test_the_interval_of_a_change_covers_on_a_skewed_scale(r):
    se, truth = np.array([0.15, 0.35]), np.array([0.0, 1.0])
    covariance = np.outer(se, se) * np.array([[1, r], [r, 1]])
    draws = np.random.default_rng(0).multivariate_normal(truth, covariance, 4000)
    bands = np.exp(draws[..., None] + np.outer(se, [0, -1.96, 1.96]))
    _, lower, upper = np.array([difference_limits(a, b, r) for a, b in bands]).T
    assert np.mean((lower < np.e - 1) & (np.e - 1 < upper)) == pytest.approx(0.95, abs=0.012)


def test_a_curve_for_each_arm_is_quoted_as_that_arms_path():
    formula = "log(size) ~ arm + s(time, by=arm, df=3) + (1 + time|id)"
    res = samem.from_formula(formula, growing()).fit(n_subgroups=1)
    for arm in "ab":
        shown = figures(f"size for arm {arm} rose from # to #", words(res))
        assert_allclose(shown, res.trajectories(at=[0, 5], given={"arm": arm})["fit"], atol=0.051)


@pytest.mark.slow
def test_the_main_calls_summary_is_short_and_says_that_bilirubin_rises():
    formula = "log(bili) ~ gender + drug + s(time) + s(log(SGOT)) + (1|id)"
    res = samem.from_formula(formula, samem.datasets.load_pbc()).fit()
    lines = str(res.summary()).splitlines()
    assert len(lines) <= 110 and max(map(len, lines)) <= 80
    assert "As time went from 0 to 10, the median bili rose" in words(res)
    assert any(line.startswith("drug[T.D-penicillamine] ") for line in lines)


@pytest.mark.parametrize(
    ("role", "column", "name"), [("exposure", "weeks", "weeks"), ("offset", "logs", "exp(logs)")]
)
def test_counts_are_quoted_at_their_average_exposure(role, column, name):
    rng, data = np.random.default_rng(0), growing()
    data["weeks"] = rng.lognormal(2, 1, 80)[data["id"]]
    data["y"] = rng.poisson(data["weeks"] * rng.lognormal(0, 0.3, 80)[data["id"]])
    data["logs"], options = np.log(data["weeks"]), {"family": "poisson", role: column}
    res = samem.from_formula("y ~ s(time, df=2) + (1|id)", data, **options).fit(
        n_subgroups=1, criterion="strict"
    )
    text, what = words(res), f"mean y at the average {re.escape(name)}"
    [mean] = figures(rf"{what} \w+ from #", text)
    low, high = figures(f"at average covariates, {what} was # to #", text)
    assert mean == pytest.approx(data["weeks"].mean() * np.exp(0.3**2 / 2), rel=0.1)
    assert low < mean < high
    assert res.trajectories(given={column: 1}).attrs["quantity"].endswith(f"at the given {name}")
    assert res.plot_trajectories().axes[0].get_title().endswith(f"at the average {name}")


def test_a_doubt_about_the_quoted_intervals_stands_beside_them():
    res = samem.from_formula("log(size) ~ s(time, df=2) + (1|id)", growing()).fit()
    assert "positive definite" not in words(res)
    found = res.recommended._fitted.found
    found.uncertainty = replace(found.uncertainty, is_definite=False)
    assert "In res.recommended: The information matrix is not positive definite" in words(res)


def test_an_interaction_is_not_quoted_but_pointed_to():
    def advice(terms):
        model = samem.from_formula(f"log(size) ~ {terms} + s(time, df=3) + (1|id)", growing())
        text = words(model.fit(n_subgroups=1))
        return "for arm b against a" in text, "To read an interaction" in text

    assert (advice("arm * time"), advice("arm")) == ((False, True), (True, False))
