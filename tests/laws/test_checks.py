"""Every fit can be simulated and checked, and its draws follow the law that it simulates."""

from dataclasses import replace

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

from samem.families.base import Event
from samem.families.cohort import Cohort
from samem.families.likelihood import likelihood_of
from samem.inference import checking
from samem.persistence.format import from_state, to_state
from samem.results.checks import _covariates, check_table, checks
from tests.catalogue import fitted
from tests.laws.cases import entries

QUICK = ["everyday", "t-shape_only-slopes", "responses-shared-event", "limits-columns-weights"]
LEVEL = 1e-4  # the catalogue makes about a hundred of these tests


@entries(quick=QUICK)
def test_simulations_and_checks_are_laid_out_and_saved(name):
    res = fitted(name)
    means, drawn, table = res.fittedvalues, res.simulate(2), res.check()
    assert drawn.shape == (res.nobs, 2) and np.isfinite(drawn).all(axis=None)
    for response in getattr(means, "columns", [None]):
        rows, own = (means, drawn) if response is None else (means[response], drawn.loc[response])
        assert own.index.equals(rows.dropna().index)
    assert table.columns[:6].tolist() == ["statistic", "at", "observed", "lower", "upper", "ok"]
    assert table["ok"].equals(table["observed"].between(table["lower"], table["upper"]))
    assert table["ok"].mean() > 0.5
    assert from_state(to_state(res._fitted)).found.checks.time == checks(res._fitted).time
    assert_frame_equal(check_table(from_state(to_state(res._fitted))), table)


@entries(quick=QUICK)
def test_simulated_data_rank_evenly_among_their_draws(name, monkeypatch):
    monkeypatch.setattr(checking, "REPLICATES", 50)
    model, rng = fitted(name)._fitted, np.random.default_rng(0)
    # No event is simulated, so the observed ones must not tell of the new subjects.
    estimate = replace(model.estimate, columns=replace(model.estimate.columns, hazard=Event()))
    cohort = model.cohort.with_columns(estimate.columns)
    cohort = cohort.take(np.repeat(np.arange(cohort.n_subjects), 6))
    given = estimate.fit.structure.soft, estimate.fit.parameters
    design = replace(cohort.design, endog=likelihood_of(cohort, *given).simulate(given[1], rng))
    cohort = Cohort(design, estimate.columns, cohort.known)
    time = _covariates(model.blueprint, checks(model).time)
    values = checking.replicates(cohort, estimate, time, rng).values
    below, tied = (values < values[0]).mean(axis=0), (values == values[0]).mean(axis=0)
    assert stats.kstest(rng.uniform(below, below + tied), "uniform").pvalue > LEVEL
    residuals = likelihood_of(cohort, *given).quantile_residuals(given[1], rng)
    if residuals is not None:
        assert stats.kstest(residuals, "norm").pvalue > LEVEL
        assert np.corrcoef(residuals[1:], residuals[:-1])[0, 1] == pytest.approx(0, abs=0.07)
