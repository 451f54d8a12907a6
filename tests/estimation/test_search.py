from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samem
from samem.estimation import candidates
from samem.estimation.em import maximise
from samem.exceptions import ExtrapolationWarning, SubgroupWarning
from samem.families import cohort as cohort_module
from tests.benchmarks import cohorts, populations
from tests.benchmarks.populations import two_slopes
from tests.dense import fitted, small_cohort


@pytest.mark.parametrize("method", ["em", "backfit"])
@pytest.mark.parametrize("case", [1, 2, 3])
def test_the_papers_cases_are_recovered(case, method):
    data, truth = samem.datasets.simulate(case, 30, seed=0)
    res = samem.from_formula(cohorts.CASE_FORMULAS[case], data).fit(method)
    assert res.converged
    assert res.n_subgroups.to_dict() == truth.nunique().to_dict()
    assert samem.metrics.accuracy(truth, res.memberships) == 1
    assert np.abs(res.params).max() < 10


def test_five_unequal_subgroups_are_found_and_numbered_by_size():
    rng = np.random.default_rng(0)
    data, truth = cohorts.cohort(rng, [cohorts.partition(rng, 200, [0.4, 0.25, 0.2, 0.1, 0.05])])
    res = samem.from_formula("y ~ s(x1) + (1|id)", data).fit()
    assert (res.memberships == truth).to_numpy().mean() >= 0.99


@pytest.mark.slow
def test_many_terms_are_searched_without_enumerating_their_labels():
    data, truth = small_cohort(n=120, noise=0.3, terms=9, visits=(20, 25))
    formula = "y ~ u + " + " + ".join(truth.columns) + " + (1|id)"
    res = samem.from_formula(formula, data).fit(max_subgroups=3, n_starts=1)
    assert samem.metrics.accuracy(truth, res.memberships) == 1


@pytest.mark.parametrize("criterion", ["bic", "aic", "icl"])
@pytest.mark.filterwarnings("ignore::samem.exceptions.SubgroupWarning")
def test_the_selected_row_is_the_minimum_of_each_path(criterion):
    res = fitted(data=small_cohort(n=80)[0], n_subgroups=None, criterion=criterion, max_subgroups=3)
    path = res.bic_path
    assert_allclose(path["bic"], -2 * path["llf"] + path["df"] * np.log(80))
    for _, rows in path.groupby("term"):
        assert rows.loc[rows[criterion].idxmin(), "selected"]
        assert_allclose(rows.loc[rows["selected"], criterion], getattr(res, criterion))
        assert all(sum(sizes) == 80 and min(sizes) >= 3 for sizes in rows["sizes"])


@pytest.mark.filterwarnings("ignore::samem.exceptions.BoundaryWarning")
@pytest.mark.slow
def test_a_lead_that_chance_can_give_is_passed_over_and_reported():
    """Splitting one population by a little can win on BIC when there are few subjects."""
    leads = 0
    for seed in range(12):
        data, formula = populations.one_population("nothing awkward", 12, seed)
        model = samem.from_formula(formula, data)
        res, split = model.fit(max_subgroups=2), model.fit(n_subgroups=2)
        assert res.n_subgroups.tolist() == [1]
        if split.bic < res.bic and split.memberships.value_counts().min() >= 3:
            leads += 1
            note = (
                f"2 subgroups on s(x) have a BIC lower by {res.bic - split.bic:.1f}, which chance"
            )
            assert any(text.startswith(note) for text in res._fitted.notes)
            assert res.bic_path["n_subgroups"].tolist() == [1]
    assert leads


def test_the_largest_number_tried_brings_a_warning():
    data, _ = samem.datasets.simulate(1, 30, 0)
    with pytest.warns(SubgroupWarning, match="largest number tried.*max_subgroups"):
        samem.from_formula(cohorts.CASE_FORMULAS[1], data).fit(max_subgroups=2)


def test_min_size_rules_out_a_small_subgroup():
    rng = np.random.default_rng(0)
    data, _ = cohorts.cohort(rng, [cohorts.partition(rng, 120, [0.5, 0.45, 0.05])])
    model = samem.from_formula("y ~ s(x1) + (1|id)", data)
    assert model.fit().bic_path.query("selected")["sizes"].item() == (60, 54, 6)
    assert min(map(min, model.fit(min_size=10).bic_path["sizes"])) >= 10


def test_fixed_partitions_keep_their_labels_and_other_terms_are_searched():
    data, truth = samem.datasets.simulate(2, 40, 0)
    given = truth[["s(x1)"]].map({1: "b", 2: "a"}.get)
    given.iloc[0] = "a"  # wrong, and it must stay so
    res = samem.from_formula(cohorts.CASE_FORMULAS[2], data).fit(
        memberships=given.iloc[::-1], max_subgroups=3
    )
    assert res.memberships["s(x1)"].tolist() == given["s(x1)"].tolist()
    assert res.posterior("x1").isin([0, 1]).all(axis=None)
    assert res.n_subgroups["s(x2)"] == 2
    assert res.evidence["verdict"].tolist() == ["fixed", "distinct"]


def test_seeds_agree_on_pbc():
    model = samem.from_formula(cohorts.PBC_FORMULA, samem.datasets.load_pbc())
    fits = [model.fit(n_subgroups={"time": 3, "log(SGOT)": 1}, seed=seed) for seed in range(5)]
    assert fits[0].n_subjects == 312
    assert np.ptp([res.bic for res in fits]) < 2


def test_the_backfit_comes_near_the_published_partition():
    formula = (
        "log(bili) ~ gender + drug + older + s(time, subgroups=3) + s(log(SGOT)) "
        "+ s(log(prothrombin)) + (1|id)"
    )
    model = samem.from_formula(formula, samem.datasets.load_pbc("paper"))
    res = model.fit("backfit", n_subgroups=1)
    published = samem.datasets.load_pbc_published().memberships["s(time)"]
    assert samem.metrics.accuracy(published, res.memberships["s(time)"]) >= 0.75


def test_a_large_cohort_is_searched_on_a_sample_and_fitted_whole():
    rng, n = np.random.default_rng(0), cohort_module.SAMPLE_SIZE * 2
    labels = cohorts.partition(rng, n, [0.6, 0.39, 0.01])
    data, truth = cohorts.cohort(rng, [labels], counts=np.full(n, 12))
    model = samem.from_formula("y ~ s(x1) + (1|id)", data)
    res = model.fit(max_subgroups=4)
    assert (res.memberships == truth).to_numpy().mean() > 0.999
    assert res.bic_path["n_subgroups"].tolist() == [1, 2, 3, 4]
    assert res.bic_path["bic"].min() == pytest.approx(res.bic)
    oracle = model.fit(memberships=truth)
    assert (np.abs(res.params - oracle.params) < 0.3 * oracle.bse).all()
    assert res.evidence.loc["s(x1)", "n_distinct"] == 3


def test_a_subgroup_without_visits_in_part_of_the_range_keeps_a_tame_curve():
    data, truth = samem.datasets.simulate(1, 40, 0)
    data = data[(truth["s(x1)"][data["id"]].to_numpy() == 1) | (data["x1"] < 0.4)]
    res = samem.from_formula(cohorts.CASE_FORMULAS[1], data).fit(n_subgroups=2)
    assert samem.metrics.accuracy(truth, res.memberships) == 1
    assert res.curves("x1").groupby("subgroup")["x"].max().min() < 0.4
    with pytest.warns(ExtrapolationWarning, match="follow-up of subgroup 2"):
        far = res.curves("x1", at=[0.95])
    assert far["fit"].abs().max() < 10
    # Both terms split the subjects alike, so only a shared partition identifies each curve's level.
    shared = "y ~ s(x1, partition='p') + s(x2, partition='p') + (0 + z|id)"
    res = samem.from_formula(shared, data).fit(n_subgroups=2)
    with pytest.warns(ExtrapolationWarning, match="follow-up of subgroup 2"):
        path = res.curves("x1", at=[0.2, 0.55, 0.75, 0.95]).query("subgroup == 2")
    seen, *beyond = path.itertuples()
    assert np.diff([point.fit for point in beyond], 2) == pytest.approx(0, abs=1e-9)
    assert path["se"].is_monotonic_increasing
    assert beyond[-1].se > 10 * seen.se
    assert beyond[-1].lower < seen.fit - 5 * (0.95 - 0.2) < beyond[-1].upper  # the true slope is -5


def test_serial_correlation_hidden_by_unsplit_subgroups_is_found():
    data, _ = small_cohort(n=60, noise=1e-9, visits=(8, 12))
    errors = populations.serial_errors(
        np.random.default_rng(1), data["id"].to_numpy(), data["time"], 0.6
    )
    data = data.assign(y=data["y"] + 0.1 * errors, time=data.groupby("id").cumcount())
    fits = [
        fitted(data=data, options={"cov_struct": name, "time": "time"}) for name in ("ar1", "car1")
    ]
    assert fits[0].dep_params == pytest.approx(0.6, abs=0.15)
    assert fits[1].dep_params == pytest.approx(fits[0].dep_params, abs=1e-3)
    pd.testing.assert_frame_equal(fits[0].memberships, fits[1].memberships)


def test_a_rare_subgroup_of_a_large_cohort_is_found():
    model = samem.from_formula(
        "y ~ s(t, df=4) + (1|id)", two_slopes(20_000, 0, share=0.03, slope=1.7)
    )
    res = model.fit(max_subgroups=3)
    assert res.n_subgroups.item() == 2
    assert res.bic < model.fit(n_subgroups=2, n_starts=2).bic + 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_small_fourth_subgroup_is_found(seed):
    rng = np.random.default_rng(seed)
    labels = cohorts.partition(rng, 400, [0.55, 0.25, 0.15, 0.05])
    data, _ = cohorts.cohort(rng, [labels], noise_variance=1.0)
    assert samem.from_formula("y ~ s(x1) + (1|id)", data).fit().n_subgroups.item() == 4


def test_the_search_steps_past_a_number_that_wins_only_at_the_smallest_size(monkeypatch):
    def two_is_pinned(*arguments):
        fit = maximise(*arguments)
        return replace(fit, status="at min_size") if fit.sizes == (2,) else fit

    def only_neighbours(self):
        """Stand for a cohort in which k-means misses the subgroups of a number further off."""
        if self.size > 1:
            return propose(self)
        flat = self.as_proposal(self.fit)
        return propose(self) | {
            3: [replace(flat, curves=flat.curves.repeat(3, 0), shares=np.ones(3) / 3, smallest=30)]
        }

    propose = candidates.Candidates.proposals.func
    monkeypatch.setattr(candidates, "maximise", two_is_pinned)
    monkeypatch.setattr(candidates.Candidates, "proposals", property(only_neighbours))
    monkeypatch.setattr(candidates.Candidates, "favoured", lambda self: None)
    monkeypatch.setattr("samem.estimation.paths.FINISHED_UP_TO", 0)
    rng = np.random.default_rng(0)
    data, _ = cohorts.cohort(rng, [cohorts.partition(rng, 90, [1 / 3] * 3)])
    with pytest.warns(SubgroupWarning, match="largest number"):
        res = samem.from_formula("y ~ s(x1) + (1|id)", data).fit(max_subgroups=3)
    assert res.classification["size"].tolist() == [30, 30, 30]
