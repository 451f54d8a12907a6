import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import samem
from samem.estimation import paths, sampling
from samem.exceptions import OptionError
from samem.families import cohort as cohort_module
from samem.reporting.curve_plots import plot_candidates
from tests.benchmarks.populations import two_slopes

pytestmark = pytest.mark.filterwarnings("ignore::samem.exceptions.SubgroupWarning")


@pytest.fixture(scope="module")
def continuum():
    formula = "log(bili) ~ s(time, df=4) + (1|id)"
    return samem.from_formula(formula, samem.datasets.load_pbc()).fit(max_subgroups=4)


@pytest.fixture(scope="module")
def two():
    return samem.from_formula("y ~ s(t, df=4) + (1|id)", two_slopes(80, 0, slope=6)).fit()


def assert_rows_are_fits(res, rows, **options):
    assert not rows["bound"].any()
    for row in rows.itertuples():
        assert row.bic < res.model.fit(n_subgroups=row.n_subgroups, **options).bic + 2


def test_rows_up_to_one_past_the_choice_are_fits(continuum):
    assert continuum.bic_path["n_subgroups"].tolist() == [1, 2, 3, 4]
    assert_rows_are_fits(continuum, continuum.bic_path)


def test_far_rows_are_bounds_without_entropy(two):
    path = two.bic_path.set_index("n_subgroups")
    assert path["selected"].idxmax() == 2
    assert path.loc[4:, "bound"].all()
    assert path["entropy"].isna().equals(path["bound"])
    assert path["llf"].is_monotonic_increasing
    printed = [line.split() for line in str(two.summary()).splitlines() if line.endswith("bound")]
    assert [len(cells) for cells in printed] == [5] * path["bound"].sum()


def test_the_likelihood_never_falls_on_an_unfinished_path(monkeypatch):
    monkeypatch.setattr(paths, "FINISHED_UP_TO", 0)
    formula = "log(bili) ~ s(time) + s(log(SGOT)) + (1|id)"
    model = samem.from_formula(formula, samem.datasets.load_pbc())
    res = model.fit(n_starts=1)
    # No gain at all marks a row that had fallen, and was bounded by the one above.
    assert res.bic_path.groupby("term")["llf"].diff().min() == 0


@pytest.mark.slow
def test_a_full_path_finishes_every_row_of_a_sampled_cohort():
    data = two_slopes(cohort_module.SAMPLE_SIZE + 1, 0, slope=6, visits=3)
    options = {"n_starts": 1, "min_size": 1}
    model = samem.from_formula("y ~ s(t, df=4) + (1|id)", data)
    res = model.fit(max_subgroups=4, path="full", **options)
    assert res.bic_path["n_subgroups"].tolist() == [1, 2, 3, 4]
    assert_rows_are_fits(res, res.bic_path.tail(2), **options)
    with pytest.raises(OptionError, match="path.*'auto'.*'full'"):
        model.fit(path="all")


def test_the_choice_follows_a_better_row(monkeypatch, two):
    """The search is made to stop at one subgroup, so only finishing the rows can find two."""
    search = sampling.search

    def lazy(cohort, start, plan):
        return search(cohort, start, plan.holding((plan.allowed[0][0],)))

    monkeypatch.setattr(sampling, "search", lazy)
    res = two.model.fit(max_subgroups=3)
    assert res.converged
    assert res.bic == pytest.approx(two.bic, abs=0.01)
    assert res.memberships.equals(two.memberships)


@pytest.mark.slow
def test_the_recommended_path_is_the_one_that_the_verdict_rests_on(continuum):
    best, evidence = continuum.recommended, continuum.evidence.iloc[0]
    path = best.bic_path.set_index("n_subgroups")
    assert path["selected"].idxmax() == evidence["n_distinct"] == 1
    assert path["by_bic"].idxmax() > 1
    gain = path.loc[1, "bic"] - path.loc[path["by_bic"], "bic"].item()
    assert gain == pytest.approx(evidence["bic_survivors"])
    assert path["llf"].is_monotonic_increasing
    title = f"{path['by_bic'].idxmax()} by BIC, 1 reported"
    assert best.plot_bic(fig=Figure()).axes[0].get_title().endswith(title)

    best.save(file := io.BytesIO(), remove_data=True)
    loaded = samem.load(io.BytesIO(file.getvalue()))
    assert_frame_equal(loaded.bic_path, best.bic_path)
    assert_frame_equal(loaded.curves(n_subgroups=2), best.curves(n_subgroups=2))


def test_the_model_as_written_keeps_its_own_path(two):
    assert_frame_equal(two.recommended.bic_path.drop(columns="by_bic"), two.bic_path)


def test_the_plot_has_hollow_bounds_and_differences_only_for_fits(two):
    (axes,), path = two.plot_bic(fig=Figure()).axes, two.bic_path
    (hollow,) = [line for line in axes.lines if line.get_markerfacecolor() == "white"]
    assert_allclose(hollow.get_xydata(), path.loc[path["bound"], ["n_subgroups", "bic"]])
    fits = path.query("not bound and not selected")
    assert [text.get_text() for text in axes.texts] == [f"{d:+,.0f}" for d in fits["bic"] - two.bic]


def test_the_plot_has_a_line_for_the_recommended_model(continuum):
    level = continuum.recommended.bic
    (axes,) = continuum.plot_bic(fig=Figure()).axes
    assert list(axes.lines[-1].get_ydata()) == [level, level]
    assert axes.get_ylim()[0] < level


def test_a_rejected_candidate_is_drawn_where_its_members_were_seen(continuum):
    refit = continuum.model.fit(n_subgroups=3)
    ends = [res.curves(n_subgroups=3).groupby("subgroup")["x"].max() for res in (continuum, refit)]
    assert_allclose(*ends)
    assert np.ptp(ends[0]) > 0
    figure = plot_candidates(continuum._fitted, 0, 0.05, Figure())
    assert len({axes.get_ylim() for axes in figure.axes}) == 1


@pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")
@pytest.mark.parametrize("n", [400, 3001])
def test_the_rows_next_to_the_chosen_one_are_those_of_full_fits(n):
    model = samem.from_formula(
        "y ~ s(t, df=4) + (1|id)", two_slopes(n, 0, slope=4, rho=0.3), time="t", cov_struct="ar1"
    )
    path = model.fit(max_subgroups=4).bic_path.set_index("n_subgroups")
    assert path["bic"].idxmin() == 2
    assert path.loc[1, "bic"] == pytest.approx(model.fit(n_subgroups=1).bic, abs=2)
    assert path.loc[4, "bound"]
