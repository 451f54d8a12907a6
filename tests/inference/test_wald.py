"""The Wald table against statsmodels' least squares."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from samem.inference.wald import wald_table


@pytest.mark.parametrize("use_t", [False, True])
def test_the_table_is_statsmodels(use_t):
    y, *x = np.random.default_rng(0).normal(size=(3, 9))
    fit = sm.OLS(y, np.column_stack(x)).fit(use_t=use_t)
    table = wald_table(fit.params, fit.bse, 7 if use_t else np.inf, alpha=0.1)
    expected = np.column_stack([fit.tvalues, fit.pvalues, fit.conf_int(0.1)])
    assert_allclose(table[["statistic", "pvalue", "lower", "upper"]], expected)
