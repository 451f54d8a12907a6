"""What results without their data still say about one subject."""

import copy

import numpy as np
import pandas as pd
import pytest

import samem
from samem.exceptions import DataWarning


@pytest.fixture(scope="module")
def data():
    """Subjects lie along the diagonal of (a, b), except the first, at (0.1, 0.9)."""
    rng, who = np.random.default_rng(0), np.repeat(np.arange(100), 4)
    a = np.linspace(0, 1, 100)
    b = a + rng.normal(0, 0.04, 100)
    a[0], b[0] = 0.1, 0.9
    frame = pd.DataFrame({"id": who, "a": a[who], "b": b[who], "t": rng.uniform(size=400)})
    return frame.assign(y=rng.normal(size=100)[who] + rng.normal(size=400))


def test_a_subject_who_lies_alone_is_taken_off_a_surfaces_map(data):
    res = samem.from_formula("y ~ s(a, b, df=3) + (1|id)", data).fit(n_subgroups=1)
    bare = copy.deepcopy(res)
    bare.remove_data()
    full = res.curves()
    is_remote = full["z"] - full["x"] > 0.5
    assert is_remote.sum() == 13
    for table in (bare.curves(), bare.recommended.curves()):
        assert (table["z"] - table["x"]).max() < 0.5
    pd.testing.assert_frame_equal(bare.curves(), full[~is_remote].reset_index(drop=True))


@pytest.mark.parametrize("rare", ["a first level", "the last level"])
def test_a_level_that_one_subject_has_is_warned_of(data, rare):
    site = np.where(data["id"] == 5, rare, np.where(data["id"] % 2, "m", "n"))
    res = samem.from_formula("y ~ site + t + (1|id)", data.assign(site=site)).fit()
    with pytest.warns(DataWarning, match="describe a single subject: 'a level of site'\\."):
        res.remove_data()


def test_a_subgroup_of_one_is_warned_of(data):
    given = pd.DataFrame({"t": ["odd", *["usual"] * 99]})
    res = samem.from_formula("y ~ s(t, df=4) + (1|id)", data).fit(memberships=given)
    with pytest.warns(DataWarning, match=r"describe a single subject: 's\(t\)\[odd\]'\."):
        res.remove_data()
