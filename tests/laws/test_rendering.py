"""Every summary, report and plot renders, and keeps awkward labels as text."""

import csv
import io
import re
from functools import cache

from matplotlib.figure import Figure
from matplotlib.text import Text

from tests.catalogue import ENTRIES, terms_of
from tests.laws.awkward import LABELS, MARKUP, NAMES, awkward_cohort, awkward_fit, relabelled
from tests.laws.cases import QUICK_VERDICTS, Page, entries


@cache
def labelled(name):
    return relabelled(awkward_fit(name))


def labels_of(res):
    return list(LABELS.values()) if (res.n_subgroups > 1).any() else []


def assert_html_shows(source, texts):
    page = Page(source)
    assert "u" not in page.tags
    assert "<u><$" not in page.text  # the label's own entity was read as markup
    assert [text for text in texts if text not in page.text] == []
    assert not re.search(r"\bnan\b", page.text)


def assert_latex_is_inert(source):
    assert "nil" in source
    commands = re.findall(r"\\(?:[a-zA-Z]+|.)", source)
    assert r"\nil" not in commands
    rest = re.sub(r"\\(?:[a-zA-Z]+|.)", "", source)
    assert not set("%#_") & set(rest)
    assert rest.count("{") == rest.count("}")
    assert "&lt;" not in rest


@entries(quick=QUICK_VERDICTS)
def test_the_summaries_keep_labels_as_text(name):
    res = labelled(name)
    summary, brief = res.summary(), res.summary2()
    assert [text for text in labels_of(res) if text not in summary.as_text()] == []
    assert_html_shows(summary.as_html(), [MARKUP[:-2], *labels_of(res)])
    assert_latex_is_inert(summary.as_latex())
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert [text for text in labels_of(res) if not any(text in cell for cell in cells)] == []
    assert [cell for cell in cells if cell.lstrip().startswith(("=", "@"))] == []

    assert all(row in brief.as_text() for row in res.fe_params.index)
    assert_html_shows(brief.as_html(), res.fe_params.index)
    assert_latex_is_inert(brief.as_latex())


@entries(quick=["cluster-membership-event"])
def test_the_report_keeps_labels_as_text(name, tmp_path):
    res = labelled(name)
    res.report(tmp_path / "fit.html")
    source = (tmp_path / "fit.html").read_text("utf-8")
    assert_html_shows(source, [*res.fe_params.index, *labels_of(res)])
    assert Page(source).tags.count("img") >= 1 + 2 * bool(terms_of(res))
    assert "no. 37" not in Page(source).text


def plots(name, res):
    """Yield each plot that a fit has: its method, its arguments, and the labels that it names."""
    yield res.plot_diagnostics, (), []
    yield res.plot_check, (), []
    if terms_of(res):
        yield res.plot_bic, (), []
        yield res.plot_curves, (), labels_of(res)
    if terms_of(res) and res.evidence["pvalue"].notna().any():
        yield res.plot_separation, (), []
    for term in terms_of(res):
        labels = labels_of(res) * (res.posterior(term).shape[1] > 1)
        yield res.plot_trajectories, (term, 3), labels
        if len(res.spread(term).explained):
            yield res.plot_spread, (term,), []
    for partition in res.n_subgroups.index[res.n_subgroups > 1]:
        used = awkward_cohort().loc[res.fittedvalues.index]
        variables = [f"Q({NAMES[column]!r})" for column in ("age", "stage")]
        yield res.plot_comparison, (variables, partition, used), labels_of(res)
        if "event" in ENTRIES[name].options:
            yield res.plot_survival, (partition,), labels_of(res)


@entries(quick=["responses-weights", "unwritten-zeros"])
def test_the_plots_keep_labels_as_text(name):
    for plot, arguments, labels in plots(name, labelled(name)):
        figure = plot(*arguments, fig=Figure())
        figure.draw_without_rendering()  # fails on any label that is taken for maths
        shown = "".join(text.get_text() for text in figure.findobj(Text))
        shown = re.sub(r"\s", "", shown).replace(r"\$", "$")
        assert [label for label in labels if label not in shown] == [], plot.__name__
