"""Trajectories, marginal effects and extrapolation, against sums written out by hand."""

import io
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import samem
from samem.exceptions import ExtrapolationWarning, OptionError

pytestmark = pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")
SAVED = Path(__file__).parents[1] / "saved" / "version2"
LINE = "s(t, df=2, subgroups=1)"


def cohort(n=140, visits=5):
    """Half rise with t. Men more often respond to the dose. Responders' doses stop at 0.6."""
    rng, who = np.random.default_rng(3), np.repeat(np.arange(n), visits)
    male, rises = rng.random(n) < 0.5, rng.random(n) < 0.45
    responds = rng.random(n) < 0.15 + 0.6 * male
    data = pd.DataFrame({"id": who, "t": rng.random(len(who)), "dose": rng.random(len(who))})
    data.loc[responds[who], "dose"] *= 0.6
    data = data.assign(male=1.0 * male[who], age=rng.normal(size=n)[who], w=1.0 + who % 3)
    data["level"], data["noise"] = rng.normal(0, 0.3, n)[who], rng.normal(0, 0.3, len(who))
    eta = 2.5 * rises[who] * data["t"] + responds[who] * (1.5 + data["dose"]) + data["level"]
    return data.assign(
        y=eta + data["noise"],
        count=rng.poisson(np.exp(1 + eta)),
        grade=np.digitize(3 * data["t"] + 3 * data["level"] + rng.logistic(size=len(who)), [0, 2]),
    )


DATA = cohort()


def two_terms(response, **options):
    formula = f"{response} ~ age + s(t, df=3) + s(dose, df=3) + (1|id)"
    model = samem.from_formula(formula, DATA, membership={"dose": "male"}, weights="w", **options)
    return model.fit(n_subgroups=2, n_starts=1)


@pytest.fixture(scope="module")
def res():
    return two_terms("y")


def one_group(formula, data=DATA, **options):
    return samem.from_formula(formula, data, **options).fit(n_subgroups=1)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_the_error_is_the_delta_methods_over_every_parameter(response, family):
    res, rows = two_terms(response, family=family), DATA.assign(t=0.7, dose=0.4)
    path = res.trajectories("t", [0.7], {"dose": 0.4}).iloc[1]
    fit, errors = res._fitted.estimate.fit, res._fitted.uncertainty

    def average(parameters):
        object.__setattr__(fit, "parameters", parameters)
        predicted = res.predict(rows, "population", subgroups={"t": 2})
        return np.average(predicted, weights=rows["w"])

    assert path["fit"] == pytest.approx(average(fit.parameters), rel=1e-9)
    assert path["se"] == pytest.approx(errors.of(average, fit.parameters), rel=2e-4)


def test_given_may_name_a_predictor_of_another_terms_subgroups(res):
    for male in (0, 1):
        given = {"male": male, "age": 0.0, "dose": 0.3}
        member = res.get_prediction(pd.DataFrame({"t": [0.5], **given}), subgroups={"t": 1})
        path = res.trajectories("t", [0.5], given).iloc[0]
        assert_allclose(path[["fit", "se"]], np.r_[member.predicted_mean, member.se_mean])
    with pytest.raises(OptionError, match="'male', which the mean does not use"):
        res.trajectories("dose", given={"male": 1})


def test_a_large_cohort_with_a_rare_level_is_averaged_exactly():
    data = cohort(3000, 3).assign(site=lambda rows: np.where(rows["id"] < 2, "small", "large"))
    data["y"] += 20 * (data["site"] == "small")
    res = one_group("y ~ site + age:t + s(t, df=4) + s(dose, df=4) + (1|id)", data, weights="w")
    for term in ("t", "dose"):
        predicted = res.predict(data.assign(**{term: 0.9}), "population")
        expected = np.average(predicted, weights=data["w"])
        assert res.trajectories(term, [0.9])["fit"].item() == pytest.approx(expected, rel=1e-9)


def test_memory_does_not_grow_with_the_points_times_the_rows():
    res = one_group("y ~ age + dose + varying(t) + (1|id)")
    res.trajectories(at=[0.5])
    tracemalloc.start()
    table = res.trajectories(at=np.linspace(0.1, 0.9, 4000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(table) == 4000
    assert peak < 40e6


def test_without_the_data_paths_are_the_same_and_follow_new_labels(res):
    res.save(file := io.BytesIO(), remove_data=True)
    bare = samem.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(bare.trajectories("t"), res.trajectories("t"))
    for term in ("t", "dose"):
        swapped = bare.relabel({2: 1, 1: 2}, term).trajectories("t", [0.5])[["fit", "se"]]
        expected = res.trajectories("t", [0.5])[["fit", "se"]]
        assert_allclose(swapped, expected[:: -1 if term == "t" else 1])


def test_an_earlier_releases_file_without_its_data_still_has_paths():
    whole, bare = (samem.load(SAVED / f"variation.{way}") for way in ("save", "bare"))
    pd.testing.assert_frame_equal(bare.trajectories(), whole.trajectories())


def test_past_its_follow_up_a_curve_is_straight_everywhere(res):
    end = res.curves("dose").groupby("subgroup")["x"].max()
    short, at = end.idxmin(), [0.85, 0.9, 0.95]
    assert end.min() < 0.75
    said = (
        rf"at= goes past the follow-up of subgroup {short} \(seen from [\d.e-]+ to {end.min():.4g}"
    )
    with pytest.warns(ExtrapolationWarning, match=said):
        curve = res.curves("dose", at).query("subgroup == @short")
    with pytest.warns(ExtrapolationWarning, match=said):
        path = res.trajectories("dose", at, {"t": 0.5, "age": 0}).query("subgroup == @short")
    with pytest.warns(ExtrapolationWarning, match="3 rows lies past the follow-up"):
        member = res.get_prediction(
            pd.DataFrame({"dose": at, "t": 0.5, "age": 0}), subgroups={"dose": short}
        )
    chord = np.ptp(DATA["dose"]) / 3
    before, last = res.curves("dose", end.min() - [chord, 0]).query("subgroup == @short")["fit"]
    assert_allclose(curve["fit"], last + (last - before) * (at - end.min()) / chord)
    assert_allclose(np.diff(path["fit"]), np.diff(curve["fit"]))
    assert_allclose(path[["fit", "se"]].T, [member.predicted_mean, member.se_mean])
    assert curve["se"].is_monotonic_increasing


def test_a_given_value_beyond_another_terms_range_is_reported(res):
    with pytest.warns(ExtrapolationWarning, match="given= goes beyond the fitted range of dose"):
        res.trajectories("t", given={"dose": 3})


def test_a_partition_of_two_responses_gives_both_paths():
    formulas = [f"{y} ~ s(t, df=2, partition='p')" for y in ("y", "noise")]
    res = samem.from_formula(formulas, DATA, groups="id").fit(n_subgroups=2, n_starts=1)
    both = res.trajectories("p", [0.5])
    assert both["term"].tolist() == ["y: s(t)"] * 2 + ["noise: s(t)"] * 2
    assert_allclose(both["fit"][2:], res.trajectories("noise: t", [0.5])["fit"])
    assert both.attrs["quantity"] == "mean of y; mean of noise"


@pytest.mark.parametrize("left", ["z", "log(e)"])
def test_a_limit_in_a_column_acts_as_the_number_does(left):
    z = (3 * DATA["t"] - 2 + DATA["level"] + DATA["noise"]).clip(0)
    data = DATA.assign(z=z, e=np.exp(z), least=0.0)
    number, column = (
        one_group(f"{left} ~ {LINE} + (1|id)", data, limits=(k, None)) for k in (0, "least")
    )
    pd.testing.assert_frame_equal(column.trajectories(), number.trajectories())
    assert column.get_prediction().conf_int(obs=True).min() == 0


def test_a_probability_is_integrated_over_very_wide_effects():
    data = DATA.assign(z=1 * (DATA["t"] + 4 * DATA["level"] + DATA["noise"] / 3 > 0.8))
    res = one_group(f"z ~ {LINE} + (1|id)", data, family="binomial")
    eta, spread = res.trajectories(at=[0.2], scale="linear")["fit"][0], res.cov_re.iloc[0, 0] ** 0.5
    assert spread > 8
    expected = integrate.quad(
        lambda z: special.expit(eta + spread * z) * stats.norm.pdf(z), -9, 9, points=[-eta / spread]
    )[0]
    assert res.trajectories(at=[0.2])["fit"].item() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("variances", ["scaled", "separate"])
def test_percentile_curves_follow_each_subgroups_variance_and_the_weights(variances):
    wide = DATA["id"] % 2 == 0
    level = DATA["level"] * np.where(wide, 4, 1)
    data = DATA.assign(y=level + 10 * wide * DATA["t"] + DATA["noise"] * np.where(wide, 1, 0.25))
    data["w"] = np.where(level > 0, 4, 1)
    formula = f"y ~ s(t, df=2, variances='{variances}') + (1|id)"
    res = samem.from_formula(formula, data, weights="w").fit(n_subgroups=2, n_starts=1)
    curves = res.spread().curves([0.1, 0.9], at=[0.5])
    for members in (wide, ~wide):
        label = res.memberships.iloc[:, 0][data["id"][members].iloc[0]]
        true = np.quantile(np.repeat(level[members], data["w"][members]), [0.1, 0.9])
        found = curves["fit"][curves["subgroup"] == label] - 5 * wide[members].mean()
        assert_allclose(found, true, atol=0.4 * level[members].std())


def test_category_probabilities_are_those_of_the_thresholds():
    names = ["mild", "moderate", "severe"]
    data = DATA.assign(grade=pd.Categorical.from_codes(DATA["grade"], names, ordered=True))
    res = one_group(f"grade ~ {LINE} + (1|id)", data, family="ordinal")
    eta = res.trajectories(at=[0.3], scale="linear")["fit"].item()
    z, weights = special.roots_hermitenorm(60)
    cuts = np.ravel(res.thresholds)[:2, None] - eta - res.cov_re.iloc[0, 0] ** 0.5 * z
    expected = np.diff(np.r_[0, special.expit(cuts) @ weights / weights.sum(), 1])
    path = res.trajectories(at=[0.3], scale="prob")
    assert path["category"].tolist() == names
    assert_allclose(path["fit"], expected, atol=1e-7)
    assert ((path["lower"] > 0) & (path["lower"] < path["fit"]) & (path["upper"] < 1)).all()
    new = res.predict(pd.DataFrame({"t": [0.3, np.nan]}), "population", which="prob")
    assert_allclose(new[names], [expected, [np.nan] * 3], atol=1e-7)
    assert_allclose(res.predict(which="prob") @ [0, 1, 2], res.fittedvalues)


def test_only_an_ordinal_response_has_categories(res):
    with pytest.raises(OptionError, match="which='prob' .* needs family='ordinal'"):
        res.predict(which="prob")
    with pytest.raises(OptionError, match="scale='prob' .* needs family='ordinal'"):
        res.trajectories("t", scale="prob")


@pytest.mark.parametrize("dummy", [False, True])
def test_marginal_effects_without_random_effects_are_statsmodels(dummy):
    data, formula = DATA.assign(z=1 * (DATA["y"] > 1.5)), "z ~ male + age + t"
    res = samem.from_formula(formula, data, groups="id", family="binomial").fit()
    clusters = {"groups": data["id"], "use_correction": False}
    logit = smf.logit(formula, data).fit(disp=0, cov_type="cluster", cov_kwds=clusters)
    expected = logit.get_margeff(dummy=dummy).summary_frame()
    found = res.get_margeff(dummy=dummy).summary_frame()
    pd.testing.assert_frame_equal(found.iloc[:0], expected.iloc[:0])
    assert_allclose(found["dy/dx"], expected["dy/dx"][found.index], rtol=1e-3)
    # samem's sandwich also puts back what fitting takes out of the residuals.
    assert_allclose(found["Std. Err."], expected["Std. Err."][found.index], rtol=0.03)


def test_a_gaussian_responses_marginal_effects_are_its_coefficients(res):
    effects = res.get_margeff()
    assert_allclose(effects.margeff, res.params[["age"]])
    assert_allclose(effects.margeff_se, res.bse[["age"]], rtol=1e-6)
    with pytest.raises(OptionError, match="no linear term"):
        one_group(f"y ~ {LINE} + (1|id)").get_margeff()
