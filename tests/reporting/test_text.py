"""Users' text stays text, and files are replaced whole."""

import csv
import io
import os
import warnings

import pytest
from matplotlib.text import Text

import samem
from samem.reporting.blocks import Table


def test_csv_marks_formulas_as_text_and_leaves_numbers():
    formulas = ["=1+1", "+A1", "-2+3", "@x", " =A1", "-1.0 to 2.0"]
    others = ["-0.1250", "-1.200e-05", "-", "-12.5%", "-1,200", "<0.001", "a=b"]
    table = Table("=title", None, [formulas, others[:6]], "llllll", others[6])
    assert list(csv.reader(io.StringIO(table.as_csv()))) == [
        ["'=title"],
        ["'" + cell for cell in formulas],
        others[:6],
        others[6:],
    ]


def test_summary2_escapes_its_title_cells_and_sentences(fitted):
    summary = fitted.summary2(title="<i>5%")
    summary.add_text("<u>a_b")
    page, latex = summary.as_html(), summary.as_latex("tab:a_b")
    assert all(text in page for text in ("&lt;i&gt;5%", "arm[T.&lt;b&gt;]", "&lt;u&gt;a_b"))
    assert r"\caption{\textless{}i\textgreater{}5\%}" + "\n" + r"\label{tab:a_b}" in latex
    assert r"arm[T.50\%\_x] & " + f"{fitted.params['arm[T.50%_x]']:.4f}" in latex
    assert latex.endswith(r"\textless{}u\textgreater{}a\_b")


@pytest.mark.usefixtures("blank_pictures")
def test_a_failed_report_leaves_the_old_one_and_no_other_file(plain, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("the disk is full")

    path = tmp_path / "fit.html"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="the disk is full"):
        plain.report(path)
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


def test_each_pair_of_subgroups_has_a_column_of_its_own(cohort):
    labels = ["a", "a_b", "b_c", "c"]
    ids = cohort["id"].unique()
    given = cohort[["id"]].drop_duplicates().set_index("id").assign(other=labels * (len(ids) // 4))
    res = samem.from_formula("y ~ s(other, df=4) + (1|id)", cohort).fit(memberships=given)
    columns = res.compare(["w"]).columns
    assert columns.is_unique
    assert {"p_'a'_'b_c'", "p_'a_b'_'c'"} <= set(columns)


def test_a_plot_finds_a_font_for_a_letter_that_its_own_lacks(fitted):
    """Of the fonts that come with matplotlib, only STIX has this kana."""
    figure = fitted.relabel({1: "の"}, "$cost$").plot_diagnostics()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(io.BytesIO(), format="png")
    assert [str(warning.message) for warning in caught] == []
    (shown,) = (text for text in figure.findobj(Text) if text.get_text() == "の")
    assert len(shown.get_fontfamily()) == 2
