"""The steps that every iteration shares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from samem.support.steps import capped, damped_step, squarem, to_posterior


def parabola(x):
    return -float((x - 1) @ (x - 1)), x


def test_a_step_is_halved_until_it_gains():
    origin, step = np.zeros(1), np.array([12.0])
    assert damped_step(parabola, origin, step, -1.0, tries=4)[1] == 1.5
    assert damped_step(parabola, origin, step, -1.0, tries=3) is None
    assert damped_step(parabola, origin, step, -1.0, tries=2, shrink=12)[1] == 1
    # At 3 the objective falls short by 3, which is within its noise.
    assert damped_step(parabola, origin, step, -1.0, tries=4, noise=3.5) is None


def test_a_capped_step_keeps_its_direction():
    assert_allclose(capped(np.array([1.0, -8.0]), 2), [0.25, -2])
    assert_allclose(capped(np.array([1.0, -0.5]), 2), [1, -0.5])


@pytest.mark.parametrize("seed", range(5))
def test_squarem_reaches_the_limit_of_a_geometric_sequence_in_each_column(seed):
    rng = np.random.default_rng(seed)
    (limit, away), rates = rng.normal(size=(2, 4, 3)), rng.uniform(0.1, 0.99, 3)
    points = [limit + away * rates**k for k in range(3)]
    length, leap = squarem(*points)
    assert_allclose(leap(length), limit, atol=1e-8)
    assert_allclose(leap(1.0), points[2])


def test_posteriors_are_scipys_however_small_the_densities():
    log_joint = np.random.default_rng(0).normal(-5000, 30, size=(4, 50))
    posterior = log_joint.copy()
    assert_allclose(to_posterior(posterior), logsumexp(log_joint, axis=0))
    assert_allclose(posterior, softmax(log_joint, axis=0), atol=1e-15)
