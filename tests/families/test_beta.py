"""Proportions. Their likelihood is also held to a brute-force integral in test_glmm.py."""

import pandas as pd
import pytest

import samem
from samem.exceptions import DataError
from samem.families.glmm.beta import Beta
from tests.reference.stored import FOLDER, stored

EXPECTED = stored("beta")
DATA = pd.read_csv(FOLDER / "discrete.csv").assign(share=EXPECTED["share"])


@pytest.mark.parametrize("random", ["(1|id)", "(1 + x + w|id)"])
def test_one_subgroup_agrees_with_glmmtmb(random, monkeypatch):
    # glmmTMB has only Laplace's approximation, which for one random effect is 1.5 too low here.
    monkeypatch.setattr(Beta, "n_nodes", lambda *_: 1)
    model = samem.from_formula(f"share ~ u + s(x, df=4) + {random}", DATA, family="beta")
    res, expected = model.fit(n_subgroups=1), EXPECTED[random]
    assert res.llf == pytest.approx(expected["llf"], abs=0.01)
    assert res.params["u"] == pytest.approx(expected["u"], abs=0.001)
    assert res.bse["u"] == pytest.approx(expected["se"], rel=0.03)
    assert res.dispersion == pytest.approx(expected["dispersion"], rel=0.001)


@pytest.mark.parametrize("value", [0.0, 1.0, 44.0])
def test_a_value_at_or_beyond_an_end_is_refused_with_its_row_and_a_remedy(value):
    data = DATA.assign(share=DATA["share"].mask(DATA.index == 17, value))
    with pytest.raises(DataError, match=r"above 0 and below 1.*17.*limits=\(0, 1\)"):
        samem.from_formula("share ~ s(x) + (1|id)", data, family="beta")
