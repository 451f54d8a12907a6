import numpy as np
import patsy
import pytest

from samem.datasets import load_pbc, load_pbc_published
from samem.exceptions import OptionError


def test_the_whole_trial():
    pbc = load_pbc()
    assert (pbc["id"].nunique(), len(pbc)) == (312, 1945)
    assert list(pbc["gender"].cat.categories) == ["male", "female"]
    assert list(pbc["drug"].cat.categories) == ["placebo", "D-penicillamine"]
    patients = pbc.drop_duplicates("id")
    assert patients["gender"].value_counts().to_dict() == {"female": 276, "male": 36}
    assert patients["drug"].value_counts().to_dict() == {"D-penicillamine": 158, "placebo": 154}
    assert pbc["time"].iloc[1] == pytest.approx(192 / 365.25)
    assert (pbc["time"] <= pbc["followup"]).all()


def test_the_papers_cohort():
    cohort = load_pbc(cohort="paper")
    assert (cohort["id"].nunique(), len(cohort)) == (62, 687)
    assert set(cohort["id"]) == set(load_pbc_published().memberships.index)
    assert cohort.loc[cohort["older"] == 0, "age"].max() == pytest.approx(48.47, abs=0.005)


def test_an_unknown_cohort_is_refused():
    with pytest.raises(OptionError, match="'all' or 'paper'"):
        load_pbc("papers")


def test_the_published_memberships_give_the_published_means():
    cohort, published = load_pbc("paper"), load_pbc_published()
    subgroup = cohort["id"].map(published.memberships["s(time)"])
    for variable, row in published.comparison.iterrows():
        means = cohort.eval(variable).groupby(subgroup).mean()
        places = 2 if variable == "alkaline" else 4
        assert means.round(places).tolist() == row[["mean_1", "mean_2", "mean_3"]].tolist()
    assert published.comparison.loc["log(bili)", "p_12"] == 2e-16
    assert published.comparison_as_printed.loc["log(bili)", "p_12"] == "<2e-16"


def test_the_published_curves_are_cubic_b_splines_over_the_cohorts_range():
    published, last = load_pbc_published(), load_pbc("paper")["time"].max()
    fast = published.curves().query("subgroup == 2")
    assert (len(fast), fast["x"].min(), fast["x"].max()) == (100, 0, last)
    basis = patsy.bs(fast["x"], knots=[last / 3, 2 * last / 3], include_intercept=True)
    np.testing.assert_allclose(fast["fit"], basis @ [0.141, 0.365, 1.402, 1.152, 1.861, 1.324])
    assert published.curves(0)["fit"].tolist() == [-0.692, 0.141, -0.097]
    assert published.curves([-1, 15, np.nan])["fit"].isna().all()
    assert published.curves(term="log(SGOT)")["fit"].iloc[-1] == pytest.approx(0.082)
    with pytest.raises(OptionError, match="no curve on 'age'. Use one of .'time'"):
        published.curves(term="age")
    with pytest.raises(OptionError, match="values of time, which are numbers"):
        published.curves("time")
