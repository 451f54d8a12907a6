"""Replaying a design on new frames, before and after saving."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import samem
from samem.design.auxiliary import evaluate_variables
from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.exceptions import DataError, DataWarning, ExtrapolationWarning, FormulaError
from tests.building import build

FORMULA = (
    "log(y) ~ C(stage, Treatment(reference)) + sex + center(log(time)) + flag + I(x > threshold)"
    " + bs(standardize(age), knots=knots, degree=1) + cr(x, df=3, constraints='center'):C(stage)"
    " + s(Q('time')) + (1 + scale(time)|id)"
)


@pytest.fixture
def built(frame):
    env = {"reference": 2, "threshold": np.float64(0.5), "knots": [0.0]}
    result = build(FORMULA, frame, time="time", membership="sex + center(age)", env=env)
    env["knots"][0], env["threshold"] = 1.0, -1.0
    return result


def assert_plain(state):
    if type(state) in (list, tuple, dict):
        for item in state.items() if isinstance(state, dict) else state:
            assert_plain(item)
    elif type(state) is np.ndarray:
        assert not state.dtype.hasobject
    else:
        assert type(state) in (type(None), bool, int, float, str, bytes)


@pytest.mark.parametrize("rows", [[5], [40, 3, 3, 17], slice(None, None, -1)])
@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.filterwarnings("ignore:.*duplicate row")
def test_any_rows_give_what_they_gave_in_the_full_frame(frame, built, rows, saved):
    blueprint, dataset = built
    blueprint = Blueprint.from_state(blueprint.to_state()) if saved else blueprint
    new = blueprint.transform(frame.iloc[rows], response=True)
    where = new.index[new.design.rows]
    for name in ("endog", "linear", "random", "time"):
        expected = getattr(dataset.design, name)[where]
        np.testing.assert_allclose(getattr(new.design, name), expected, atol=1e-12)
    expected = dataset.design.membership[0][dataset.ids.get_indexer(new.ids)]
    np.testing.assert_allclose(new.design.membership[0], expected)


def test_state_is_plain_and_works_in_a_fresh_process(frame, built):
    states = [part.to_state() for part in built]
    assert_plain(states)
    script = (
        "import pickle, sys; from samem.design.blueprint import Blueprint;"
        "state, data = pickle.load(sys.stdin.buffer);"
        "design = Blueprint.from_state(state).transform(data, response=True).design;"
        "pickle.dump(design.linear, sys.stdout.buffer)"
    )
    output = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps((states[0], frame)),
        capture_output=True,
        check=True,
        cwd=Path(samem.__file__).parents[1],
    )
    np.testing.assert_array_equal(pickle.loads(output.stdout), built[1].design.linear)


def test_own_functions_are_needed_only_where_they_are_used(frame):
    env = {"half": lambda x: x / 2, "arcsinh": np.arcsinh}
    blueprint, dataset = build("half(y) ~ arcsinh(x) + (1|id)", frame, env=env)
    state = blueprint.to_state()
    loaded = Blueprint.from_state(state)
    assert (loaded.transform(frame, response=False).design.linear == dataset.design.linear).all()
    with pytest.raises(FormulaError, match=r'samem.load\(path, eval_env={"half": half}\)'):
        loaded.transform(frame, response=True)
    for working in (Blueprint.from_state(state, env), copy.deepcopy(blueprint)):
        assert (working.transform(frame, response=True).design.endog == frame.y / 2).all()


def test_only_the_columns_asked_for_are_needed(frame):
    data = frame.assign(w=2.0, visit=frame.time)
    options = {"time": "visit", "weights": "w", "membership": "age"}
    blueprint, _ = build("y ~ s(time) + (1 + x|id)", data, **options)
    design = blueprint.transform(
        frame[["time"]], response=False, subjects=False, membership=False
    ).design
    assert (design.n_subjects, design.time, design.membership) == (len(frame), None, (None,))
    assert np.isnan(design.endog).all()
    assert design.random.shape == (len(frame), 2) and not design.random.any()
    assert blueprint.transform(frame, response=True, time=False).design.weights is None
    with pytest.raises(DataError, match="no column 'visit'"):
        blueprint.transform(frame, response=True)


@pytest.mark.parametrize("lost", [1, 3])
def test_incomplete_rows_are_listed(frame, built, lost):
    new = frame[:3].assign(sex=[None] * lost + ["f"] * (3 - lost))
    dataset = built[0].transform(new, response=False)
    assert dataset.dropped.index.tolist() == list(range(lost))
    assert dataset.design.linear.shape == (3 - lost, len(built[0].linear_names))


def test_new_values(frame, built):
    with pytest.raises(DataError, match="sex has the unknown level 'M'.*Did you mean 'm'"):
        built[0].transform(frame.assign(sex="M"), response=False)
    with pytest.raises(DataError, match="'x' must be numeric"):
        built[0].transform(frame.assign(x="high"), response=False)
    with pytest.warns(ExtrapolationWarning, match="in 2 rows") as caught:
        built[0].transform(frame[:2].assign(time=[11, 12], stage=2.0), response=False)
    assert len(caught) == 1


def test_code_that_depends_on_other_rows_is_flagged(frame):
    blueprint, _ = build("y ~ I(x - x.mean()) + (1|id)", frame)
    with pytest.warns(DataWarning, match="depends on the other rows"):
        blueprint.transform(frame[:5], response=False)


def test_membership_rows(frame):
    formula = "y ~ s(time) + s(x, subgroups=1) + (1|id)"
    blueprint, _ = build(formula, frame, membership="sex + age")
    assert blueprint.membership_names == (("Intercept", "sex[T.m]", "age"), None)
    new = pd.DataFrame({"sex": ["m", "f", "m"], "age": [50, None, 50]}, index=[7, 7, 2])
    ids, (matrix, none) = blueprint.membership_rows(new)
    assert (ids.tolist(), none) == ([7, 7, 2], None)
    np.testing.assert_array_equal(matrix, [[1, 1, 50], [np.nan] * 3, [1, 1, 50]])
    ids, (matrix, _) = blueprint.membership_rows(new.assign(id=["b", "a", "b"]))
    assert ids.tolist() == ["a", "b"]
    np.testing.assert_array_equal(matrix, [[np.nan] * 3, [1, 1, 50]])


@pytest.mark.parametrize(
    "convert",
    [
        lambda ids: ids.astype(str),
        lambda ids: ids.astype("string"),
        lambda ids: ids.astype("Int64"),
        lambda ids: ids / 2,
        lambda ids: ids.map(lambda i: i if i % 2 else f"p{i}"),
        lambda ids: ids.map(lambda i: ("site", i)),
        lambda ids: ids.astype(str).astype("category"),
        lambda ids: pd.to_datetime(ids, unit="D").dt.tz_localize("Asia/Tokyo"),
        lambda ids: pd.to_datetime(ids, unit="D").dt.date,
        lambda ids: pd.to_datetime(ids, unit="D").dt.to_period("D"),
    ],
)
@pytest.mark.parametrize("multiindex", [False, True])
def test_dataset_state(frame, convert, multiindex):
    data = frame.assign(id=convert(frame.id), y=frame.y.mask(frame.id == 104))
    data = data.set_index(["id", "stage"] if multiindex else "id")
    _, dataset = build("y ~ sex + s(time) + (1|id)", data, membership="age")
    state = dataset.to_state()
    assert_plain(state)
    loaded = Dataset.from_state(state)
    for name in ("ids", "index", "dropped_subjects"):
        pd.testing.assert_index_equal(getattr(loaded, name), getattr(dataset, name))
    for name in ("frame", "dropped"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(dataset, name))
    np.testing.assert_equal(vars(loaded.design), vars(dataset.design))
    assert loaded.source is None
    assert list(loaded.frame) == ["id", "y", "sex", "time", "age"]


def test_variables_on_the_fitted_rows(frame):
    frame["a b"] = frame.age.mask(frame.index == 4)
    blueprint, dataset = build("y ~ s(time) + (1|id)", frame[::-1], time="time")
    codes = ["a b", 'log(Q("a b") * y)', "C(stage)", "flag"]
    subjects, values = evaluate_variables(codes, blueprint, dataset, None, None)
    assert (dataset.ids[subjects] == frame.id).all()
    np.testing.assert_array_equal(values["a b"], frame["a b"])
    np.testing.assert_allclose(values[codes[1]], np.log(frame["a b"] * frame.y))
    assert values["C(stage)"].cat.categories.tolist() == [1, 2, 3]
    assert values["flag"].tolist() == frame.flag.tolist()
    loaded = Dataset.from_state(dataset.to_state())
    assert (evaluate_variables(["y"], blueprint, loaded, None, None)[1]["y"] == frame.y).all()
    with pytest.raises(DataError, match="'age'.*data="):
        evaluate_variables(["age"], blueprint, loaded, None, None)


def test_variables_on_another_frame(built):
    data = pd.DataFrame(
        {"id": [103.0, 999, 101], "site": ["a", "b", None], "dose": ["1", ".", "2"]}
    )
    subjects, values = evaluate_variables(["site"], *built, data, None)
    assert subjects.tolist() == [2, -1, 0]
    assert values["site"].cat.codes.tolist() == [0, 1, -1]
    with pytest.raises(DataError, match="na_values"):
        evaluate_variables(["dose"], *built, data, None)
    with pytest.raises(DataError, match="No id in column 'id'"):
        evaluate_variables(["site"], *built, data.assign(id=0), None)
