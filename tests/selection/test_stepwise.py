"""The stepwise search, on models that are sets of numbers."""

from typing import NamedTuple

import numpy as np
import pytest

from samem.selection.stepwise import stepwise


class Subset(NamedTuple):
    members: frozenset
    score: float


def run(score, size, **options):
    """Search from the empty set by toggling one member; also return the moves that were fitted."""
    fitted = []

    def refit(model, move):
        fitted.append(move)
        value = score(members := model.members ^ {move})
        return None if value is None else Subset(members, value)

    start = Subset(frozenset(), score(frozenset()))
    return stepwise(start, lambda _: range(size), refit, **options), fitted


@pytest.mark.parametrize("take_best", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_a_search_that_retries_every_move_ends_at_a_local_minimum(seed, take_best):
    pairs = np.random.default_rng(seed).normal(size=(6, 6))

    def score(members):
        return pairs[np.ix_([*members], [*members])].sum()

    best, _ = run(score, 6, take_best=take_best, retry_within=np.inf)
    assert all(score(best.members ^ {move}) > best.score for move in range(6))


def test_the_first_or_the_best_move_is_taken():
    scores = {frozenset(): 0, frozenset({0}): -1, frozenset({1}): -2, frozenset({0, 1}): 5}
    assert run(scores.get, 2)[0].members == {0}
    assert run(scores.get, 2, take_best=True)[0].members == {1}
    assert run(scores.get, 2, margin=1.5)[0].members == {1}
    assert run(scores.get, 2, tried=[0])[0].members == {1}


def test_only_a_near_loser_is_tried_again():
    scores = {frozenset(): 0, frozenset({0}): 3, frozenset({1}): -1, frozenset({0, 1}): -4}
    assert run(scores.get, 2, retry_within=2)[0].members == {1}
    assert run(scores.get, 2, retry_within=4)[0].members == {0, 1}


def test_a_move_that_cannot_be_fitted_is_passed_over_once():
    best, fitted = run(lambda members: None if 0 in members else -len(members), 3)
    assert best.members == {1, 2}
    assert fitted == [0, 1, 2]
