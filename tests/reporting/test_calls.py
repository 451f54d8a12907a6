"""The printed calls run as printed, and give the fit that they describe."""

import numpy as np
import pandas as pd
import pytest

import samem
from samem.formula.parser import smooth_call
from samem.formula.writing import smooth_text
from samem.reporting.calls import repeating_call


@pytest.fixture(scope="module")
def slopes():
    """Subjects differ in their slopes on ``when`` and on the switch ``on``."""
    rng, who = np.random.default_rng(0), np.repeat(np.arange(50), 6)
    when, x = np.tile(np.arange(6.0), 50), rng.uniform(size=300)
    on, (level, slope) = rng.uniform(size=300) < 0.5, rng.normal(size=(2, 50))[:, who]
    noise = level + x + rng.normal(0, 0.3, 300)
    frame = pd.DataFrame({"id": who, "when": when, "x": x, "on": on, "w": 1.0 + who % 2})
    return frame.assign(y=noise + slope * when / 2, z=noise + 2 * slope * on)


@pytest.fixture(scope="module")
def switch(slopes):
    return samem.from_formula("z ~ on + s(x, df=4) + (1|id)", slopes).fit(n_subgroups=1)


def run(code, data, **names):
    return eval(code, {"samem": samem, "data": data, **names})


@pytest.mark.parametrize(
    ("subject", "clock"), [("patient no.", "class"), ("a:b|c", 'it\'s "t"\\\n+ 1 年')]
)
def test_added_random_terms_quote_any_column(slopes, subject, clock):
    data = slopes.rename(columns={"id": subject, "when": clock})
    model = samem.from_formula("y ~ s(x, df=4)", data, groups=subject, time=clock)
    best = model.fit(n_subgroups=1).recommended
    again = run(repeating_call(best._fitted), data)
    assert again.model.formula == f"y ~ s(x, df=4) + (1 + Q({clock!r})|Q({subject!r}))"
    assert again.llf == pytest.approx(best.llf, abs=1e-3)


def test_a_random_slope_on_a_switch_names_the_variable_and_not_its_column(slopes, switch):
    best = switch.recommended
    again = run(repeating_call(best._fitted), slopes)
    assert again.model.formula == "z ~ on + s(x, df=4) + (1 + on|id)"
    assert again.llf == pytest.approx(best.llf, abs=1e-3)


def test_options_given_as_values_are_printed_as_variables(slopes):
    data = slopes[["y", "x"]]
    given = {"groups": slopes["id"].to_numpy(), "time": slopes["when"], "weights": slopes["w"]}
    res = samem.from_formula("y ~ s(x, df=4)", data, **given).fit(n_subgroups=1)
    code = repeating_call(res._fitted)
    assert "    weights=weights,  # the values that were given\n" in code
    assert run(code, data, **given).llf == pytest.approx(res.llf)
    again = run(repeating_call(res.recommended._fitted), data, **given)
    assert again.llf == pytest.approx(res.recommended.llf, abs=1e-3)


def test_a_logical_or_is_no_random_term_and_limits_may_be_values(slopes):
    lower = np.full(300, -1.0)
    data = slopes.assign(y=np.maximum(slopes["y"], lower))
    res = samem.from_formula("y ~ I(on | (x > 0.5))", data, groups="id", limits=(lower, None)).fit()
    assert run(repeating_call(res._fitted), data, lower=lower).llf == pytest.approx(res.llf)


def test_a_rewritten_term_keeps_its_name():
    call = smooth_call('s(log( µ ), by=C(arm, Treatment("b")), df=4)')
    assert smooth_call(smooth_text(call, variances="scaled")).name == call.name


def test_summary2_ends_with_the_coefficients_to_report(switch):
    _, written, reported = switch.summary2().tables
    assert written["Std.Err."].tolist() == switch.bse.iloc[:2].tolist()
    assert reported["Std.Err."].tolist() == switch.recommended.bse.iloc[:2].tolist()
