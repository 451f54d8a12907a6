"""The model to report is BIC's choice, unless that fails its checks and a neighbour does better."""

import numpy as np
import pandas as pd
import pytest

import samem
from samem.results import recommended
from tests.misfits import LEVEL, cohort


def strict(formula, data, **options):
    return samem.from_formula(formula, data, **options).fit(criterion="strict", n_subgroups=1)


@pytest.mark.parametrize(
    ("with_tails", "without", "is_kept"),
    [
        ((True, 0.0), (True, 0.0), True),
        ((False, 0.0), (True, 0.0), False),
        ((False, 0.1), (False, 0.0), True),
        ((False, 0.6), (False, 0.1), False),
    ],
)
def test_tails_give_way_only_to_a_better_fit(monkeypatch, with_tails, without, is_kept):
    def grade(blueprint, seed, cohort, fit):
        return with_tails if fit.structure.heavy_tails else without

    monkeypatch.setattr(recommended, "grade_of", grade)
    res = strict(LEVEL, cohort("heavy", 0, 60, leaving=False))
    assert ("tail_df" in res._fitted.estimate.shape) == is_kept
    assert any("it fails check()" in note for note in res._fitted.notes) != is_kept


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")
def test_a_mean_count_stays_near_counts_that_start_and_stop():
    rng, (who, time) = np.random.default_rng(0), np.divmod(np.arange(150 * 16), 16)
    start, length, level = rng.uniform(0, 6, 150), rng.gamma(3, 2, 150), rng.normal(0.5, 0.6, 150)
    is_active = (time > start[who]) & (time < (start + length)[who])
    data = pd.DataFrame({"id": who, "time": time, "y": rng.poisson(is_active * np.exp(level)[who])})
    means = data.groupby("time")["y"].mean()
    model = samem.from_formula("y ~ s(time) + (s(time, df=4)|id)", data, family="poisson")
    wide = model.fit(n_subgroups=1)
    assert wide.check().query("statistic == 'mean' and not ok")["lower"].max() > 10 * means.max()
    res = strict("y ~ s(time) + (1|id)", data, family="poisson")
    assert res.bic > wide.bic
    assert res.trajectories(at=means.index)["fit"].max() < 2 * means.max()
