"""The test of one population, from its ratio up to its picture."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import softmax

import samem
from samem import metrics
from samem.evidence.boundary import find_boundary
from samem.evidence.projection import Scores
from samem.evidence.unimodality import Line, _best_mixture
from samem.exceptions import OptionError
from tests.benchmarks import populations
from tests.benchmarks.evidence import kinds

pytestmark = pytest.mark.filterwarnings("ignore::samem.exceptions.SubgroupWarning")
PLAIN = "y ~ s(t) + (1|id)"


def ratio(true, error, rng, weights=None):
    placed = np.array([true + error * rng.standard_normal(len(true)), np.full(len(true), error)])
    weights = np.ones(len(true)) if weights is None else weights
    return Line.centred(placed, weights, 4).second_peak()[0]


def hidden(n, seed, share, distance):
    """Subjects vary widely in level and slope; ``distance`` is that of a wave in some of them."""
    rng = np.random.default_rng(seed)
    t, is_other = np.linspace(0, 1, 12), np.arange(n) < share * n
    wave = np.sin(2 * np.pi * t) - np.polyval(np.polyfit(t, np.sin(2 * np.pi * t), 1), t)
    y = rng.normal(0, 5, (n, 2)) @ [t**0, t] + rng.standard_normal((n, 12))
    y += distance * np.outer(is_other, wave / np.linalg.norm(wave))
    return pd.DataFrame(
        {"id": np.arange(n).repeat(12), "t": np.tile(t, n), "y": y.ravel()}
    ), is_other


def as_scores(curves):
    """Subjects whose curves were all seen with the same small error."""
    (n, d), ones = curves.shape, np.ones(len(curves))
    gram = np.tile(np.eye(d), (n, 1, 1))
    return Scores(gram, curves, 0.01 * gram, ones, ones, ones, ones)


def test_the_best_mixture_is_a_general_optimisers():
    rng = np.random.default_rng(0)
    columns, weights = rng.random((80, 5)) ** 3, rng.random(80)
    best = minimize(lambda logits: -weights @ np.log(columns @ softmax(logits)), np.zeros(5))
    value, shares = _best_mixture(columns, weights)
    assert value == pytest.approx(-best.fun, abs=0.02)
    assert_allclose(shares, softmax(best.x), atol=0.02)


def test_a_flat_population_is_rejected_no_more_often_than_the_level():
    rng = np.random.default_rng(0)
    ratios = np.array([ratio(rng.uniform(-0.5, 1.5, 150), 0.1, rng) for _ in range(100)])
    assert (ratios > 0.5).mean() > 0
    assert (ratios > 2.71).mean() <= 0.05


def test_a_shallow_dip_does_not_count_in_any_cohort_but_errors_do_not_hide_a_gap():
    rng, sides = np.random.default_rng(0), np.arange(10_000) % 2
    assert ratio(sides + rng.normal(0, 1 / 2.6, len(sides)), 0.02, rng) == 0
    assert ratio(1.0 * sides, 1 / 2.6, rng) > 3.84


def test_weights_can_fill_a_gap():
    true = np.linspace(-0.2, 1.2, 300)
    rare = np.where(np.abs(true - 0.5) < 0.3, 0.05, 1.0)
    assert ratio(true, 0.05, np.random.default_rng(0), rare) > 20
    assert ratio(true, 0.05, np.random.default_rng(0)) < 3.84


@pytest.mark.parametrize("share", [0.5, 0.1])
def test_a_gap_off_the_main_axes_is_found(share):
    data, truth = hidden(200, 0, share, 7)
    assert metrics.accuracy(truth, kinds(PLAIN, data)) > 0.98


@pytest.mark.parametrize("seed", range(3))
def test_a_slight_curve_beside_the_gap_makes_no_chain(seed):
    rng, is_other = np.random.default_rng(seed), np.arange(300) % 2
    level, kind, pace, *errors = rng.standard_normal((5, 300))
    minor = 0.5 * np.array([level**2, np.sin(3 * level)]) + 0.05 * np.array(errors)
    scores = as_scores(np.column_stack([20 * level, 3 * (kind + 5 * is_other), 3 * pace, *minor]))
    boundary = find_boundary(scores, 3)
    assert not boundary.is_chain
    assert metrics.accuracy(is_other, boundary.place(scores)[0] > 0.5) > 0.97


@pytest.mark.parametrize("seed", range(3))
def test_a_chain_is_the_same_upside_down(seed):
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, np.pi, 93)
    curves = 3 * np.column_stack([np.cos(angle), np.sin(angle)]) + rng.normal(0, 0.2, (93, 2))
    up, down = (find_boundary(as_scores(sign * curves), 3) for sign in (1, -1))
    assert up.is_chain
    links = (np.vstack([each.near, each.far]) for each in (up, down))
    assert_allclose(np.sort(next(links), axis=0), np.sort(-next(links), axis=0), atol=1e-6)


@pytest.mark.slow
def test_a_curved_continuum_is_followed():
    cohorts = (populations.one_population("a bend at a random time", 200, s) for s in range(10))
    assert sum(kinds(formula, data).nunique() > 1 for data, formula in cohorts) <= 1


@pytest.mark.filterwarnings("ignore::samem.exceptions.DataWarning")
def test_the_steps_of_a_coarse_score_are_not_peaks():
    rng = np.random.default_rng(0)
    scores = np.round(rng.normal(0, 0.7, (1000, 1)) + rng.normal(0, 0.2, (1000, 3)))
    data = pd.DataFrame({"id": np.arange(3000) // 3, "t": np.arange(3000) % 3, "y": scores.ravel()})
    assert kinds("y ~ s(t, df=3) + (1|id)", data).nunique() == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")
def test_kinds_need_no_subgroups_from_bic_nor_any_seed():
    data, truth = hidden(60, 0, 0.5, 7)
    model = samem.from_formula("y ~ s(t, df=10) + (s(t, df=6)|id)", data)
    first, second = (model.fit(seed=seed, max_subgroups=2, criterion="strict") for seed in (0, 1))
    assert metrics.accuracy(truth, first.memberships.iloc[:, 0]) > 0.95
    assert first.evidence["gap_z"].item() == pytest.approx(
        second.evidence["gap_z"].item(), rel=0.05
    )


@pytest.mark.slow
def test_a_subgroup_at_the_detectable_distance_is_found_about_four_times_in_five():
    data = populations.two_slopes(100, 0, visits=8, share=0.0)
    res = samem.from_formula(PLAIN, data).fit()
    slope = res.detectable(shares=[0.25], n_sim=40)["difference"].item() / data["t"].std()
    others = (populations.two_slopes(100, s, visits=8, share=0.25, slope=slope) for s in range(25))
    assert 0.6 <= np.mean([kinds(PLAIN, other).nunique() > 1 for other in others]) <= 0.96


def test_the_picture_counts_the_subjects_and_outlasts_the_data():
    res = samem.from_formula(PLAIN, hidden(80, 0, 0.25, 10)[0]).fit(criterion="strict")
    res.save(file := io.BytesIO(), remove_data=True)
    for kept in (res, samem.load(io.BytesIO(file.getvalue()))):
        (panel,) = kept.plot_separation(fig=Figure()).axes
        bars = np.array([(bar.get_center()[0], bar.get_height()) for bar in panel.patches])
        assert [bars[side, 1].sum() for side in (bars[:, 0] < 0.5, bars[:, 0] > 0.5)] == [60, 20]
        one, two = (np.interp(0.5, *line.get_data()) for line in panel.lines)
        assert two < one / 3
    with pytest.raises(OptionError, match="no test to draw"):
        res.model.fit(n_subgroups=1).plot_separation()
