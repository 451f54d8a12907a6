"""Predictors of membership, and subjects' weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import samem
from samem.exceptions import BoundaryWarning, DataError, OptionError
from tests.dense import FORMULA, fitted, small_cohort


@pytest.fixture(scope="module")
def clear():
    """A cohort whose labels are certain, with a predictor of those on x1."""
    data, truth = small_cohort(n=120, noise=0.2, visits=(10, 12))
    data["age"] += truth["s(x1)"][data["id"]].to_numpy()
    return data, truth


def test_with_certain_labels_the_membership_model_is_a_logit(clear):
    data, _ = clear
    res = fitted(data=data, n_subgroups=None, options={"membership": {"x1": "age + u"}})
    subjects = data.groupby("id").first().assign(second=res.memberships["s(x1)"] - 1)
    logit = smf.logit("second ~ age + u", subjects).fit(disp=0, cov_type="HC0")
    table = res.membership_params.set_index("predictor")
    assert set(table["term"]) == {"s(x1)"}
    assert_allclose(table["coef"], logit.params, atol=2e-3)
    assert_allclose(table["se"], logit.bse, rtol=2e-3)
    assert res.evidence["verdict"].tolist() == ["distinct", "distinct"]

    baseline = subjects[["age", "u"]].head()
    assert_allclose(res.posterior("x1", baseline)[2], logit.predict(baseline), atol=1e-3)
    rows = data.head(3)
    assert_allclose(res.predict(rows.assign(id=-1)), res.predict(rows, "population"))
    assert res.predict(rows.assign(age=3), "population").ne(res.predict(rows, "population")).all()
    assert_allclose(res.predict(rows.drop(columns="age")), res.fittedvalues.head(3))


def test_separation_gives_finite_estimates_and_a_warning(clear):
    data, truth = clear
    data = data.assign(marker=truth["s(x1)"][data["id"]].to_numpy())
    with pytest.warns(BoundaryWarning, match=r"separation on s\(x1\)"):
        res = fitted(data=data, options={"membership": "marker"})
    assert res.converged
    assert res.membership_params[["coef", "se"]].abs().max(axis=None) < 50


def test_a_predictor_that_varies_is_named(clear):
    with pytest.raises(DataError, match="time"):
        samem.from_formula(FORMULA, clear[0], membership="time")


def test_the_backfit_refuses_by_name(clear):
    with pytest.raises(OptionError, match="backfit.*membership"):
        samem.from_formula(FORMULA, clear[0], membership="age").fit("backfit")
    with pytest.raises(OptionError, match="backfit.*strict"):
        samem.from_formula(FORMULA, clear[0]).fit("backfit", criterion="strict")


@pytest.mark.parametrize(
    "options", [{}, {"cov_struct": "ar1", "time": "time", "membership": "age"}]
)
def test_integer_weights_repeat_subjects(options):
    data, _ = small_cohort(n=80, noise=0.7, visits=(4, 8))
    data["w"] = data["id"] % 3 + 1
    repeated = pd.concat(
        data[data["w"] > k].assign(id=lambda rows, k=k: rows["id"] + 100 * k) for k in range(3)
    )
    weighted = fitted(data=data, options={"weights": "w", **options})
    plain = fitted(data=repeated, options=options)
    assert_allclose(weighted.params, plain.params, atol=2e-3)
    assert_allclose(
        [weighted.scale, weighted.cov_re.iloc[0, 0]],
        [plain.scale, plain.cov_re.iloc[0, 0]],
        rtol=1e-3,
    )
    # Sampling weights add no subjects, so they must not shrink the errors as copies do.
    assert weighted.bse["u"] > 1.3 * plain.bse["u"]


@pytest.mark.parametrize("method", ["em", "backfit"])
@pytest.mark.slow
def test_the_scale_of_the_weights_changes_nothing(clear, method):
    data = clear[0].assign(w=np.exp(clear[0]["age"] / 3), big=lambda rows: rows["w"] * 1e6)
    small, big = (
        fitted(data=data, n_subgroups=None, options={"weights": w}, method=method)
        for w in ("w", "big")
    )
    assert small.n_subgroups.tolist() == [2, 2]
    pd.testing.assert_frame_equal(small.memberships, big.memberships)
    assert_allclose([small.bic, *small.bse], [big.bic, *big.bse], rtol=1e-5)
    assert small.evidence["n_distinct"].tolist() == [2, 2]
