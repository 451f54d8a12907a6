from pathlib import Path

import pandas as pd
import pytest

from samem.datasets import load_pbc
from samem.exceptions import OptionError

REFERENCE = Path(__file__).parents[1] / "reference"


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
    assert set(cohort["id"]) == set(pd.read_csv(REFERENCE / "published_pbc_subgroups.csv")["id"])
    assert cohort.loc[cohort["older"] == 0, "age"].max() == pytest.approx(48.47, abs=0.005)


def test_an_unknown_cohort_is_refused():
    with pytest.raises(OptionError, match="'all' or 'paper'"):
        load_pbc("papers")
