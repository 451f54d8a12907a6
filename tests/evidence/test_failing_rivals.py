"""A model that only the evidence asked for may break down; the user's fit must not go with it."""

from dataclasses import replace

import numpy as np
import pytest

import samem
from samem.families.glmm.quadrature import _inverse_root
from samem.selection import refitting as variation
from samem.selection import rivals
from tests.benchmarks import populations

pytestmark = pytest.mark.filterwarnings("ignore::samem.exceptions.SubgroupWarning")


def fanning(**options):
    data, formula = populations.one_population("random slopes", 60, seed=0)
    return samem.from_formula(formula, data).fit(max_subgroups=3, n_starts=2, **options)


def words(res):
    return " ".join(str(res.summary()).split())


def singular(fit):
    return np.linalg.inv(np.zeros((2, 2)))


def overflowing(fit):
    return replace(fit, llf=np.exp(np.float64(1000)))


@pytest.mark.parametrize(
    ("fail", "cause"),
    [(singular, "Singular matrix"), (overflowing, "its likelihood is not finite")],
)
@pytest.mark.parametrize("criterion", ["bic", "strict"])
def test_a_rival_that_fails_is_skipped_with_a_saved_note(
    monkeypatch, tmp_path, fail, cause, criterion
):
    maximise = variation.maximise

    def unless_heavy(cohort, structure, *rest):
        fit = maximise(cohort, structure, *rest)
        return fail(fit) if structure.heavy_tails else fit

    monkeypatch.setattr(variation, "maximise", unless_heavy)
    res = fanning(criterion=criterion)
    res.save(tmp_path / "fit", remove_data=True)
    for kept in (res, samem.load(tmp_path / "fit")):
        row = kept.evidence.iloc[0]
        assert np.isnan(row["bic_outliers"])
        assert (row["best_rival"], row["n_distinct"]) == ("continuum", 1)
        assert f"with t tails could not be fitted ({cause}), and was skipped" in words(kept)


def test_a_search_that_fails_under_a_variation_goes_on_without_that(monkeypatch):
    search = rivals.search

    def unless_slopes(cohort, *rest):
        return singular(None) if cohort.columns.n_effects == 2 else search(cohort, *rest)

    monkeypatch.setattr(rivals, "search", unless_slopes)
    res = fanning()
    assert "with further random effects could not be fitted (Singular matrix)" in words(res)
    assert len(res.recommended.cov_re) != 2
    assert res.evidence["n_distinct"].item() == 1
    assert res.evidence["pvalue"].item() > 0.05


def test_when_no_rival_can_be_fitted_the_subgroups_are_called_untested(monkeypatch, tmp_path):
    monkeypatch.setattr(variation, "maximise", lambda *_: singular(None))
    res = fanning()
    res.save(tmp_path / "fit")
    text = words(samem.load(tmp_path / "fit"))
    assert "s(x): not tested" in text
    assert "could not be fitted (Singular matrix)" in text
    assert "subgroups, which were not tested" in text
    assert np.isnan(res.evidence["pvalue"].item())
    assert res.recommended.llf == res.llf


def test_the_factor_of_a_curvature_is_exact_if_it_is_definite_and_bounded_if_not():
    square = np.random.default_rng(0).normal(0, 30, (6, 6))
    both = np.stack([square @ square.T + np.eye(6), square + square.T], axis=-1)
    definite, indefinite = _inverse_root(both[None])[0].transpose(2, 0, 1)
    np.testing.assert_allclose(definite @ definite.T @ both[..., 0], np.eye(6), atol=1e-8)
    assert np.abs(indefinite).max() < 100
