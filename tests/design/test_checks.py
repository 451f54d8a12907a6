"""Data that cannot be used, or look suspect, are named with the cause."""

import io

import numpy as np
import pandas as pd
import pytest

from samem.exceptions import DataError, DataWarning, OptionError
from tests import building
from tests.building import build

FORMULA = "log(y) ~ sex + x + s(time) + (1|id)"


def put(frame, name, value, rows=(3, 8)):
    return frame.assign(**{name: frame[name].astype(object).mask(frame.index.isin(rows), value)})


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False, **options)))


def as_dates(frame, pattern):
    return pd.to_datetime(frame.time * 300, unit="D").dt.strftime(pattern)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: put(f, "y", 0), r"log\(y\) .* 2 rows \(index 3, 8\).*log of zero"),
        (lambda f: put(f, "y", -1), r"log\(y\) .* 2 rows \(index 3, 8\)"),
        (lambda f: put(f, "x", np.inf), r"x is infinite in 2 rows \(index 3, 8\)"),
        (lambda f: through_csv(put(f, "x", ".")), r"'x'.*index 3, 8.*na_values=\['\.'\]"),
        (lambda f: through_csv(put(f, "y", "<0.1")), "'y' looks like numbers.*'<0.1'"),
        (lambda f: through_csv(f, decimal=","), "decimal=','"),
        (lambda f: f.assign(x=f.x.round(2).astype(str) + " mg"), "'x' looks like numbers"),
        (lambda f: through_csv(f, sep=";"), "sep="),
        (lambda f: f.assign(x=as_dates(f, "%d/%m/%Y")), "'x' holds dates"),
        (lambda f: f.assign(time=as_dates(f, "%Y-%m-%d")), "pd.to_datetime"),
        (lambda f: f.assign(time=as_dates(f, "%d%b%Y")), "pd.to_datetime"),
        (lambda f: f.assign(time=f.sex), "time must be numeric"),
        (lambda f: f.assign(time=1.0), r"s\(time\) is constant"),
        (lambda f: f.assign(y=2.0), "response .* is constant"),
        (lambda f: f.assign(y=np.exp(f.x)), "exact function of x"),
        (lambda f: f.assign(x=1e9), "x is constant"),
        (lambda f: f.assign(sex="f"), "only one level"),
        (lambda f: f.assign(x=[[1]] * len(f)), "lists"),
        (lambda f: f.assign(x=f.x * 1j), "complex"),
        (lambda f: f.rename(columns={"sex": "Sex "}), "Did you mean 'Sex '"),
        (lambda f: f.rename(columns={"age": "x"}), "several columns named 'x'"),
        (lambda f: f.rename(columns={"y": "y_1", "age": "y_2"}), "wide"),
        (lambda f: f.drop_duplicates("id"), "only one row.*wide"),
        (lambda f: f.assign(id=1), "one subject"),
        (lambda f: f[:0], "no rows"),
        (lambda f: f.assign(x=None), "no rows.*'x'"),
        (lambda f: "visits.csv", "pd.read_csv"),
        (lambda f: {"y": [1, 2], "x": [1]}, "equal length"),
    ],
)
def test_errors(frame, spoil, message):
    with pytest.raises(DataError, match=message):
        build(FORMULA, spoil(frame))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("sex ~ s(time)", "sex must be numeric"),
        ("y ~ s(time) + s(I(2 * time))", r"collinear with s\(time\)"),
        ("y ~ s(time, subgroups=21)", "only 20 subjects"),
        ("y ~ s(time, knots=[0, 5])", "strictly inside"),
        ("y ~ (x + I(2 * x)|id)", "random effects.*collinear"),
        ("y ~ 0 + sex + I(0 * x + 1)", "collinear"),
    ],
)
def test_errors_in_the_model(frame, formula, message):
    with pytest.raises(DataError, match=message):
        build(formula, frame, groups="id")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: put(f, "sex", "F "), "sex has levels that differ only by case"),
        (lambda f: put(f, "sex", "."), "marks for a missing value"),
        (lambda f: put(f, "id", "101"), "'id' has ids that differ only"),
        (lambda f: f.assign(id=f.id * 1e17), "too long for floating point"),
        (lambda f: f.assign(y=f.flag), "binary"),
        (lambda f: f.assign(y=f.stage), "count"),
        (lambda f: f.assign(x=f.x.map(repr)), "numbers stored as text"),
    ],
)
def test_warnings_point_at_the_caller_and_notes_quote_no_data(frame, spoil, message):
    with pytest.warns(DataWarning, match=message) as caught:
        blueprint, _ = build("y ~ sex + x + s(time) + (1|id)", spoil(frame))
    assert [warning.filename for warning in caught] == [building.__file__]
    (note,) = blueprint.notes
    assert str(caught[0].message).startswith(note)
    assert "101" not in note


def test_labels_with_digits_stay_labels(frame):
    frame["band"] = np.array(["<40", "40-60", ">60"])[frame.stage - 1]
    frame["code"] = np.where(frame.flag, "01", "02")
    blueprint, _ = build("y ~ band + C(code) + I(code == '01'):x + (1|id)", frame)
    assert {"band[T.<40]", "C(code)[T.02]"} <= set(blueprint.linear_names)


def test_free_text_does_not_become_dummies(make_frame):
    frame = make_frame(n_subjects=60).assign(note=lambda f: "note " + f.index.astype(str))
    with pytest.raises(DataError, match=r"write C\(note\)"):
        build("y ~ note + (1|id)", frame)


def test_random_effects_that_are_not_identified(frame):
    with pytest.warns(DataWarning, match="Intercept, age are constant within"):
        build("y ~ x + (1 + age|id)", frame)
    with pytest.warns(DataWarning, match="no subject has more than 2 visits"):
        build("y ~ x + (1 + time|id)", frame.groupby("id").head(2))


@pytest.mark.parametrize(
    ("random", "names", "blocks"),
    [
        ("", ("Intercept",), [0]),
        ("+ (0 + time|id)", ("Intercept", "time"), [0, 1]),
        ("+ (1 + time|id)", ("Intercept", "time"), [0, 0]),
        ("+ (0 + flag|id)", ("flag[False]", "flag[True]"), [0, 0]),
    ],
)
def test_added_intercept(frame, random, names, blocks):
    blueprint, dataset = build(f"y ~ x {random}", frame, groups="id", add_intercept=True)
    assert (blueprint.random_names, blueprint.random_blocks.tolist()) == (names, blocks)
    assert (blueprint.transform(frame, response=True).design.random == dataset.design.random).all()


def test_a_covariate_far_from_zero_is_not_an_intercept(frame):
    assert build("y ~ 0 + x + (1|id)", frame.assign(x=frame.x + 1e9))[0].constant is None


def test_a_rare_level_that_the_sample_misses_is_not_collinear(make_frame):
    frame = make_frame(n_subjects=8000).assign(rare=lambda f: np.minimum(f.index, 5))
    assert len(build("y ~ C(rare) + s(time) + (1|id)", frame)[0].linear_names) == 6
    assert len(build("y ~ C(rare) + time + s(time) + (1|id)", frame)[0].linear_names) == 6


def test_serial_correlation_needs_distinct_times(frame):
    with pytest.raises(OptionError, match="time="):
        build(FORMULA, frame, cov_struct="ar1")
    with pytest.raises(DataError, match="'stage' is tied"):
        build(FORMULA, frame, cov_struct="car1", time="stage")
    with pytest.warns(DataWarning, match="'stage' is tied"):
        build(FORMULA, frame, cov_struct="ar1", time="stage")


@pytest.mark.parametrize(("value", "message"), [(-1, "negative"), (None, "missing"), (2, "varies")])
def test_bad_weights(frame, value, message):
    with pytest.raises(DataError, match=f"'w' .*{message}"):
        build(FORMULA, put(frame.assign(w=1.0), "w", value), weights="w")


def test_zero_weights_drop_subjects(frame, assert_same):
    built = build(FORMULA, frame.assign(w=(frame.id != 105) * 2.5), weights="w")
    assert_same(built, build(FORMULA, frame[frame.id != 105]))
    assert built[1].dropped_subjects.tolist() == [105]
    assert set(built[1].dropped.reason) == {"zero weight in w"}
    assert built[1].design.weights.tolist() == [2.5] * 19


@pytest.mark.parametrize(
    ("membership", "message"),
    [
        ("sex + x", "predictor x varies within 20 subjects"),
        ("0 + sex", "intercept"),
        ("y ~ sex", "has a response"),
        ("s(age)", "membership formula"),
        ("age + I(2 * age)", "collinear"),
        ({"tim": "sex"}, "Did you mean 'time'"),
        (["sex"], "must be a formula"),
    ],
)
def test_bad_membership(frame, membership, message):
    with pytest.raises(ValueError, match=message):
        build(FORMULA, frame, membership=membership)
