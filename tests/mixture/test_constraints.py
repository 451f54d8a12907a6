"""Subgroups that differ in shape alone."""

import pytest

import samem
from tests.dense import fitted, small_cohort


@pytest.mark.parametrize("method", ["em", "backfit"])
def test_shape_only_finds_shapes_that_cut_across_levels(method):
    data, truth = small_cohort(n=100, noise=0.3, terms=1, visits=(8, 12))
    data["y"] += 20 * (data["id"] % 3)
    res = fitted("y ~ u + s(x1, shape_only=True) + (1|id)", data, None, method=method)
    assert samem.metrics.accuracy(truth, res.memberships) >= 0.95
    levels = res.curves(at=data["x1"]).groupby("subgroup")["fit"].mean()
    assert levels[1] == pytest.approx(levels[2], abs=1e-8)
    assert res.evidence["verdict"].item() == "distinct"
