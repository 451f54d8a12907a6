from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from samem.estimation.em import Effort, maximise
from samem.families.gaussian.simulation import simulate_response
from tests.benchmarks.beam import beam_and_exact
from tests.dense import Dense, fitted, small_cohort

pytestmark = pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")

STRUCTURES = [
    ("(1|id)", "independence", None),
    ("(1 + time|id)", "independence", None),
    ("(1 + time||id)", "exchangeable", 0.2),
    ("(1|id)", "exchangeable", -0.1),
    ("(1|id)", "ar1", None),
    ("(0 + time|id)", "ar1", -0.4),
    ("(1|id)", "car1", None),
    ("(1|id)", "car1", 0.5),
]


def fit_structure(data, random, cov_struct, dep_params, **fit):
    options = {"time": "time", "cov_struct": cov_struct, "dep_params": dep_params}
    return fitted(f"y ~ u + s(x1) + s(x2) + {random}", data, options=options, n_starts=1, **fit)


@pytest.mark.parametrize(("random", "cov_struct", "dep_params"), STRUCTURES)
def test_llf_posteriors_and_effects_equal_a_dense_evaluation(random, cov_struct, dep_params):
    data, _ = small_cohort()
    res = fit_structure(data, random, cov_struct, dep_params, n_subgroups={"x1": 2, "x2": 3})
    dense = Dense(res, cov_struct)
    assert res.llf == pytest.approx(dense.loglike(data), abs=1e-4)

    for subject, rows in list(data.groupby("id"))[:5]:
        joint = special.softmax(dense.log_joint(rows))
        assert_allclose(res.posterior("x2").loc[subject], joint.reshape(2, 3).sum(0), atol=1e-3)
        residual = rows["y"] - joint @ dense.means(rows)
        effects = (
            res.cov_re @ dense.effects(rows).T @ np.linalg.solve(dense.covariance(rows), residual)
        )
        assert_allclose(res.random_effects.loc[subject], effects, atol=1e-3)


@settings(max_examples=20)
@given(st.integers(0, 1000), st.sampled_from(STRUCTURES), st.booleans())
def test_em_never_lowers_the_likelihood(seed, structure, heavy):
    outcome = fit_structure(small_cohort(seed)[0], *structure, n_subgroups=1)._fitted
    fit, rng = outcome.estimate.fit, np.random.default_rng(seed)
    start = fit.parameters.with_subgroups(0, rng.normal(size=(3, 6)), rng.random(3) + 0.1)
    start = start.with_variance(tail=8.0 if heavy else np.inf)
    model = replace(fit.structure.with_size(0, 3), heavy_tails=heavy)
    objective = maximise(outcome.cohort, model, start, Effort(tolerance=1e-4))
    assert objective.trace[-1] > objective.trace[0] + 1
    assert np.diff(objective.trace).min() > -1e-7


@pytest.mark.parametrize(("noise", "most_lost"), [(0.3, 1e-4), (3.0, 5e-3)])
def test_the_beam_search_nearly_equals_full_enumeration(noise, most_lost):
    beam, exact = beam_and_exact(*small_cohort(n=120, noise=noise, terms=9, visits=(10, 20)))
    lost = exact.joined("loglike") - beam.joined("loglike")
    assert lost.min() > -1e-9
    assert lost.mean() < most_lost
    assert np.abs(exact.marginals - beam.marginals).mean() < most_lost


@pytest.mark.parametrize("cov_struct", ["exchangeable", "ar1", "car1"])
def test_simulated_responses_have_the_models_covariance(cov_struct):
    data, _ = small_cohort(visits=(4, 4))
    res = fit_structure(data, "(1|id)", cov_struct, 0.6, n_subgroups=1)
    outcome, rng = res._fitted, np.random.default_rng(0)
    fit = outcome.estimate.fit
    draws = np.array(
        [
            simulate_response(outcome.cohort, fit.structure, fit.parameters, rng)[:4]
            for _ in range(3000)
        ]
    )
    dense, rows = Dense(res, cov_struct), data.iloc[:4]
    spread = np.sqrt(dense.covariance(rows)[0, 0])
    assert_allclose(draws.mean(axis=0), dense.means(rows)[0], atol=4 * spread / np.sqrt(3000))
    assert_allclose(np.cov(draws.T), dense.covariance(rows), atol=4 * spread**2 * np.sqrt(2 / 3000))
