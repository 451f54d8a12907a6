"""Frames and formulas that could be misread in silence."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import samem
from samem.exceptions import DataWarning, FormulaError, OptionError
from tests.trial import FORMULA, fit, trial


@pytest.mark.parametrize("terms", ["arm * time", "arm + arm:time", "time * arm + I(time**2)"])
def test_columns_that_a_smooth_spans_are_dropped_and_named(terms):
    data = trial()
    res = fit(f"y ~ {terms} + s(time, df=4) + (1|id)", data)
    by_hand = fit("y ~ arm + I(time * (arm == 'placebo')) + s(time, df=4) + (1|id)", data)
    assert res.llf == pytest.approx(by_hand.llf, abs=1e-5)
    assert_allclose(res.fe_params, by_hand.fe_params, atol=1e-5)
    assert_allclose(res.predict(data), by_hand.fittedvalues, atol=1e-4)
    assert "s(time) already spans" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("left", ["y - level", "y / level", "y * level", "y + level"])
def test_arithmetic_on_the_left_is_refused(left):
    with pytest.raises(FormulaError, match=r"write I\(y"):
        fit(f"{left} ~ s(time) + (1|id)", trial())


@pytest.mark.parametrize(("column", "code"), [("y", -99), ("y", 9999), ("age", 999), ("age", -9)])
def test_codes_for_missing_are_named_and_kept(column, code):
    data = trial()
    data.loc[data["id"].isin([2, 11, 30]), column] = code
    with pytest.warns(DataWarning, match=f"{column!r} holds {code} in 18 rows"):
        model = samem.from_formula("y ~ age + s(time) + (1|id)", data)
    assert len(model.endog) == len(data)


def test_a_labelled_code_among_numbers_is_named():
    data = trial()
    data["age"] = pd.Categorical(data["age"].astype(object).mask(data["id"] == 4, "Unknown"))
    with pytest.warns(DataWarning, match="Unknown"):
        samem.from_formula("y ~ age + s(time) + (1|id)", data)


@pytest.mark.parametrize("repeated", [slice(None), slice(12)])
def test_doubled_rows_are_counted_and_kept(repeated):
    data = trial()
    both = pd.concat([data, data[repeated]])
    with pytest.warns(DataWarning, match=f"{len(both) - len(data)} duplicate rows"):
        assert fit(FORMULA, both).nobs == len(both)


@given(st.integers(0, 10_000))
def test_clean_frames_get_no_warning(seed):
    data = trial(seed=seed).round({"y": 1})
    assert len(samem.from_formula("y ~ age + stage + s(time) + (1|id)", data).endog) == len(data)


def test_ids_that_changed_form_are_named():
    data = trial()
    padded = data["id"].map("{:04d}".format)
    with pytest.warns(DataWarning, match="0001"):
        samem.from_formula(
            FORMULA, data.assign(id=padded.where(data["time"] < 2, data["id"].map(str)))
        )
    with pytest.warns(DataWarning, match="leading zeros"):
        fit(FORMULA, data.assign(id=padded)).predict(data)
    with pytest.warns(DataWarning, match="float32"):
        samem.from_formula(FORMULA, data.assign(id=(data["id"] + 3e7).astype("float32")))


def test_several_columns_name_a_subject():
    data = trial()
    data["site"], data["number"] = divmod(data["id"], 7)
    res, plain = fit("y ~ arm + s(time, df=4) + (1|site:number)", data), fit(FORMULA, data)
    assert res.llf == pytest.approx(plain.llf)
    assert res.memberships.index.names == ["site", "number"]
    assert_allclose(res.predict(data[::-1]), plain.fittedvalues[::-1], atol=1e-5)


def test_blank_bytes_are_missing():
    data = trial()
    data["arm"] = data["arm"].mask(data["id"] == 5, " ").str.encode("ascii")
    model = samem.from_formula(FORMULA, data)
    assert model.dropped_subjects.tolist() == [5]


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("poly(age, 2)", r"I\(age\*\*2\)"),
        ("ns(age, df=3)", r"cr\(age"),
        ("as.factor(arm)", r"C\(arm"),
    ],
)
def test_habits_from_r_are_translated(term, remedy):
    with pytest.raises(samem.exceptions.SAMEMError, match=remedy):
        fit(f"y ~ {term} + s(time) + (1|id)", trial())


def test_a_keyword_of_mixedlm_is_translated():
    with pytest.raises(OptionError, match=r"\(1 \+ time\|id\)"):
        fit("y ~ s(time)", trial(), groups="id", re_formula="~time")
