import numpy as np
import pandas as pd
import pytest

from samem.datasets import simulate
from samem.exceptions import OptionError


def published_mean(case, data, n):
    """The paper's equations, written out apart from the package's table of them."""
    odd, first = data["id"] % 2 == 1, data["id"] <= n / 2
    x1, x2 = data["x1"], data["x2"]

    def step_or_hump(choice, x):
        step = -1.75 * np.arctan(5 * (x - 0.6)) - 0.415
        return np.where(choice, step, 2.5 * (1 - ((x - 0.75) / 0.8) ** 2) ** 4 - 1.363)

    if case == 1:
        return np.where(first, 3 * x1 - 1.5 + 1.25 * x2 - 0.625, -5 * x1 + 2.5 - 6 * x2 + 3)
    if case == 2:
        wave = np.where(first, 2 * np.sin(np.pi * x2) - np.pi / 4, 2 * np.cos(np.pi * x2))
        return step_or_hump(odd, x1) + wave
    line = np.where(odd, 3 * x2 - 1.5, -5 * x2 + 2.5)
    return data["u"] + 2 * np.cos(np.pi * x1) + line + step_or_hump(first, data["x3"])


@pytest.mark.parametrize("case", [1, 2, 3])
def test_without_noise_only_the_random_effect_is_left(case):
    data, _ = simulate(case, 4000, 0, noise_variance=0)
    effects = (data["y"] - published_mean(case, data, 4000)) / data.get("z", 1)
    by_subject = effects.groupby(data["id"])
    assert by_subject.std().max() < 1e-8
    assert by_subject.mean().var() == pytest.approx(0.2, rel=0.1)


def test_the_noise_has_variance_one_tenth():
    data, _ = simulate(3, 2000, 0)
    within = (data["y"] - published_mean(3, data, 2000)).groupby(data["id"]).var()
    assert within.mean() == pytest.approx(0.1, rel=0.04)


@pytest.mark.parametrize(
    ("case", "columns", "labels"),
    [
        ("I", ["x1", "x2", "z"], {"s(x1)": [1, 1, 2, 2], "s(x2)": [1, 1, 2, 2]}),
        ("II", ["x1", "x2", "z"], {"s(x1)": [1, 2, 1, 2], "s(x2)": [1, 1, 2, 2]}),
        (
            "III",
            ["x1", "x2", "x3", "u"],
            {"s(x1)": [1, 1, 1, 1], "s(x2)": [1, 2, 1, 2], "s(x3)": [1, 1, 2, 2]},
        ),
    ],
)
def test_columns_and_memberships(case, columns, labels):
    data, truth = simulate(case, 4, 0)
    assert list(data) == ["id", "time", "y", *columns]
    assert (data["time"] == data.groupby("id").cumcount() + 1).all()
    assert truth.to_dict("list") == labels
    assert (truth.index.name, list(truth.index)) == ("id", [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("case", "visits", "expected"), [(1, None, (15, 15)), (2, None, (10, 20)), (3, (2, 5), (2, 5))]
)
def test_numbers_of_visits(case, visits, expected):
    counts = simulate(case, 300, 0, visits=visits)[0].groupby("id").size()
    assert (counts.min(), counts.max()) == expected


def test_the_seed_decides_the_cohort():
    pd.testing.assert_frame_equal(simulate(2, 10, 5)[0], simulate("II", 10, 5)[0])
    assert not simulate(1, 10, 5)[0].equals(simulate(1, 10, 6)[0])


@pytest.mark.parametrize(
    "option",
    [
        {"case": 4},
        {"case": "IV"},
        {"case": [1]},
        {"n_subjects": 1},
        {"n_subjects": 2.5},
        {"seed": -1},
        {"noise_variance": np.nan},
        {"visits": 5},
        {"visits": (5, 2)},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(OptionError, match=next(iter(option))):
        simulate(**{"case": 1, **option})
