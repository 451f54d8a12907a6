"""Choosing each term's form with select=True."""

import pytest

import samem
from samem.exceptions import FormulaError
from tests.benchmarks.selection import FORMS, candidates


@pytest.mark.slow
def test_selection_finds_each_terms_form():
    formula, data = candidates(300, 12, 0.0, seed=0)
    res = samem.from_formula(formula, data).fit(select=True)
    assert res.selection["form"].tolist() == FORMS + ["absent"] * 8
    direct = samem.from_formula("y ~ x4 + s(x1) + s(x2) + s(x3, subgroups=1) + (1|id)", data)
    assert res.llf == pytest.approx(direct.fit(n_subgroups=2).llf, abs=0.01)
    assert "do not allow for the selection" in " ".join(str(res.summary()).split())


def test_too_many_terms_for_one_fit_point_to_selection():
    with pytest.raises(FormulaError, match="select=True"):
        samem.from_formula(*candidates(60, 51, 0.0, seed=0)).fit()
