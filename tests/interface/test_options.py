"""The manual's table of which options work together is true, cell by cell."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samem
from samem.exceptions import FormulaError, OptionError
from tests import joint

pytestmark = pytest.mark.filterwarnings("ignore::samem.exceptions.SAMEMWarning")

TABLE = pd.read_csv(Path(__file__).parents[2] / "docs" / "options.csv", index_col=0)
# Each gives parts of the call: options of s(), further terms, the random term, and keywords.
OPTIONS = {
    "random curves": {"random": "s(time, df=3)"},
    "serial errors and the nugget": {"model": {"cov_struct": "car1", "nugget": True}},
    "t tails": {"model": {"tails": "t"}},
    "variances by subgroup": {"smooth": ", variances='separate'"},
    "by": {"terms": " + s(z, by=arm, df=2)"},
    "surfaces": {"terms": " + s(z, age, df=2, subgroups=1)"},
    "shared partitions and varying": {
        "smooth": ", partition='p'",
        "terms": " + varying(z, partition='p')",
    },
    "shape_only": {"smooth": ", shape_only=True"},
    "penalty": {"smooth": ", penalty='auto'"},
    "membership": {"model": {"membership": "age"}},
    "weights": {"model": {"weights": "w"}},
    "select": {"terms": " + s(z, df=3)", "fit": {"select": True, "n_subgroups": None}},
    "strict": {"fit": {"criterion": "strict", "n_subgroups": None}},
    "stability": {"then": lambda res: res.stability(1)},
    "bootstrap_lrt": {"then": lambda res: res.bootstrap_lrt(res.n_subgroups.index[0], 1)},
    "event": {"model": {"event": joint.EVENT + " + arm"}},
    "several responses": {"second": ["other ~ s(time, df=2, subgroups=1) + (1|id)"]},
    "backfit": {"fit": {"method": "backfit"}},
    "transform": {"model": {"transform": "spline"}},
    "family or censoring": {"response": "count", "model": {"family": "poisson"}},
}
# How a refusal names each option.
NAMED = {
    "serial errors and the nugget": "cov_struct='car1'",
    "t tails": "tails='t'",
    "variances by subgroup": "variances=",
    "surfaces": "has a surface",
    "membership": "membership=",
    "select": "select=True",
    "strict": "criterion='strict'",
    "bootstrap_lrt": "bootstrap_lrt",
    "event": "event=",
    "several responses": "(?i)several responses|one response",
    "backfit": "method='backfit'",
    "transform": "transform=",
    "family or censoring": "poisson",
}


@pytest.fixture(scope="module")
def data():
    data, rng = joint.dropout(70, 0, gap=0.8, ratio=0.5), np.random.default_rng(0)
    data["z"], data["arm"], data["w"] = rng.random(len(data)), data["id"] % 2, 1 + data["id"] % 3
    data["other"] = 10 * rng.normal(size=70)[data["id"]] + rng.normal(0, 5, len(data))
    return data.assign(count=rng.poisson(np.exp(1 + data["y"] / 2)))


def run(data, *options):
    def part(name, default=""):
        return "".join(option.get(name, "") for option in options) or default

    def keywords(name):
        return {key: x for option in options for key, x in option.get(name, {}).items()}

    right = f"s(time, df=3{part('smooth')}){part('terms')} + ({part('random', '1')}|id)"
    formulas = [f"{part('response', 'y')} ~ {right}"]
    formulas += dict.fromkeys(f for option in options for f in option.get("second", []))
    model = samem.from_formula(formulas, data, time="time", **keywords("model"))
    res = model.fit(**{"n_subgroups": 2, "max_subgroups": 2, "n_starts": 4} | keywords("fit"))
    for option in options:
        option.get("then", id)(res)
    return res


@pytest.mark.parametrize(
    ("row", "column"), [(row, column) for row in TABLE.index for column in TABLE if row != column]
)
@pytest.mark.slow
def test_a_pair_works_or_is_refused_with_a_reason(data, row, column):
    if TABLE.loc[row, column] == "no":
        kind = FormulaError if row == "surfaces" else OptionError
        with pytest.raises(kind, match=r"\. [A-Z].*\.$") as refusal:  # a cause, and then a remedy
            run(data, OPTIONS[row], OPTIONS[column])
        refusal.match(NAMED[row])
        refusal.match(NAMED[column])
        return
    res = run(data, OPTIONS[row], OPTIONS[column])
    labels, truth = res.memberships.iloc[:, 0], data.groupby("id")["g"].first()
    assert samem.metrics.accuracy(truth, labels) > 0.75
    assert np.isfinite(res.bse).all()
    before, after = (
        fit.get_prediction(data.head(9)) for fit in (res, pickle.loads(pickle.dumps(res)))
    )
    assert_allclose(after.summary_frame(), before.summary_frame(), rtol=1e-4, atol=1e-6)
