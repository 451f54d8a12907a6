"""Algebra by subject, which takes one route for many short subjects and another for the rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from samem.support.stacks import solve_bidiagonal, subject_grams

VISITS = {
    "one": [7],
    "few": [1, 1, 2, 5, 5, 3],
    "many": [1] * 300 + [2] * 500 + [6] * 250 + [9],
}


def by_subject(rows, visits):
    return np.split(rows, np.cumsum(visits)[:-1])


@pytest.mark.parametrize("visits", VISITS.values(), ids=VISITS)
@pytest.mark.parametrize("width", [1, 3, 30])
def test_grams_are_each_subjects_cross_products(visits, width):
    left = np.random.default_rng(0).normal(size=(sum(visits), width))
    for right in (left, np.asfortranarray(left[:, ::-2] + 1)):
        pairs = zip(by_subject(left, visits), by_subject(right, visits), strict=True)
        expected = np.stack([a.T @ b for a, b in pairs], axis=2)
        assert_allclose(subject_grams(left, right, np.array(visits)), expected, atol=1e-12)


@pytest.mark.parametrize("visits", VISITS.values(), ids=VISITS)
def test_a_bidiagonal_solution_multiplies_back(visits):
    rng = np.random.default_rng(0)
    columns, below = rng.normal(size=(3, sum(visits))), rng.uniform(-1, 1, sum(visits) - 1)
    below[np.cumsum(visits)[:-1] - 1] = 0
    solved = solve_bidiagonal(below, columns.copy(), np.array(visits))
    solved[:, 1:] += below * solved[:, :-1]
    assert_allclose(solved, columns, atol=1e-12)
