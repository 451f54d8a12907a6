"""Small fits that the reporting tests share."""

import copy

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import samem


@pytest.fixture
def blank_pictures(monkeypatch):
    """Build a report's figures but do not render them, which is most of its time."""
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


@pytest.fixture(scope="session")
def cohort():
    """Forty rising and twenty falling subjects, under names that look like markup."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(60), 8)
    x, other = rng.uniform(size=(2, 480))
    falling, dose = subject >= 40, rng.normal(size=60)[subject]
    signal = np.where(falling, -4, 3) * (x - 0.5) + np.cos(3 * other) + 0.5 * dose
    frame = pd.DataFrame(
        {
            "id": [f"patient-{i:03}" for i in subject],
            "$cost$": x,
            "other": other,
            "a&b": dose,
            "arm": pd.Categorical.from_codes(subject % 3, ["control", "<b>", "50%_x"]),
            "w": 1.0 + subject % 4,
            "falling": falling,
            "signal": signal + 10,
            "y": signal + 10 + rng.normal(0, 0.3, 60)[subject] + rng.normal(0, 0.2, 480),
        }
    )
    frame.loc[[3, 11], "y"] = np.nan
    return frame


@pytest.fixture(scope="session")
def fitted(cohort):
    formula = "y ~ arm + Q('a&b') + s(Q('$cost$')) + s(other) + (1|id)"
    return samem.from_formula(formula, cohort).fit(n_subgroups={"$cost$": 2, "other": 1})


@pytest.fixture(scope="session")
def searched(cohort):
    formula = "signal ~ s(Q('$cost$'), df=4) + (1|id)"
    frame = cohort.assign(signal=cohort["y"] - np.cos(3 * cohort["other"]))
    return samem.from_formula(formula, frame).fit(max_subgroups=3, criterion="icl", n_starts=2)


@pytest.fixture(scope="session")
def stripped(fitted):
    results = copy.deepcopy(fitted)
    results.remove_data()
    return results


@pytest.fixture(scope="session")
def plain(cohort):
    """No smooth term and no random effect."""
    return samem.from_formula("y ~ other", cohort, groups="id").fit()
