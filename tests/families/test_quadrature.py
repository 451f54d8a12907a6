"""The integrals over the random effects, apart from any fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from samem.families.glmm.binomial import Binomial
from samem.families.glmm.quadrature import Piece, integrate


@pytest.mark.parametrize(("size", "nodes"), [(1, 9), (1, 26), (2, 7), (3, 1)])
def test_a_few_subjects_who_start_far_from_their_modes_get_the_same_integrals(size, nodes):
    rng, family = np.random.default_rng(0), Binomial()
    visits = rng.integers(1, 7, 40)
    y, effects = rng.integers(0, 2, visits.sum()), rng.normal(size=(size, visits.sum()))
    piece = Piece(family.rows(y, {}, 0.0, 1.0), visits, effects)
    given = family, piece, rng.normal(size=(2, len(y))), np.tril(np.ones((size, size))), (), nodes
    modes = np.zeros((2, size, len(visits)))
    for _ in range(3):
        near = integrate(*given, modes)
        modes = near.frame[:, :, 0].copy()
    modes[1, :, [3, 20]] += 4
    far = integrate(*given, modes)
    for name in ("log_density", "frame", "slopes", "root_slopes", "curvatures"):
        assert_allclose(
            getattr(far, name), getattr(near, name), atol=1e-3 if nodes in (7, 9) else 1e-6
        )
