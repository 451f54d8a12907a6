"""The printed calls give the same fit, and so does refitting ``.model``."""

import re
from dataclasses import replace

import statsmodels.api as sm
from matplotlib.figure import Figure
from pandas.testing import assert_frame_equal

import samem
from tests.catalogue import ENTRIES, cohort, fitted, numbers
from tests.laws.awkward import awkward_cohort, awkward_entry, awkward_fit, numbers_of
from tests.laws.cases import QUICK_VERDICTS, ROUNDING, SAME_MAXIMUM, Page, assert_same, entries


def printed(page, title):
    found = re.search(rf">{title}</h4>\s*<pre>(.*?)</pre>", page, re.DOTALL)
    return found and Page(found[1]).text


def run(code, entry, data):
    scope = {"samem": samem, "sm": sm, "data": data} | entry.taken_from(data)
    exec(re.sub(r"^samem\.", "res = samem.", code, flags=re.MULTILINE), scope)
    return scope["res"]


@entries(quick=["everyday", "by-subset", "responses-weights"])
def test_the_reports_call_repeats_the_fit(name, tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)  # most of a report's time
    entry, res, data = awkward_entry(ENTRIES[name]), awkward_fit(name), awkward_cohort()
    res.report(tmp_path / "fit.html")
    again = run(printed((tmp_path / "fit.html").read_text("utf-8"), "The call"), entry, data)
    # After a selection or a strict search, the call is that of the model that was chosen.
    is_chosen = entry.fitting.get("select") or entry.fitting.get("criterion") == "strict"
    tolerance = SAME_MAXIMUM if is_chosen else ROUNDING
    assert_same(numbers(entry, again, data), numbers_of(name, awkward=True), tolerance)
    if not is_chosen:
        assert_frame_equal(again.bic_path, res.bic_path)


@entries(quick=QUICK_VERDICTS)
def test_the_summarys_call_fits_the_model_to_report(name):
    entry, res, data = awkward_entry(ENTRIES[name]), awkward_fit(name), awkward_cohort()
    code = printed(res.summary().as_html(), "The call that fits the model to report")
    # No call is printed if the fit as written is the one to report.
    found = numbers(entry, run(code, entry, data), data) if code else numbers_of(name, awkward=True)
    assert_same(found, numbers_of(name, awkward=True, recommended=True), SAME_MAXIMUM)


def refitted(entry, res, **fitting):
    data = cohort()
    if "memberships" in entry.fitting:
        fitting["memberships"] = entry.fitting["memberships"]
    else:
        fitting["n_subgroups"] = res.n_subgroups.to_dict() or None
    again = replace(entry, fitting=fitting | {"n_starts": 2}).fit(data, res.model)
    return numbers(entry, again, data)


@entries()
def test_refitting_the_model_gives_the_same_fit(name):
    found = refitted(ENTRIES[name], fitted(name), method=ENTRIES[name].fitting.get("method", "em"))
    assert_same(found, numbers_of(name), SAME_MAXIMUM)


@entries(quick=QUICK_VERDICTS)
def test_refitting_the_recommended_model_gives_the_recommended_fit(name):
    found = refitted(ENTRIES[name], fitted(name).recommended)
    assert_same(found, numbers_of(name, recommended=True), SAME_MAXIMUM)
