"""Whole weights equal repeats, and a limit that no value reaches changes nothing."""

import re

import pandas as pd

from tests.catalogue import ENTRIES, cohort, estimates, numbers
from tests.laws.awkward import numbers_of
from tests.laws.cases import SAME_MAXIMUM, assert_same, entries


def stacked(frames):
    """Join frames, with new ids and rows for all but the first."""
    return pd.concat(
        frame.assign(id=frame["id"] + 1000 * k).set_axis(frame.index + 1000 * k)
        for k, frame in enumerate(frames)
    )


# As in statsmodels, patsy's center() takes the mean of the rows and knows nothing of weights.
@entries(lambda entry: "center(" not in entry.text)
def test_whole_weights_equal_repeats(name):
    entry, data = ENTRIES[name], cohort()
    repeated = entry.but(weights=None).fit(stacked(data[data["w"] > k] for k in range(3)))
    # Criteria, automatic penalties and weak priors go by Kish's sample size. A quarter of the
    # weights are 3 and the rest 1, so that of two cohorts is the number of the repeats. A fixed
    # penalty goes by the sum of the weights. So does the hazard's prior, which value() passes on.
    copies = 1 if re.search(r"penalty=\d|value\(", f"{entry.text} {entry.options}") else 2
    weighted = entry.but(weights="w").fit(stacked([data] * copies))
    assert_same(estimates(entry, weighted, data), estimates(entry, repeated, data), SAME_MAXIMUM)


def takes_limits(entry):
    """Limits are for one response with independent normal errors of one variance, fitted by EM."""
    return not (
        {"family", "tails", "transform"} & set(entry.options)
        or entry.options.get("cov_struct") in ("ar1", "car1")
        or "variances=" in entry.text
        or "value(" in entry.options.get("event", "")
        or isinstance(entry.formula, list)
        or entry.fitting.get("method") == "backfit"
    )


@entries(takes_limits)
def test_a_limit_that_no_value_reaches_changes_nothing(name):
    entry, data = ENTRIES[name], cohort()
    lower, upper = entry.options.get("limits", (None, None))
    limited = entry.but(limits=(-50 if lower is None else lower, 50 if upper is None else upper))
    assert_same(numbers(limited, limited.fit(data), data), numbers_of(name), SAME_MAXIMUM)
