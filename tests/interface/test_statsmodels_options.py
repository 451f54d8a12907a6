"""statsmodels' objects are taken for what they are, or refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import samem
from samem.exceptions import OptionError


@pytest.fixture(scope="module")
def data():
    rng, who = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    y = rng.normal(size=40)[who] + rng.normal(size=200) > 0
    return pd.DataFrame({"id": who, "x": rng.normal(size=200), "y": y})


@pytest.mark.parametrize("dbn", [stats.logistic, stats.norm(scale=2)])
def test_a_probit_of_another_distribution_is_refused(data, dbn):
    family = sm.families.Binomial(sm.families.links.Probit(dbn=dbn))
    with pytest.raises(OptionError, match="this one has another dbn"):
        samem.from_formula("y ~ x + (1|id)", data, family=family)


def test_a_binary_exchangeable_fit_points_to_the_variance_that_it_has(data):
    options = {"groups": "id", "family": "binomial", "cov_struct": sm.cov_struct.Exchangeable()}
    res = samem.from_formula("y ~ x", data, **options).fit()
    assert res.dep_params is None
    assert "fitted as one: its variance is in cov_re." in " ".join(str(res.summary()).split())
