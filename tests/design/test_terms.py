"""Interactions, surfaces, shared partitions and varying coefficients."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samem
from samem.exceptions import DataWarning
from tests.reference.stored import FOLDER, stored
from tests.trial import trial

EXPECTED = stored("variation")


@pytest.mark.parametrize(
    ("name", "terms"),
    [("by", "s(time, df=4) + s(time, by=drug, df=4)"), ("surface", "s(time, log(SGOT), df=4)")],
)
def test_one_subgroup_agrees_with_mgcv(name, terms):
    pbc = samem.datasets.load_pbc()
    res = samem.from_formula(f"log(bili) ~ {terms}", pbc, groups="id").fit(n_subgroups=1)
    assert res.llf == pytest.approx(EXPECTED[name]["llf"], abs=0.01)
    assert_allclose(res.fittedvalues.iloc[::40], EXPECTED[name]["fitted"], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "term"),
    [("one_partition", "s(z, df=4, partition='p')"), ("varying", "varying(z, partition='p')")],
)
def test_one_partition_is_flexmixs_model(name, term):
    data = pd.read_csv(FOLDER / "concomitant.csv").assign(z=lambda frame: frame["x"] * 37 % 1)
    formula = f"y ~ s(x, df=4, partition='p') + {term}"
    res = samem.from_formula(formula, data, groups="id").fit(n_subgroups=2)
    assert -0.001 < res.llf - EXPECTED[name]["llf"] < 0.05
    assert res.memberships.columns.tolist() == ["p"]


@pytest.fixture(scope="module")
def responders():
    data = trial(n=120)
    data["drug"] = (data["arm"] == "drug").astype(int)
    data["y"] += data["drug"] * (data["id"] % 3 == 0) * data["time"]
    formula = "y ~ s(time, df=4) + s(time, by=drug, df=4) + (1|id)"
    return data, samem.from_formula(formula, data).fit(max_subgroups=3)


def test_only_the_treated_are_classified_on_their_response(responders):
    data, res = responders
    term, treated = "s(time):drug", data.groupby("id")["drug"].first() == 1
    assert res.evidence["n_distinct"].to_dict() == {"s(time)": 1, term: 2}
    labels = res.memberships[term]
    assert labels.isna().equals(~treated.rename(term))
    assert ((labels[treated] == 2) == (labels[treated].index % 3 == 0)).all()
    assert res.classification.query("term == @term")["size"].tolist() == [40, 20]
    assert_allclose(res.posterior(term)[~treated], [[2 / 3, 1 / 3]] * 60, atol=0.01)


@pytest.mark.parametrize(
    "terms",
    ["s(time, df=4) + s(time, by=arm, df=4)", "s(time, z, df=3, penalty='auto')", "varying(time)"],
)
@pytest.mark.slow
def test_each_kind_of_term_is_predicted_saved_and_reported(terms, tmp_path):
    data = trial(faster=1.5)
    data["z"] = np.random.default_rng(1).random(len(data))
    res = samem.from_formula(f"y ~ {terms} + (1|id)", data).fit(max_subgroups=3)
    assert res.recommended.n_subgroups.iloc[0] == 2
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(data, history=data), res.fittedvalues)
    assert (res.curves()["se"] > 0).all()
    res.report(tmp_path / "report.html")
    assert "2 distinct subgroups" in (tmp_path / "report.html").read_text()


def test_varying_baseline_covariates_get_a_warning():
    with pytest.warns(DataWarning, match="hardly identified"):
        samem.from_formula("y ~ time + varying(arm) + (1|id)", trial())
