"""A factor's curves where the formula has no main curve."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import samem
from samem.exceptions import DataWarning
from tests.reference.stored import stored
from tests.trial import trial


@pytest.mark.parametrize("terms", ["drug + s(time, df=4, by=drug)", "s(time, df=4):C(drug, Sum)"])
def test_each_level_gets_the_curve_that_mgcv_gives_it(terms):
    pbc, expected = samem.datasets.load_pbc(), stored("variation")["by"]
    res = samem.from_formula(f"log(bili) ~ {terms}", pbc, groups="id").fit(n_subgroups=1)
    assert res.llf == pytest.approx(expected["llf"], abs=0.01)
    assert_allclose(res.fittedvalues.iloc[::40], expected["fitted"], atol=1e-4)
    assert res.curves()["level"].nunique() == 2


def test_subgroups_have_a_curve_in_every_arm():
    data = trial(faster=1.5)
    alone, both = (
        samem.from_formula(f"y ~ {terms} + (1|id)", data).fit(n_subgroups=2)
        for terms in (
            "arm + s(time, df=3, by=arm)",
            "s(time, df=3, partition='p') + s(time, df=3, by=arm, partition='p')",
        )
    )
    assert alone.llf == pytest.approx(both.llf, abs=0.01)
    assert alone.df_model == both.df_model
    assert alone.memberships.notna().all().item()
    found, expected = (
        pickle.loads(pickle.dumps(alone)).get_prediction(data),
        both.get_prediction(data),
    )
    assert_allclose(found.predicted_mean, expected.predicted_mean, atol=0.01)
    assert_allclose(found.se_mean, expected.se_mean, rtol=0.02)


def test_an_arm_coded_as_zero_is_said_to_be_flat():
    data = trial().assign(treated=lambda frame: np.where(frame["arm"] == "drug", 1, 0))
    with pytest.warns(DataWarning, match=r"no curve where treated is 0.*by=C\(treated\)"):
        samem.from_formula("y ~ treated + s(time, by=treated) + (1|id)", data)


def test_selection_keeps_the_curve_that_a_difference_departs_from():
    data, rng = trial(), np.random.default_rng(0)
    data["y"] = (data["arm"] == "drug") * data["time"] + rng.normal(0, 0.3, len(data))
    data["arm"] = data["arm"].astype(str).replace({"drug": "treated"})
    formula = "y ~ s(time, df=3) + s(time, df=3, by=arm)"
    res = samem.from_formula(formula, data, groups="id").fit(select=True)
    assert res.selection["form"].tolist() == ["smooth", "smooth"]
