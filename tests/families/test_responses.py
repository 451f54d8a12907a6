"""Several responses at once."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import samem
from samem.exceptions import FormulaError, OptionError
from tests import joint
from tests.reference.stored import stored

FORMULAS = ["y1 ~ u + s(time, df=4) + (1|id)", "y2 ~ u + s(time, df=4) + (1|id)"]
DATA, TRUTH = joint.markers(150, 0)
DATA.loc[::5, "y2"] = DATA.loc[DATA["id"] == 0, "y1"] = np.nan


def test_one_subgroup_agrees_with_nlmes_fit_of_the_stacked_data():
    formulas = [
        "log(bili) ~ gender + s(time, df=4) + (1 + time|id)",
        "log(cholesterol) ~ s(time, df=4) + (1|id)",
    ]
    pbc, expected = samem.datasets.load_pbc(), stored("stacked")
    res = samem.from_formula(formulas, pbc).fit(n_subgroups=1)
    assert res.llf == pytest.approx(expected["llf"], abs=0.01)
    assert res.params["log(bili): gender[T.female]"] == pytest.approx(expected["female"], abs=1e-3)
    assert_allclose(np.ravel(res.cov_re), expected["cov_re"], rtol=0.01)
    assert_allclose(res.variances["estimate"].tail(2), expected["errors"], rtol=0.002)
    assert res.nobs == len(pbc) + pbc["cholesterol"].count()
    assert len(res.model.dropped) == pbc["cholesterol"].isna().sum()


@pytest.fixture(scope="module")
def res():
    return samem.from_formula(FORMULAS, DATA).fit(max_subgroups=3)


def test_each_response_has_its_own_subgroups(res):
    assert res.evidence["n_distinct"].to_dict() == dict.fromkeys(TRUTH, 2)
    assert samem.metrics.accuracy(TRUTH[1:], res.memberships[1:]) > 0.98
    assert res.memberships.loc[0].isna().tolist() == [True, False]
    assert res.crosstab("y1: time", "y2: s(time)").sum().sum() == 149
    with pytest.raises(OptionError, match="could be any of"):
        res.curves("time")


def test_without_random_effects_it_is_the_separate_fits():
    formulas = [formula.removesuffix(" + (1|id)") for formula in FORMULAS]
    both, *each = (
        samem.from_formula(f, DATA, groups="id").fit(n_subgroups=2) for f in (formulas, *formulas)
    )
    assert both.llf == pytest.approx(each[0].llf + each[1].llf, abs=0.01)
    for name, alone in zip(("y1", "y2"), each, strict=True):
        names, unit = f"{name}: " + alone.params.index, alone.scale**0.5
        assert_allclose(both.params[names], alone.params, atol=0.002 * unit)
        assert_allclose(both.bse[names], alone.bse, rtol=0.01)
        for held in (None, {"u": 1}):
            paths = [
                fit.trajectories(term, [0.2], held)
                for fit, term in ((both, f"{name}: time"), (alone, None))
            ]
            assert_allclose(*(path[["fit", "se"]] for path in paths), rtol=0.01)


def test_one_response_informs_the_forecast_of_another():
    res = samem.from_formula(["y1 ~ time + (1|id)", "y2 ~ time + (1|id)"], DATA).fit()
    past = DATA.query("id == 3").assign(id=-1, y2=np.nan)
    with pytest.warns(samem.exceptions.DataWarning, match="y2"):
        forecast = res.get_prediction(past.tail(1), history=past).summary_frame().loc["y2"]
    (level, cross), (_, other) = res.cov_re.to_numpy()
    first, second = res.variances["estimate"].tail(2)
    gain = linalg.solve(level + first * np.eye(8), np.full(8, cross))
    mean = res.predict(past, "population")
    assert forecast["mean"].item() == pytest.approx(
        mean["y2"].iloc[-1] + gain @ (past["y1"] - mean["y1"])
    )
    width = (forecast["obs_ci_upper"] - forecast["mean"]).item() / 1.96
    assert width == pytest.approx(np.sqrt(other - cross * gain.sum() + second), rel=0.01)


@pytest.mark.slow
def test_results_keep_the_callers_rows_and_are_saved_and_reported(res, tmp_path):
    assert_allclose(res.resid + res.fittedvalues, DATA[["y1", "y2"]].dropna(how="all"))
    res.save(tmp_path / "fit", remove_data=True)
    whole = DATA.dropna()
    expected = res.predict(whole, history=whole)
    for other in (samem.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        pd.testing.assert_frame_equal(other.predict(whole, history=whole), expected)
        assert "y2: error" in str(other.summary())
    assert pickle.loads(pickle.dumps(res.model)).formula == FORMULAS
    assert res.compare("u", "y2: time", method="pooled")["n_subjects"].item() == 150
    res.report(tmp_path / "report.html")
    assert "y2: s(time): 2 distinct" in (tmp_path / "report.html").read_text()


def test_a_shared_partition_has_a_level_for_each_response():
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 9, len(DATA)) + rng.normal(0, 9, 150)[DATA["id"]]
    data = DATA.assign(y2=10 * DATA["y1"] + noise)
    shared = [formula.replace("df=4", "df=4, partition='kind'") for formula in FORMULAS]
    one, two = (
        samem.from_formula(f, data, membership="u").fit(n_subgroups=2) for f in (shared, FORMULAS)
    )
    assert one.memberships.columns.tolist() == ["kind"]
    assert two.df_model - one.df_model == 2
    assert one.bic < two.bic


@pytest.mark.parametrize(
    ("second", "options", "error", "words"),
    [
        (FORMULAS[1], {"family": "poisson"}, OptionError, "must be Gaussian"),
        (FORMULAS[1], {"time": "time", "cov_struct": "car1"}, OptionError, "independent errors"),
        (FORMULAS[0], {}, FormulaError, "repeat"),
        ("y2 ~ s(time) + (1 + time||id)", {}, FormulaError, "single bar"),
        ("y2 ~ s(time, y1) + (1|id)", {}, FormulaError, "surface"),
    ],
)
def test_what_several_responses_cannot_have_is_refused(second, options, error, words):
    with pytest.raises(error, match=words):
        samem.from_formula([FORMULAS[0], second], DATA, **options)


@settings(max_examples=5)
@given(st.floats(-12, 12), st.floats(-1e4, 1e4))
def test_a_responses_units_change_only_its_own_coefficients(log_unit, shift):
    unit = np.exp(log_unit)
    first, second = (
        samem.from_formula(FORMULAS, frame).fit(n_subgroups=1)
        for frame in (DATA, DATA.assign(y2=unit * (DATA["y2"] + shift)))
    )
    assert_allclose(
        second.params[["y1: u", "y2: u"]] / [1, unit], first.params[["y1: u", "y2: u"]], rtol=1e-4
    )
    assert first.llf - second.llf == pytest.approx(DATA["y2"].count() * log_unit, abs=1e-3)


@pytest.mark.slow
def test_a_variance_that_passes_near_zero_does_not_stay_there():
    formulas = [f"{y} ~ s(time, df=4, partition='p') + (1|id)" for y in ("log(bili)", "albumin")]
    res = samem.from_formula(formulas, samem.datasets.load_pbc()).fit(n_subgroups=2).recommended
    assert "not at a maximum" not in " ".join(str(res.summary()).split())
