"""The three simulated cohorts of Bo and Zhang (arXiv 2112.00453)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from samem.exceptions import OptionError
from samem.support.options import whole_number

RANDOM_EFFECT_VARIANCE = 0.2
BASELINE_COEFFICIENT = 1.0  # The paper does not state it.

Curve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Term:
    """A curve a subgroup, and the rule that gives subjects 0..n-1 their subgroups 0..m-1."""

    curves: tuple[Curve, ...]
    partition: Callable[[int], np.ndarray]


@dataclass(frozen=True)
class Case:
    """One simulated design. Without ``random_slope`` it has ``u`` and a random intercept."""

    terms: dict[str, Term]
    visits: tuple[int, int]
    random_slope: bool


def _together(n: int) -> np.ndarray:
    return np.zeros(n, dtype=np.int8)


def _halves(n: int) -> np.ndarray:
    return (np.arange(n) >= n // 2).astype(np.int8)


def _odd_even(n: int) -> np.ndarray:
    return (np.arange(n) % 2).astype(np.int8)


def _line(slope: float) -> Curve:
    return lambda x: slope * (x - 0.5)


def _step(x: np.ndarray) -> np.ndarray:
    return -1.75 * np.arctan(5 * (x - 0.6)) - 0.415


def _hump(x: np.ndarray) -> np.ndarray:
    return 2.5 * (1 - ((x - 0.75) / 0.8) ** 2) ** 4 - 1.363


def _sine(x: np.ndarray) -> np.ndarray:
    return 2 * np.sin(np.pi * x) - np.pi / 4


def _cosine(x: np.ndarray) -> np.ndarray:
    return 2 * np.cos(np.pi * x)


CASES = {
    1: Case(
        {"x1": Term((_line(3), _line(-5)), _halves), "x2": Term((_line(1.25), _line(-6)), _halves)},
        visits=(15, 15),
        random_slope=True,
    ),
    2: Case(
        {"x1": Term((_step, _hump), _odd_even), "x2": Term((_sine, _cosine), _halves)},
        visits=(10, 20),
        random_slope=True,
    ),
    3: Case(
        {
            "x1": Term((_cosine,), _together),
            "x2": Term((_line(3), _line(-5)), _odd_even),
            "x3": Term((_step, _hump), _halves),
        },
        visits=(10, 20),
        random_slope=False,
    ),
}


def simulate(
    case: int | str,
    n_subjects: int = 200,
    seed: int | np.random.Generator | None = 0,
    *,
    noise_variance: float = 0.1,
    visits: tuple[int, int] | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate one of the three cohorts of Bo and Zhang, with its true subgroups.

    Parameters
    ----------
    case : {1, 2, 3, "I", "II", "III"}
        The design; see the notes.
    n_subjects : int
        Number of subjects, at least 2.
    seed : int, numpy.random.Generator or None
        The same integer gives the same cohort.
    noise_variance : float
        Variance of the independent normal errors.
    visits : (int, int), optional
        Fewest and most visits per subject, both included, in place of the case's own.

    Returns
    -------
    data : pandas.DataFrame
        A row a visit: ``id`` (from 1), ``time`` (the visit number, from 1), ``y``, ``x1`` and
        ``x2``, then ``z`` in Cases I and II, or ``x3`` and ``u`` in Case III.
    memberships : pandas.DataFrame
        The true subgroups, labelled from 1: a row an ``id``, and a column a term, ``"s(x1)"``
        and so on.

    Notes
    -----
    ==== ======== ================================================ =============================
    Case Visits   Model                                            Subgroups
    ==== ======== ================================================ =============================
    I    15       ``y ~ s(x1) + s(x2) + (0 + z|id)``               2 and 2, the same partition
    II   10 to 20 ``y ~ s(x1) + s(x2) + (0 + z|id)``               2 and 2, crossed
    III  10 to 20 ``y ~ u + s(x1) + s(x2) + s(x3) + (1|id)``       1, 2 and 2, crossed
    ==== ======== ================================================ =============================

    At each visit every ``x`` is uniform on (0, 1) and ``z`` is standard normal. ``u`` is 0 or 1
    with equal chance, once a subject, and its coefficient is 1. The random effect is normal with
    variance 0.2.

    Examples
    --------
    >>> from samem.datasets import simulate
    >>> data, truth = simulate("III", n_subjects=40, seed=1)
    >>> truth.nunique().to_dict()
    {'s(x1)': 1, 's(x2)': 2, 's(x3)': 2}
    """
    design = _find_case(case)
    n_subjects = whole_number("n_subjects", n_subjects, least=2)
    _check_options(noise_variance, visits)
    rng = _generator(seed)
    fewest, most = design.visits if visits is None else visits
    counts = rng.integers(fewest, most, size=n_subjects, endpoint=True)
    n_rows = int(counts.sum())
    ids = np.arange(1, n_subjects + 1)

    y = rng.normal(scale=np.sqrt(noise_variance), size=n_rows)
    columns = {
        "id": np.repeat(ids, counts),
        "time": np.arange(1, n_rows + 1) - np.repeat(np.cumsum(counts) - counts, counts),
        "y": y,
    }
    memberships = {}
    for name, term in design.terms.items():
        x = columns[name] = rng.random(n_rows)
        labels = term.partition(n_subjects)
        row_labels = np.repeat(labels, counts)
        for subgroup, curve in enumerate(term.curves):
            rows = row_labels == subgroup
            y[rows] += curve(x[rows])
        memberships[f"s({name})"] = labels.astype(np.int64) + 1

    effects = rng.normal(scale=np.sqrt(RANDOM_EFFECT_VARIANCE), size=n_subjects)
    if design.random_slope:
        columns["z"] = rng.normal(size=n_rows)
        y += columns["z"] * np.repeat(effects, counts)
    else:
        baseline = rng.integers(2, size=n_subjects)
        columns["u"] = np.repeat(baseline, counts)
        y += np.repeat(BASELINE_COEFFICIENT * baseline + effects, counts)
    return pd.DataFrame(columns, copy=False), pd.DataFrame(memberships, pd.Index(ids, name="id"))


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _find_case(case: int | str) -> Case:
    number = {"I": 1, "II": 2, "III": 3}.get(case) if isinstance(case, str) else case
    if number is None or not _is_whole(number) or number not in CASES:
        raise OptionError(f"There is no case {case!r}. Use 1, 2 or 3, or 'I', 'II' or 'III'.")
    return CASES[number]


def _check_options(noise_variance: float, visits: tuple[int, int] | None) -> None:
    if not (isinstance(noise_variance, Real) and 0 <= noise_variance < np.inf):
        raise OptionError(f"noise_variance must be a number, 0 or more, not {noise_variance!r}.")
    if visits is None:
        return
    is_pair = isinstance(visits, tuple | list) and len(visits) == 2 and all(map(_is_whole, visits))
    if not (is_pair and 1 <= visits[0] <= visits[1]):
        raise OptionError(
            f"visits must be the fewest and the most visits a subject, such as (2, 5), "
            f"not {visits!r}."
        )


def _generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"seed must be a whole number, 0 or more, or a numpy Generator, not {seed!r}."
        ) from error
