"""What statsmodels, patsy, pandas and Arrow promise their users."""

import io
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import statsmodels.api as sm
from numpy import sinh
from numpy.testing import assert_allclose

import samem
from samem.exceptions import DataWarning, OptionError, SAMEMError
from tests.trial import FORMULA, fit, trial


@pytest.fixture(scope="module")
def res():
    return fit(FORMULA, trial())


@pytest.mark.parametrize("term", ["I(stage.cat.codes)", "I(stage > 'B')"])
def test_a_category_means_the_same_in_part_of_the_frame(term):
    data = trial()
    res, part = fit(f"y ~ {term} + s(time) + (1|id)", data), data["stage"] == "D"
    assert_allclose(res.predict(data[part]), res.fittedvalues[part])


def test_an_arrow_dictionary_keeps_its_order():
    arrow, data = pytest.importorskip("pyarrow"), trial()
    arm = arrow.array(pd.Categorical(data["arm"], ["placebo", "drug"], ordered=True))
    assert "arm[T.drug]" in fit(FORMULA, data.assign(arm=pd.arrays.ArrowExtensionArray(arm))).params


def test_a_reference_level_without_rows_is_named():
    with pytest.warns(DataWarning, match="no rows at 'A'.*'B' is now the first"):
        fit("y ~ C(stage, levels=['A', 'B', 'C', 'D']) + s(time) + (1|id)", trial())


def test_a_list_of_ids_goes_with_the_data():
    data, file = trial().assign(id=lambda rows: "pt" + rows["id"].map(str)), io.BytesIO()
    env = {"marked": ["pt17", "pt23"]}
    fit("y ~ I(id.isin(marked)) + s(time) + (1|id)", data, eval_env=env).save(file, True)
    assert b"pt17" not in file.getvalue()


def test_threads_leave_the_warning_filters_alone():
    data = trial()
    fit(FORMULA, data)
    before = list(warnings.filters)
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda _: fit(FORMULA, data).llf, range(12)))
    assert warnings.filters == before
    assert len(set(found)) == 1


def test_a_distance_other_than_time_is_refused():
    errors = sm.cov_struct.Autoregressive(dist_func=lambda a, b: abs(a - b).sum() ** 2, grid=False)
    with pytest.raises(OptionError, match="dist_func"):
        fit(FORMULA, trial(), time="time", cov_struct=errors)


def test_combined_terms_include_the_smooth():
    table = fit("y ~ arm * time + s(time, df=5) + (1|id)", trial()).wald_test_terms(
        combine_terms=["time"]
    )
    assert table.table.loc["time", "df_constraint"] == 1 + 4


def test_repeated_labels_in_subset_are_reported():
    data = trial()
    with pytest.warns(DataWarning, match="subset"):
        fit(FORMULA, data, subset=[*data.index, 0, 1])


def test_importable_functions_travel_and_others_can_be_supplied():
    data, env = trial(), {"sinh": sinh, "half": lambda x: x / 2}
    res = fit("y ~ sinh(age / 50) + s(time) + (1|id)", data, eval_env=env)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), res.fittedvalues)
    res = fit("y ~ half(age) + s(time) + (1|id)", data, eval_env=env)
    again = samem.load(io.BytesIO(pickle.dumps(res)), eval_env=env)
    assert_allclose(again.predict(data), res.fittedvalues)


def test_statsmodels_opens_a_saved_file(res, tmp_path):
    res.save(tmp_path / "fit")
    assert_allclose(sm.load(str(tmp_path / "fit")).bse, res.bse)


def test_a_huge_patsy_basis_is_refused():
    with pytest.raises(SAMEMError, match="limit"):
        fit("y ~ cr(level, df=5000) + s(time) + (1|id)", trial())


def test_a_stream_that_only_writes_gets_no_bar(monkeypatch):
    lines = []
    monkeypatch.setattr(sys, "stderr", type("Log", (), {"write": staticmethod(lines.append)})())
    assert fit(FORMULA, trial()).converged
    assert not lines


def test_summary2_holds_the_coefficients(res):
    assert_allclose(res.summary2().tables[1]["Coef."], res.fe_params)
