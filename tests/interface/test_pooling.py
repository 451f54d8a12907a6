"""pool() follows Rubin's rules, refuses fits that cannot be pooled, and names other differences."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.imputation.mice import MICE, MICEData

import samem
from samem.exceptions import OptionError, SAMEMWarning
from samem.support.messages import quietly
from tests.trial import trial

DATA = trial(n=90, faster=1.0).assign(size=lambda frame: np.exp(frame["y"] / 4))
FORMULA = "log(size) ~ arm + age + s(time, df=4) + (1|id)"


@pytest.fixture(scope="module")
def data():
    rng, who = np.random.default_rng(0), np.repeat(np.arange(40), 4)
    level, x = rng.normal(size=40)[who], rng.uniform(1, 2, 160)
    frame = pd.DataFrame({"id": who, "x": x, "t": np.tile(np.arange(4.0), 40), "w": 1 + who % 2})
    y = level + rng.normal(size=160)
    frame = frame.assign(
        y=y, n=rng.poisson(x * np.exp(level / 2)), end=4 + rng.exponential(size=40)[who]
    )
    return frame.assign(cause=who % 2, grade=pd.cut(y, 3, labels=["a", "b", "c"]))


def fit(formula, data, **options):
    return samem.from_formula(formula + " + (1|id)", data, **options).fit()


@pytest.mark.parametrize(
    ("formula", "first", "second", "told"),
    [
        (
            "n ~ t",
            {"family": "poisson", "exposure": "x"},
            {"family": "poisson", "offset": "x"},
            "{'exposure': 'x'} against {'offset': 'x'}",
        ),
        ("y ~ I(x > cut)", {"eval_env": {"cut": 1.2}}, {"eval_env": {"cut": 1.8}}, "value of cut"),
        (
            "y ~ x",
            {"event": "Surv(end, cause == 1)"},
            {"event": "Surv(end, cause == 0)"},
            "Fits 1 and 2 differ in the event",
        ),
    ],
)
def test_coefficients_that_mean_different_things_are_refused(data, formula, first, second, told):
    with pytest.raises(OptionError, match=re.escape(told)):
        samem.pool([fit(formula, data, **options) for options in (first, second)])


def test_grades_in_opposite_orders_are_refused(data):
    reverse = data.assign(grade=data["grade"].cat.reorder_categories(["c", "b", "a"]))
    first, other = (fit("grade ~ x", frame, family="ordinal") for frame in (data, reverse))
    with pytest.raises(OptionError, match="Fits 1 and 3 differ in the levels of grade"):
        samem.pool([first, first, other])


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"weights": "w"}, "weights: None against 'w'"),
        ({"cov_struct": "ar1"}, "cov_struct: 'independence' against 'ar1'"),
    ],
)
def test_other_differences_are_named(data, options, told):
    with pytest.warns(SAMEMWarning, match=told):
        samem.pool([fit("y ~ x", data, time="t"), fit("y ~ x", data, time="t", **options)])


def test_other_rows_and_other_units_are_named(data):
    first = fit("y ~ x", data)
    with pytest.warns(SAMEMWarning, match="differ in the number of rows"):
        samem.pool([first, fit("y ~ x", data[1:])])
    with pytest.warns(SAMEMWarning, match="spread of 'x' differs.*same unit"):
        samem.pool([first, fit("y ~ x", data.assign(x=12 * data["x"]))])


def test_a_summary_without_linear_coefficients_has_no_empty_table(data):
    res = fit("grade ~ s(t, df=4, subgroups=1)", data, family="ordinal")
    summary = samem.pool([res, res]).summary()
    assert [t.title for t in summary.tables] == [
        "Fits pooled by Rubin's rules",
        "Subgroups of s(t)",
    ]
    assert summary.as_latex().count(r"\begin{tabular}") == 2


def test_pooling_aligns_the_labels_and_follows_rubins_rules():
    rng = np.random.default_rng(0)
    frames = [DATA.assign(age=DATA["age"] + rng.normal(0, 8, 90)[DATA["id"] - 1]) for _ in range(4)]
    fits = [
        samem.from_formula(FORMULA, frame, membership="age").fit(n_subgroups=2) for frame in frames
    ]
    pooled = samem.pool([*fits[:3], fits[3].relabel({2: 1, 1: 2})])
    values, errors = (
        pd.DataFrame([getattr(fit, name) for fit in fits]) for name in ("params", "bse")
    )
    assert_allclose(pooled.params, values.mean())
    assert_allclose(pooled.bse**2, (errors**2).mean() + 1.25 * values.var())
    assert_allclose(
        pooled.curves(at=[2])["fit"], np.mean([f.curves(at=[2])["fit"] for f in fits], 0)
    )
    assert_allclose(pooled.posterior(), np.mean([fit.posterior() for fit in fits], 0))
    assert pooled.memberships.equals(fits[0].memberships)
    assert f"{pooled.params['age']:.4f}"[:5] in str(pooled.summary())
    with pytest.raises(OptionError, match="n_subgroups="):
        samem.pool([fits[0], fits[1].model.fit(n_subgroups=1)])


def test_statsmodels_imputer_is_pointed_to_pool():
    data = DATA[["id", "time", "y", "age"]].astype(float)
    data.loc[::7, "age"] = np.nan
    with pytest.raises(OptionError, match="samem.pool"):
        MICE("y ~ age + s(time) + (1|id)", samem.SAMEM, MICEData(data)).fit(1, 2)


def test_pooled_shares_are_weighted_and_families_must_agree():
    data = DATA.assign(w=np.where(DATA["id"] % 3, 4.0, 1.0), high=1 * (DATA["y"] > 10))
    fit = samem.from_formula(FORMULA, data, weights="w").fit(n_subgroups=2)
    assert f"{fit.classification['share'][0]:.1%}" in str(samem.pool([fit, fit]).summary())
    with quietly():
        fits = [
            samem.from_formula("high ~ s(time, df=3) + (1|id)", data, family=f).fit(n_subgroups=1)
            for f in ("gaussian", "binomial")
        ]
    with pytest.raises(OptionError, match="families"):
        samem.pool(fits)
