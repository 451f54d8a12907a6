"""What describes a continuum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import samem
from tests.benchmarks import populations


@pytest.mark.filterwarnings("ignore::samem.exceptions.SubgroupWarning")
@pytest.mark.slow
def test_a_continuum_is_described_by_its_axes():
    data, formula = populations.one_population("nothing awkward", 200, seed=0)
    slopes = np.random.default_rng(1).normal(0, 3, 200)
    data["y"] += slopes[data["id"]] * (data["x"] - 0.5)
    res = samem.from_formula(formula, data).fit()
    spread = res.spread()
    assert spread.shapes.tolist() == ["rate of change", "overall level"]
    assert spread.explained[1] == pytest.approx(0.75 / 0.95, abs=0.06)
    assert np.corrcoef(spread.scores[1], slopes)[0, 1] > 0.97
    low, _, high = spread.curves(at=[0.99])["fit"]
    assert high - low == pytest.approx(0.49 * np.ptp(np.quantile(slopes, [0.1, 0.9])), rel=0.15)
    text = " ".join(str(res.summary()).split())
    assert text.index("No distinct subgroups") < text.index("the model as written")
    distances = res.detectable(shares=(0.05, 0.5), n_sim=40)["distance"]
    assert 2.5 < distances[0.5] < distances[0.05] < 9


def test_the_spread_does_not_depend_on_another_slopes_origin():
    data, _ = populations.one_population("slopes on a correlated covariate", 100, seed=0)
    first, second = (
        samem.from_formula("y ~ s(x, subgroups=1) + w + (1 + w|id)", frame).fit().spread()
        for frame in (data, data.assign(w=data["w"] + 10))
    )
    assert_allclose(first.scores, second.scores, atol=1e-3)
