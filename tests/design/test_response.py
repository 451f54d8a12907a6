"""Detection limits, grades and scores, as laboratories and surveys keep them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import samem
from samem.exceptions import DataError, DataWarning, FormulaError
from tests import joint
from tests.design.test_status import follow_advice

RIGHT = " ~ s(time, df=2) + (1|id)"
DATA = joint.dropout(50, 1).assign(latent=lambda frame: np.exp(frame["y"]))
DATA["y"] = DATA["latent"].clip(lower=0.6)
UNDER = DATA["latent"] < 0.6


def build(y, left="y", **options):
    return samem.from_formula(left + RIGHT, DATA.assign(y=y), **options)


@pytest.mark.parametrize("limit", [0.6, 0.7, 1.001])
def test_a_limit_in_single_precision_censors_the_same_rows(limit):
    y = DATA["latent"].clip(lower=limit).astype("float32")
    is_under = DATA["latent"] < limit
    assert_array_equal(build(y, limits=(limit, None)).endog == limit, is_under)
    assert_array_equal(build(-y, limits=(None, -limit)).endog == -limit, is_under)
    logs = build(y, "log(y)", limits=(np.log(limit), None)).endog
    assert_array_equal(logs == np.log(limit), is_under)


def test_a_limit_that_misses_the_heap_is_questioned():
    with pytest.warns(DataWarning, match=f"{UNDER.sum()} rows at a floor of -0.51082562"):
        build(DATA["y"], "log(y)", limits=(-0.52, None))
    endog = build(DATA["y"], "log(y)", limits=(-0.51082562, None)).endog
    assert_array_equal(endog == -0.51082562, UNDER)
    build(DATA["latent"], limits=(0, None))


def test_subjects_own_limits_that_were_rounded_are_questioned():
    limit = 0.6 + DATA["id"] / 137
    y = DATA["latent"].clip(lower=limit)
    with pytest.warns(DataWarning, match="rows just inside its lower limits"):
        build(y, limits=(np.floor(100 * limit) / 100, None))
    build(y, limits=(limit, None))


@pytest.mark.parametrize("share", [0, 0.5, 0.5**0.5])
def test_a_stand_in_under_each_laboratorys_limit_is_censored(share):
    limit = 0.6 + 0.2 * (DATA["id"] % 2)
    y = DATA["latent"].mask(DATA["latent"] < limit, share * limit)
    with pytest.warns(DataWarning, match="taken as censored at the limit"):
        model = build(y, limits=(limit, None))
    assert_array_equal(model.endog, np.maximum(DATA["latent"], limit))


def test_text_under_the_limit_is_not_to_be_dropped():
    y = DATA["y"].astype(object).mask(UNDER, "< 0.6")
    with pytest.raises(DataError, match="beyond a detection limit") as error:
        build(y, limits=(0.6, None))
    assert_allclose(follow_advice(error, DATA.assign(y=y))["y"].astype(float), DATA["y"])
    with pytest.raises(DataError, match="Write the limit in their place"):
        build(y.mask(UNDER, "BLQ"))


@pytest.mark.parametrize("left", ["y", "C(y)"])
def test_grades_in_an_ordered_category_keep_their_values(left):
    grade = np.array([1, 2, 5])[np.digitize(DATA["latent"], [1, 2])]
    data = DATA.assign(y=pd.Categorical(grade, ordered=True))
    numbers = build(grade, family="ordinal").fit(n_subgroups=1)
    res = pickle.loads(pickle.dumps(build(data["y"], left, family="ordinal").fit(n_subgroups=1)))
    assert_allclose(res.predict(data, history=data), numbers.predict())
    assert_allclose(*(fit.trajectories(at=[1, 4])["fit"] for fit in (res, numbers)))
    assert res.thresholds.index.tolist() == ["1|2", "2|5"]


def test_grades_that_are_not_what_they_seem_are_questioned():
    grade = np.digitize(DATA["latent"], [1, 2, 4])
    with pytest.warns(DataWarning, match="positions, from 0"):
        build(pd.Categorical(grade, [3, 2, 1, 0], ordered=True), family="ordinal")
    labels = ["none", "mild", "bad", "Don't know"]
    with pytest.warns(DataWarning, match="Don't know.*If it means missing"):
        build(pd.Categorical.from_codes(grade, labels, ordered=True), family="ordinal")


def test_a_score_near_its_maximum_is_not_called_a_count():
    with pytest.warns(DataWarning, match=r"is a score|like a score.*limits=\(None, 30\)"):
        build((30 - np.floor(DATA["latent"])).clip(0))


def test_two_responses_are_pointed_to_a_list():
    with pytest.raises(FormulaError, match="a list with a formula for each"):
        build(DATA["y"], "y + latent")


@pytest.mark.parametrize("right", ["s(time, df=2) + (id|time)", "time + (1 + id|time)"])
def test_a_reversed_bar_is_questioned(right):
    with pytest.warns(DataWarning, match=r"reversed.*\(1 \+ time\|id\)"):
        samem.from_formula(f"latent ~ {right}", DATA.assign(time=DATA["time"].round()))


def test_only_rows_that_no_response_uses_are_reported_as_unused():
    data = DATA.assign(other=np.sin(DATA.index) + DATA["id"] % 4)
    res = samem.from_formula(["latent" + RIGHT, "other" + RIGHT], data).fit(n_subgroups=1)
    new = data.head(5).assign(other=np.nan)
    with pytest.warns(DataWarning, match="in other. They were used for their other responses"):
        res.classify(new)
    with pytest.warns(DataWarning, match="^1 of the rows"):
        res.classify(new.assign(latent=new["latent"].mask(new.index == 0)))
