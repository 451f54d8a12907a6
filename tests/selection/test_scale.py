"""The recommended model's choice of scale, and what it does to the verdict."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import samem
from samem.selection.structures import _limits_of_powers
from tests.families.test_transform import seen_through


def strict(data, formula="y ~ u + s(time, df=2) + (1 + time|id)"):
    return samem.from_formula(formula, data).fit(criterion="strict", max_subgroups=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "printed", "limits"),
    [
        (np.exp, "transform='power'", (0, np.inf)),
        (lambda z: 100 * expit(1 + z), "limits=(0.0, 100.0)", (0, 100)),
        (lambda z: np.rint(30 * expit(0.7 + z)), "limits=(0.0, 30.0)", (0, 30)),
    ],
)
def test_one_population_on_a_bent_scale_gets_that_scale(function, printed, limits):
    res = strict(seen_through(function))
    assert res.evidence["verdict"].item() in ("continuum", "single")
    summary = " ".join(str(res.summary()).split())
    assert printed in summary and "transformed y differed" in summary and "get_margeff" in summary
    assert (f"taken to end at {limits[1]}" in summary) == (limits[1] < np.inf)
    intervals = res.get_prediction().conf_int(obs=True)
    assert limits[0] <= intervals.min() and intervals.max() <= limits[1]
    assert res.model.fit(n_subgroups=1).llf == pytest.approx(res.llf, abs=1e-3)


@pytest.mark.slow
def test_a_normal_response_keeps_its_scale():
    assert "transform" not in str(strict(seen_through(lambda z: 10 + z)).summary())


@pytest.mark.slow
@pytest.mark.parametrize("function", [np.asarray, lambda z: np.exp(z / 3)])
def test_two_real_peaks_are_not_flattened(function):
    rng, who = np.random.default_rng(0), np.repeat(np.arange(150), 6)
    data = pd.DataFrame({"id": who, "time": rng.random(900), "u": who % 2})
    z = (who < 50) * (2 + 2 * data["time"]) + rng.normal(0, 0.4, 150)[who] + rng.normal(0, 0.3, 900)
    res = strict(data.assign(y=function(z)), "y ~ s(time, df=2) + (1|id)")
    assert res.evidence["verdict"].item() == "distinct"
    assert res.classification["size"].tolist() == [100, 50]
    assert ("transform=" in str(res.summary())) == (function is not np.asarray)


def test_a_ceiling_is_guessed_only_where_scores_crowd_towards_it():
    scores = np.r_[np.arange(300) % 40, 53.0]
    assert _limits_of_powers(scores) == [(0, np.inf)]
    assert _limits_of_powers(np.r_[scores, np.full(10, 52)]) == [(0, np.inf), (0, 55)]
