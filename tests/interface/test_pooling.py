"""pool() refuses fits whose coefficients mean different things, and warns of other differences."""

import re

import numpy as np
import pandas as pd
import pytest

import samem
from samem.exceptions import OptionError, SAMEMWarning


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
    fits = [fit("grade ~ x", frame, family="ordinal") for frame in (data, data, reverse)]
    with pytest.raises(OptionError, match="Fits 1 and 3 differ in the levels of grade"):
        samem.pool(fits)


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


def test_a_summary_without_linear_coefficients_has_no_empty_table(data):
    res = fit("grade ~ s(t, df=4, subgroups=1)", data, family="ordinal")
    summary = samem.pool([res, res]).summary()
    assert [t.title for t in summary.tables] == [
        "Fits pooled by Rubin's rules",
        "Subgroups of s(t)",
    ]
    assert summary.as_latex().count(r"\begin{tabular}") == 2
