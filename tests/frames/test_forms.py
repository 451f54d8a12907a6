"""Frames that differ from a clean one only in form give the same design."""

import logging
import math
import time
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from samem.exceptions import DataError, DataWarning, OptionError
from samem.formula.environment import capture_environment
from samem.frames.subjects import match_ids
from tests.building import build

FORMULA = "log(y) ~ sex + C(stage) + flag + center(age) + s(time) + s(x) + (1 + time|id)"


@pytest.mark.parametrize(
    "right",
    [
        "x + sex * C(stage) + flag",
        "0 + sex:C(stage) + x:sex",
        "C(stage, Treatment(2)) + C(sex, Sum):x + standardize(age, ddof=1) + center(time)",
        "C(stage, Poly) / x + bs(time, df=4):sex + scale(age)",
        "C(stage, levels=[3, 1, 2]) + cr(time, df=3, constraints='center') + I(x > 0)",
        "(x + age + sex)**2 + np.where(sex == 'f', time, 0) + pd.cut(time, [0, 4, 10])",
    ],
)
def test_linear_part_equals_patsy(frame, right):
    blueprint, dataset = build(f"y ~ {right} + (1|id)", frame)
    expected = patsy.dmatrix(right, frame)
    assert list(blueprint.linear_names) == expected.design_info.column_names
    assert blueprint.linear_terms == dict(expected.design_info.term_name_slices)
    np.testing.assert_allclose(dataset.design.linear, expected, atol=1e-12)
    np.testing.assert_allclose(dataset.design.linear @ blueprint.constant, 1, atol=1e-12)


FORMS = {
    "index": lambda f: f.set_index("id"),
    "multiindex": lambda f: f.set_index(["id", "time"]),
    "duplicated index": lambda f: f.set_axis([7] * len(f)),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: pytest.importorskip("pyarrow") and f.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda f: f.astype(object),
    "decimals": lambda f: f.assign(x=f.x.map(Decimal, na_action="ignore")),
    "unused levels": lambda f: f.assign(sex=pd.Categorical(f.sex, ["a", "f", "m"])),
    "blanks": lambda f: f.assign(sex=f.sex.fillna(" ")),
    "dict": lambda f: (
        {name: np.array(f[name].tolist()) for name in f.drop(columns="sex")} | {"sex": list(f.sex)}
    ),
    "polars": lambda f: pytest.importorskip("polars").from_pandas(f),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_with_missing_values(frame, assert_same, form):
    gappy = frame.astype({"stage": "Int64", "flag": "boolean"})
    for row, name in enumerate(["x", "sex", "stage", "flag", "y"]):
        gappy[name] = gappy[name].mask(gappy.index == 9 * row)
    built = build(FORMULA, FORMS[form](gappy))
    assert_same(built, build(FORMULA, frame.drop(index=range(0, 45, 9))))
    assert len(built[1].dropped) == 5


@pytest.mark.parametrize(
    "convert",
    [
        lambda ids: "p" + ids.astype(str),
        lambda ids: ids / 2,
        lambda ids: ids + 2**60,
        lambda ids: ids.map(lambda i: i if i < 110 else f"p{i}"),
        lambda ids: pd.Series(pd.Categorical(ids, range(200, 0, -1))),
        lambda ids: pd.to_datetime(ids, unit="D"),
    ],
)
def test_ids_come_back_as_given(frame, assert_same, convert):
    other = frame.assign(id=convert(frame.id))
    built = build(FORMULA, other.sample(frac=1, random_state=0), time="time")
    assert_same(built, build(FORMULA, frame))
    assert built[1].ids.tolist() == other.id.drop_duplicates().tolist()
    assert built[1].ids.name == "id"


@given(st.integers(0, 1000))
@pytest.mark.filterwarnings("ignore:.*tied")
def test_row_order_does_not_matter_even_with_tied_times(make_frame, assert_same, seed):
    frame = make_frame(seed).assign(visit=lambda f: f.time // 3)
    shuffled = frame.sample(frac=1, random_state=seed)
    before = shuffled.copy()
    built = build(FORMULA, shuffled, time="visit", cov_struct="ar1")
    assert_same(built, build(FORMULA, frame, time="visit", cov_struct="ar1"))
    design = built[1].design
    assert (np.log(frame.y[built[1].index[design.rows]]) == design.endog).all()
    assert (np.diff(design.time + 100 * design.subject_of_row) >= 0).all()
    pd.testing.assert_frame_equal(shuffled, before)


def test_without_time_rows_keep_their_order_within_subjects(frame):
    shuffled = frame.sample(frac=1, random_state=1)
    rows = build(FORMULA, shuffled)[1].design.rows
    assert (rows == np.argsort(shuffled.id.to_numpy(), kind="stable")).all()


@given(
    st.integers(0, 1000),
    st.sampled_from(["y", "x", "time", "age"]),
    st.sampled_from([(1e-8, 0), (1e8, 0), (1, 1e9)]),
)
def test_units_do_not_matter(make_frame, seed, name, change):
    formula = "y ~ sex * x + age + s(time) + (1 + time|id)"
    frame = make_frame(seed)
    other = frame.assign(**{name: frame[name] * change[0] + change[1]})
    bases = [build(formula, f)[0].smooths[0].basis(f.time) for f in (frame, other)]
    np.testing.assert_allclose(*bases, atol=1e-6)
    with pytest.raises(DataError, match="collinear"):
        build(formula + " + z", other.assign(z=frame.x - 3 * frame.age + frame.time))


@pytest.mark.parametrize("kind", ["naive", "zoned", "duration", "objects", "arrow"])
def test_dates_and_durations_become_days(frame, kind):
    days = np.rint(frame.time * 100) + 18262  # 2020-01-01
    dates = pd.to_datetime(days, unit="D")
    when = {
        "naive": lambda: dates,
        "zoned": lambda: dates.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
        "duration": lambda: pd.to_timedelta(days, unit="D"),
        "objects": lambda: dates.dt.date,
        "arrow": lambda: pytest.importorskip("pyarrow") and dates.astype("timestamp[s][pyarrow]"),
    }[kind]()
    blueprint, dataset = build("y ~ s(when) + (1|id)", frame.assign(when=when), time="when")
    term = blueprint.smooths[0]
    for numbers in (dataset.design.smooth[0], dataset.design.time, term.to_numbers(when)):
        assert (numbers == days).all()
    assert term.from_numbers(days).tolist() == (dates if kind == "objects" else when).tolist()
    with pytest.raises(DataError, match="these are numbers"):
        blueprint.transform(frame.assign(when=days), response=False)


def test_awkward_names(frame, assert_same):
    names = {"y": "log", "x": "s", "stage": "C", "age": "âge", "time": "समय", "flag": "µ"}
    env = {"s": 3, "log": math.log, "C": logging.getLogger(), "id": 5, "np": None}
    formula = "log(log) ~ C(C) + np.abs(âge) + µ + s(समय) + s(s) + (1|id)"
    blueprint, dataset = build(formula, frame.rename(columns=names), env=env)
    plain = build("log(y) ~ C(stage) + age + flag + s(time) + s(x) + (1|id)", frame)
    assert [term.name for term in blueprint.smooths] == ["s(समय)", "s(s)"]
    assert_same((plain[0], dataset), plain)


def test_quoted_and_dotted_names(frame):
    data = frame.rename(columns={"time": "visit day", "x": "alk.phos", "id": "patient id"})
    blueprint, dataset = build('y ~ alk.phos + s(Q("visit day")) + (1|Q("patient id"))', data)
    assert (dataset.design.linear[:, 1] == frame.x).all()
    assert (blueprint.term_index("visit day"), blueprint.group) == (0, "patient id")


@pytest.mark.parametrize("value", [time, time.time, 3.0, "vector"])
def test_a_variable_never_stands_in_for_a_column(frame, value):
    env = {"time": frame.time.to_numpy() if value == "vector" else value}
    with pytest.raises(DataError, match="no column 'time'.*Did you mean 'Time'"):
        build("y ~ s(time) + (1|id)", frame.rename(columns={"time": "Time"}), env=env)


def test_the_environment_is_the_callers():
    def entry(eval_env=0):
        return capture_environment(eval_env, 1).namespace

    def wrapper():
        marker = "inner"  # noqa: F841
        return entry()["marker"], entry(1)["marker"]

    marker = "outer"
    assert wrapper() == ("inner", marker)
    assert entry({"marker": 1})["marker"] == 1
    with pytest.raises(OptionError, match="eval_env"):
        entry("globals")


def test_nothing_is_shared_with_the_callers_frame(frame):
    def spoil(values):
        values -= 1
        return values

    before = frame.copy()
    _, dataset = build("y ~ spoil(x) + s(time) + (1|id)", frame, env={"spoil": spoil})
    pd.testing.assert_frame_equal(frame, before)
    frame.loc[:, ["y", "time", "age"]] = 0.0
    assert (dataset.design.endog == before.y).all()
    assert (dataset.frame.x == before.x).all()
    assert (dataset.source.age == before.age).all()


def test_lost_rows_are_accounted_for(frame):
    frame.index += 1000
    frame.loc[frame.id == 103, "x"] = np.nan
    frame.loc[1000, ["x", "y"]] = np.nan
    frame.loc[1001, "id"] = np.nan
    frame.loc[frame.id == 120, "y"] = np.nan
    _, dataset = build(FORMULA, frame, subset=frame.id != 120)
    lost = (frame.id == 103).sum()
    assert dataset.dropped.reason[[1000, 1001]].tolist() == ["missing y, x", "missing id"]
    assert dataset.dropped_subjects.tolist() == [103]
    assert dataset.missing_by_column == {"id": 1, "y": 1, "x": lost + 1}
    assert dataset.n_excluded == (frame.id == 120).sum()
    assert len(dataset.frame) + len(dataset.dropped) + dataset.n_excluded == len(frame)
    with pytest.raises(DataError, match=r"'id' in 1 row \(index 1001\)"):
        build(FORMULA, frame, missing="raise")


def test_subset_by_label_and_arrays_for_columns(frame, assert_same):
    formula = "y ~ x + s(time)"
    arrays = {"groups": frame.id.to_numpy(), "time": frame.time[::-1], "weights": frame.id * 0 + 2}
    built = build(formula, frame.drop(columns="id"), subset=frame.index[10:], **arrays)
    assert_same(built, build(formula, frame[10:], groups="id"))
    assert (built[1].design.time == frame.time[10:]).all()
    with pytest.raises(OptionError, match="one value for each"):
        build(formula, frame, groups=[1, 2, 3])


def test_match_ids():
    ids = pd.Index([1, 2, 3])
    assert match_ids(ids, pd.Index([3.0, np.nan, 1.0, 9.0])).tolist() == [2, -1, 0, -1]
    assert match_ids(pd.CategoricalIndex(["a", 2]), pd.CategoricalIndex(ids)).tolist() == [
        -1,
        1,
        -1,
    ]
    with pytest.warns(DataWarning, match="only by case, spaces or type"):
        assert match_ids(ids, pd.Index(["1"])).tolist() == [-1]
