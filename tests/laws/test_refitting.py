"""The printed calls give the same fit, and so does refitting ``.model``."""

import re
from dataclasses import replace

import statsmodels.api as sm
from matplotlib.figure import Figure

import samem
from tests.catalogue import ENTRIES, cohort, fitted, numbers
from tests.laws.awkward import awkward_cohort, awkward_entry, awkward_fit
from tests.laws.cases import ROUNDING, SAME_MAXIMUM, Page, assert_same, entries


def printed(page, title):
    found = re.search(rf">{title}</h4>\s*<pre>(.*?)</pre>", page, re.DOTALL)
    return found and Page(found[1]).text


def run(code, entry, data):
    scope = {"samem": samem, "sm": sm, "data": data} | entry.taken_from(data)
    exec(re.sub(r"^samem\.", "res = samem.", code, flags=re.MULTILINE), scope)
    return scope["res"]


@entries()
def test_the_reports_call_repeats_the_fit(name, tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)  # most of a report's time
    entry, res, data = awkward_entry(ENTRIES[name]), awkward_fit(name), awkward_cohort()
    res.report(tmp_path / "fit.html")
    again = run(printed((tmp_path / "fit.html").read_text("utf-8"), "The call"), entry, data)
    # After a selection the call is that of the selected model, which has its own starts.
    tolerance = SAME_MAXIMUM if entry.fitting.get("select") else ROUNDING
    assert_same(numbers(entry, again, data), numbers(entry, res, data), tolerance)


@entries()
def test_the_summarys_call_fits_the_model_to_report(name):
    entry, res, data = awkward_entry(ENTRIES[name]), awkward_fit(name), awkward_cohort()
    code = printed(res.summary().as_html(), "The call that fits the model to report")
    # No call is printed if the fit as written is the one to report.
    again = run(code, entry, data) if code else res
    assert_same(numbers(entry, again, data), numbers(entry, res.recommended, data), SAME_MAXIMUM)


def assert_refits(entry, res, **fitting):
    data = cohort()
    if "memberships" in entry.fitting:
        fitting["memberships"] = entry.fitting["memberships"]
    else:
        fitting["n_subgroups"] = res.n_subgroups.to_dict() or None
    again = replace(entry, fitting=fitting | {"n_starts": 2}).fit(data, res.model)
    assert_same(numbers(entry, again, data), numbers(entry, res, data), SAME_MAXIMUM)


@entries()
def test_refitting_the_model_gives_the_same_fit(name):
    assert_refits(ENTRIES[name], fitted(name), method=ENTRIES[name].fitting.get("method", "em"))


@entries()
def test_refitting_the_recommended_model_gives_the_recommended_fit(name):
    assert_refits(ENTRIES[name], fitted(name).recommended)
