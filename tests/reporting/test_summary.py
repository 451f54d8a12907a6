"""The summary's content, its width, and its escaping."""

import csv
import io
import re
import warnings
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.iolib.summary import Summary

import samem
from samem.exceptions import OptionError, SAMEMWarning
from samem.reporting.blocks import Table
from samem.reporting.markup import number, to_latex, visible, width
from samem.support.messages import quietly
from tests import joint


def prose(results, **options):
    text = results.summary(**options).as_text()
    assert max(map(width, text.splitlines())) <= 80
    return " ".join(text.split())


def table(summary, title):
    (found,) = [own for own in summary.tables if own.title.startswith(title)]
    return found.data


def test_coefficients_are_those_of_the_results(fitted):
    summary = fitted.summary(alpha=0.1)
    header, *rows = table(summary, "Linear")
    assert isinstance(summary, Summary)
    assert header[-2:] == ["[0.05", "0.95]"]
    assert [row[0] for row in rows] == list(fitted.fe_params.index)
    shown = np.array([[row[k] for k in (1, 2, 5, 6)] for row in rows], dtype=float)
    expected = np.column_stack([fitted.params, fitted.bse, fitted.conf_int(0.1)])[: len(rows)]
    np.testing.assert_allclose(shown, expected, atol=5e-4)


def test_the_answer_comes_before_the_details(fitted):
    text = prose(fitted)
    assert text.index("2 distinct subgroups") < text.index("Linear coefficients")
    assert "478 rows of 60 subjects" in text
    assert "2 rows with missing values (y: 2)" in text
    assert f"BIC {fitted.bic:.2f}" in text
    assert "Only one subgroup was allowed" in text
    assert [row[1] for row in table(fitted.summary(), "Subgroups of s(Q")[1:]] == ["40", "20"]


def test_the_path_shows_the_criterion_in_use(searched):
    header, *rows = table(searched.summary(), "ICL path")
    (chosen,) = [row for row in rows if row[0] == "*"]
    assert float(chosen[header.index("ICL")]) == pytest.approx(searched.icl, abs=0.05)


def test_removing_the_data_changes_nothing(fitted, stripped):
    assert str(stripped.summary()) == str(fitted.summary())


def test_a_model_with_no_smooth_terms_or_random_effects(plain):
    _, (name, *figures) = table(plain.summary(), "Variance")
    expected = plain.scale, plain.variances["se"].item(), plain.scale**0.5
    assert name == "Var(error)"
    np.testing.assert_allclose(np.array(figures, dtype=float), expected, rtol=0.02)
    assert "Are the subgroups real" not in prose(plain)
    assert "None were sought: the formula has no smooth term" in prose(plain)
    assert "Semiparametric" not in prose(plain)


def test_the_notes_and_the_path_agree_with_the_recommended_model():
    data = joint.dropout(100, 0, gap=0, ratio=0, slopes=0.2, frailty=1.5)
    model = samem.from_formula("y ~ s(time, df=2) + (1 + time|id)", data, event=joint.EVENT)
    with quietly():
        res = model.fit(max_subgroups=2, n_starts=1)
    assert "add value() to the event" in " ".join(str(res.summary(verdict=False)).split())
    assert "res.recommended allows for it, with value() in the event" in prose(res)
    header, *search, last = table(res.recommended.summary(), "BIC path")
    assert [row[0] for row in search] == ["", ""]
    assert (last[0], last[header.index("BIC")]) == ("*", f"{res.recommended.bic:.1f}")


def test_weights_odds_ratios_penalties_and_correlations(cohort):
    model = samem.from_formula(
        "y ~ s(Q('$cost$'), penalty=1) + (1 + other|id)",
        cohort,
        membership="Q('a&b')",
        weights="w",
        time="other",
        cov_struct="ar1",
        dep_params=0.2,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SAMEMWarning)
        results = model.fit(n_subgroups=2, n_starts=2)
    summary, w = results.summary(verdict=False), cohort.groupby("id")["w"].first()
    assert f"effective sample size, {w.sum() ** 2 / (w**2).sum():.1f}" in prose(
        results, verdict=False
    )
    assert table(summary, "Subgroups")[0][-1] == "edf"
    _, row = table(summary, "Predictors")
    coef, se = results.membership_params[["coef", "se"]].iloc[-1]
    expected = np.exp([coef, coef - 1.96 * se, coef + 1.96 * se])
    np.testing.assert_allclose([float(row[k]) for k in (2, 4, 5)], expected, rtol=5e-3)
    variances, d = {row[0]: row[1] for row in table(summary, "Variance")}, results.cov_re.to_numpy()
    assert variances["Corr(Intercept, other)"] == f"{d[0, 1] / np.sqrt(d[0, 0] * d[1, 1]):.3f}"
    assert variances["Correlation (ar1, one visit apart, fixed)"] == "0.200"


def test_a_given_partition_keeps_its_labels(cohort):
    given = cohort.groupby("id")["falling"].first().map({True: "<down>", False: "up"})
    model = samem.from_formula("y ~ s(Q('$cost$')) + (1|id)", cohort)
    results = model.fit(memberships=given.to_frame("$cost$"))
    assert "given by you (fixed)" in prose(results)
    rows = table(results.summary(), "Subgroups")[1:]
    assert {row[0]: row[1] for row in rows} == {"<down>": "20", "up": "40"}


def test_names_stay_text_in_html(fitted):
    tags, text = [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), text.append
    parser.feed(fitted.summary()._repr_html_())
    assert "b" not in tags
    assert all(name in "".join(text) for name in ("<b>", "a&b", "50%_x", "$cost$"))
    assert all(piece.count("$") < 2 for piece in text)


def test_names_stay_text_in_latex_and_csv(fitted):
    latex = fitted.summary().as_latex()
    assert all(s in latex for s in (r"\textless{}b", r"a\&b", r"50\%\_x", r"\$cost\$"))
    assert not re.search(r"(?<!\\)[$%_#]|[<>|~^]", latex)
    assert latex.count("{") == latex.count("}")
    assert to_latex("[a]--\\") == r"{}[a]-{}-\textbackslash{}"
    rows = csv.reader(io.StringIO(fitted.summary().as_csv()))
    assert ["Formula", fitted.model.formula] in rows


def test_extra_text_is_shown_and_escaped(plain):
    summary = plain.summary()
    summary.add_extra_txt(["<mine>"])
    assert "<mine>" in summary.as_text()
    assert "&lt;mine&gt;" in summary.as_html()


@given(st.lists(st.text("ab 字\n_", min_size=1, max_size=300), min_size=1, max_size=3))
def test_any_name_fits_and_is_shown_whole(names):
    rows = [[name, *["-1.234e+100"] * 4] for name in names]
    lines = Table("T", ["", *"1234"], rows, "lrrrr").as_text().splitlines()
    assert max(map(width, lines)) <= 80
    body = "".join(lines[2:])
    assert body.count("-1.234e+100") == 4 * len(names)
    shown = body.replace("-1.234e+100", "").replace(" ", "")
    assert shown == visible("".join(names)).replace(" ", "")


@pytest.mark.parametrize("value", [1.234e-9, -0.0421, 3.0, 7.65e11])
def test_numbers_keep_their_size(value):
    assert float(number(value)) == pytest.approx(value, rel=5e-3, abs=0)


def test_a_bad_alpha_is_refused(plain):
    with pytest.raises(OptionError, match="alpha"):
        plain.summary(alpha=95)
