from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from samem.exceptions import DataError
from samem.metrics import accuracy, adjusted_rand_index, nmi, rand_index

MEASURES = [accuracy, rand_index, adjusted_rand_index, nmi]
label_pairs = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=2, max_size=30)


@given(label_pairs)
def test_accuracy_is_the_best_of_all_relabellings(pairs):
    first, second = np.array(pairs).T
    best = max(np.mean(np.array(order)[first] == second) for order in permutations(range(4)))
    assert accuracy(first, second) == pytest.approx(best)


@given(label_pairs)
def test_rand_index_counts_pairs(pairs):
    agree = [(a[0] == b[0]) == (a[1] == b[1]) for a, b in combinations(pairs, 2)]
    assert rand_index(*np.array(pairs).T) == pytest.approx(np.mean(agree))


def test_values_worked_by_hand():
    first, second = [0, 0, 1, 1], [0, 0, 1, 2]
    assert accuracy(first, second) == 0.75
    assert rand_index(first, second) == pytest.approx(5 / 6)
    assert adjusted_rand_index(first, second) == pytest.approx(4 / 7)
    assert nmi(first, second) == pytest.approx(0.8)


@pytest.mark.parametrize(("n", "m"), [(5, 3), (60, 1), (60, 7), (300_000, 3)])
def test_against_scikit_learn(n, m):
    theirs = pytest.importorskip("sklearn.metrics")
    rng = np.random.default_rng(n)
    first = rng.integers(m, size=n)
    second = np.where(rng.random(n) < 0.6, first, rng.integers(m + 1, size=n))
    for ours, reference in [
        (rand_index, theirs.rand_score),
        (adjusted_rand_index, theirs.adjusted_rand_score),
        (nmi, theirs.normalized_mutual_info_score),
    ]:
        assert ours(first, second) == pytest.approx(reference(first, second), abs=1e-10)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([1], ["a"]),
        ([1, 1, 1], ["a", "a", "a"]),
        ([1, "1", (2, 3), 1], pd.Categorical(list("abca"), categories=list("zabc"))),
        (np.arange(5000), np.arange(5000)[::-1]),
    ],
)
def test_the_same_partition_scores_one(measure, first, second):
    assert measure(first, second) == 1


@pytest.mark.parametrize("measure", MEASURES)
def test_series_are_matched_on_their_index(measure):
    labels = pd.Series([1, 1, 2, 2, 3], index=list("abcde"))
    shuffled = labels.iloc[[0, 2, 1, 4, 3]]
    assert measure(labels, shuffled) == 1
    assert measure(labels, shuffled.to_numpy()) < 1


def test_a_frame_is_the_joint_partition():
    frame = pd.DataFrame({"a": [1, 1, 2, 2], "b": ["x", "y", "x", "y"]})
    assert accuracy(frame, [1, 2, 3, 4]) == 1
    assert accuracy(frame, frame["a"]) == 0.5


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ([1, 2], [1, 2, 3], "2 labels and estimate has 3"),
        ([], [], "empty"),
        ([1, None], [1, 2], "1 missing"),
        ("ab", [1, 2], "not a str"),
        ([[1], [2]], [1, 2], "cannot be read"),
        (pd.Series([1, 2]), pd.Series([1, 2], index=[1, 2]), "only one of the two"),
        (pd.Series([1, 2]), pd.Series([1, 2], index=[1, 1]), "repeats a subject"),
    ],
)
def test_bad_labels_are_refused(first, second, message):
    with pytest.raises(DataError, match=message):
        accuracy(first, second)
