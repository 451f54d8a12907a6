"""Options, invariances and awkward cohorts, from the formula to the results."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.genmod import cov_struct
from statsmodels.genmod.generalized_estimating_equations import GEE

import samem
from samem.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    OptionError,
)
from tests.dense import FORMULA, fitted, small_cohort

DATA = small_cohort(n=60, noise=0.8, visits=(2, 8))[0]
RICH = "y ~ u + age + s(x1) + s(x2) + (1|id)"


@pytest.fixture(scope="module")
def clean():
    return fitted(RICH, DATA, None, max_subgroups=3)


def test_the_classes_are_statsmodels_own(clean):
    assert isinstance(clean.model, Model)
    assert isinstance(clean._results, samem.SAMEMResults)
    assert isinstance(clean._results, LikelihoodModelResults)
    assert isinstance(clean.initial_fit.model, GEE)
    assert list(clean.initial_fit.params.index[:3]) == list(clean.fe_params.index)


def test_importing_loads_nothing_heavy():
    heavy = {"matplotlib.pyplot", "tqdm", "dask"}
    code = f"import sys, samem.model; print([*{heavy} & set(sys.modules)])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@settings(max_examples=6)
@given(st.integers(0, 100), st.sampled_from([int, float, "id{}".format, lambda i: -i]))
@pytest.mark.slow
def test_row_order_and_ids_change_nothing(clean, seed, rename):
    data = DATA.assign(id=DATA["id"].map(rename)).sample(frac=1, random_state=seed)
    before = data.copy()
    res = fitted(RICH, data, None, max_subgroups=3)
    pd.testing.assert_frame_equal(data, before)
    assert (
        res.memberships.loc[clean.memberships.index.map(rename)].to_numpy() == clean.memberships
    ).all(axis=None)
    assert_allclose(res.bic_path["bic"], clean.bic_path["bic"])
    assert_allclose(res.fittedvalues.sort_index(), clean.fittedvalues, atol=1e-8)


@pytest.mark.parametrize("column", ["y", "age", "x1"])
@pytest.mark.parametrize(("factor", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e9)])
@pytest.mark.slow
def test_units_change_nothing(clean, column, factor, shift):
    res = fitted(
        RICH, DATA.assign(**{column: DATA[column] * factor + shift}), None, max_subgroups=3
    )
    pd.testing.assert_frame_equal(res.memberships, clean.memberships)
    unit = factor if column == "y" else 1
    assert res.llf + res.nobs * np.log(unit) == pytest.approx(clean.llf, abs=1e-3)
    assert_allclose(res.tvalues[["u", "age"]], clean.tvalues[["u", "age"]], rtol=1e-3)
    assert_allclose(res.get_prediction().se_obs / unit, clean.get_prediction().se_obs, rtol=1e-3)
    assert res.evidence["verdict"].equals(clean.evidence["verdict"])


def test_dates_work_in_smooths_and_as_time():
    day = pd.Timestamp("2020-01-01")
    dated = DATA.assign(
        **{c: day + pd.to_timedelta(100 * DATA[c], unit="D") for c in ("x1", "time")}
    )
    options = {"time": "time", "cov_struct": "car1"}
    plain = fitted(data=DATA, options={**options, "dep_params": 0.3})
    res = fitted(data=dated, options={**options, "dep_params": 0.3**0.01})
    assert res.llf == pytest.approx(plain.llf, abs=1e-4)
    assert res.curves("x1")["x"].dtype.kind == "M"
    assert_allclose(
        res.curves("x1", at=[day + pd.Timedelta(days=50)])["fit"],
        plain.curves("x1", at=0.5)["fit"],
        atol=1e-3,
    )


def test_lost_rows_and_subjects_are_listed():
    data = DATA.assign(y=DATA["y"].mask((DATA["id"] == 3) | (DATA.index == 0)))
    res = fitted(data=data)
    assert res.model.dropped.index.equals(data.index[data["y"].isna()])
    assert res.model.dropped_subjects.tolist() == [3]
    assert res.fittedvalues.index.equals(data.dropna().index)
    assert res.llf == fitted(data=data.dropna()).llf


def test_an_estimated_exchangeable_correlation_is_a_random_intercept():
    intercept = fitted(data=DATA)
    share = intercept.cov_re.iloc[0, 0] / (intercept.cov_re.iloc[0, 0] + intercept.scale)
    for formula, options in ((FORMULA, {}), ("y ~ u + s(x1) + s(x2)", {"groups": "id"})):
        res = fitted(formula, DATA, options={"cov_struct": cov_struct.Exchangeable(), **options})
        assert (res.bic, res.dep_params) == pytest.approx((intercept.bic, share))


@pytest.mark.parametrize(
    "formula",
    ["y ~ 1 + (1|id)", "y ~ 0 + age + (1|id)", "y ~ 0 + C(u) + s(x1) + (1|id)"],
)
def test_spare_models_fit_and_summarise(formula):
    res = fitted(formula, DATA, 1)
    assert res.converged
    assert len(res.memberships) == len(res.random_effects) == 60
    assert formula in str(res.summary())
    assert res.resid.std() < DATA["y"].std()


def test_a_variance_at_zero_is_a_boundary_not_a_failure():
    data = DATA.assign(y=DATA["y"] - DATA.groupby("id")["y"].transform("mean"))
    with pytest.warns(BoundaryWarning, match="Intercept is at zero"):
        res = fitted("y ~ u + s(x1) + (1|id)", data, 1)
    assert res.converged
    assert res.llf == pytest.approx(
        fitted("y ~ u + s(x1)", data, 1, {"groups": "id"}).llf, abs=1e-3
    )
    assert np.isfinite(res.bse).all()


def test_a_failed_gee_is_reported_and_changes_nothing(monkeypatch):
    expected = fitted(data=DATA).llf

    def fail(*arguments, **options):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(GEE, "fit", fail)
    with pytest.warns(ConvergenceWarning, match="initial GEE"):
        res = fitted(data=DATA)
    assert res.initial_fit is None
    assert res.llf == pytest.approx(expected, abs=1e-3)


def test_three_waves_lower_the_basis():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(60), 3), "wave": np.tile([0, 1, 2], 60)})
    data["y"] = (
        data["wave"] * (data["id"] % 2) * 3
        + rng.normal(size=60).repeat(3)
        + rng.normal(0, 0.3, 180)
    )
    with pytest.warns(DataWarning, match="wave"):
        res = fitted("y ~ s(wave) + (1|id)", data, None)
    assert samem.metrics.accuracy(np.arange(60) % 2, res.memberships["s(wave)"].to_numpy()) == 1
    assert res.evidence["verdict"].item() == "distinct"


def test_ten_subjects_and_a_baseline_smooth_fit():
    data, truth = small_cohort(n=10, noise=0.3, terms=1, visits=(12, 15))
    res = fitted("y ~ s(x1) + s(age, df=4) + (1|id)", data, {"age": 1}, min_size=2)
    assert samem.metrics.accuracy(truth["s(x1)"], res.memberships["s(x1)"]) == 1
    assert "s(age)" in str(res.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "backfitt"}, "Did you mean 'backfit'"),
        ({"criterion": "BIC"}, "criterion"),
        ({"n_subgroup": 2}, "Did you mean 'n_subgroups'"),
        ({"n_subgroups": 2.5}, "whole number"),
        ({"n_subgroups": 45}, "only 40 subjects"),
        ({"n_subgroups": {"x9": 2}}, "x9"),
        ({"max_subgroups": 10**9}, "from 1 to 50"),
        ({"min_size": 0}, "min_size"),
        ({"n_starts": 0}, "n_starts"),
        ({"seed": -1}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"memberships": [1, 2]}, "frame"),
    ],
)
def test_bad_fit_options_are_named(options, message):
    with pytest.raises(OptionError, match=message):
        samem.from_formula(FORMULA, small_cohort()[0]).fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_struct": "ar"}, "Did you mean 'ar1'"),
        ({"cov_struct": cov_struct.Unstructured()}, "cov_struct"),
        ({"dep_params": 0.5}, "independence"),
        ({"cov_struct": "exchangeable", "dep_params": 1}, "between -1 and 1"),
        ({"cov_struct": "exchangeable", "dep_params": -0.5}, "8 visits"),
        ({"group": "id"}, "Did you mean 'groups'"),
    ],
)
def test_bad_model_options_are_named(options, message):
    with pytest.raises(OptionError, match=message):
        samem.from_formula(FORMULA, DATA, **options)


def test_a_partition_must_label_every_subject(clean):
    with pytest.raises(DataError, match=r"1 of the subjects, such as \[0\]"):
        clean.model.fit(memberships=clean.memberships.iloc[1:])


def test_a_term_must_be_named_when_several_have_subgroups(clean):
    with pytest.raises(OptionError, match=r"s\(x1\).*s\(x2\)"):
        clean.curves()


def test_a_very_wide_model_is_warned_of_before_any_work():
    data, _ = samem.datasets.simulate(1, 2000, seed=0)
    data["site"] = (data["id"] % 80).map("site {}".format)
    model = samem.from_formula("y ~ site + s(x1, by=site) + (1|id)", data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", samem.exceptions.DataWarning)
        with pytest.raises(samem.exceptions.DataWarning, match="481 columns.*levels of by="):
            model.fit()
