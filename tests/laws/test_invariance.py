"""Nothing changes with names, float32, the order of rows, relabelling, or saving and loading."""

import pickle

import pandas as pd
from numpy.testing import assert_allclose

import samem
from tests.catalogue import ENTRIES, cohort, everything, fitted, numbers, terms_of
from tests.laws.awkward import (
    LABELS,
    NAMES,
    awkward_cohort,
    awkward_entry,
    awkward_fit,
    numbers_of,
    relabelled,
)
from tests.laws.cases import QUICK_VERDICTS, ROUNDING, SAME_MAXIMUM, assert_same, entries


@entries()
def test_names_float32_and_the_order_of_rows_and_subjects_change_nothing(name):
    assert_same(numbers_of(name, awkward=True), numbers_of(name), SAME_MAXIMUM)


@entries(quick=QUICK_VERDICTS)
def test_nor_do_they_change_the_model_to_report(name):
    assert_same(
        numbers_of(name, awkward=True, recommended=True),
        numbers_of(name, recommended=True),
        SAME_MAXIMUM,
    )


@entries()
def test_the_callers_frame_is_left_as_it_was(name):
    entry, data = awkward_entry(ENTRIES[name]), awkward_cohort()
    rows = data.loc[cohort().dropna().index[:30]]
    before = rows.copy()
    entry.build(data)
    awkward_fit(name).predict(rows, history=rows)
    pd.testing.assert_frame_equal(data, awkward_cohort())
    pd.testing.assert_frame_equal(rows, before)


# A model with no smooth term has no subgroups to relabel.
@entries(lambda entry: "s(" in entry.text)
def test_relabelling_moves_each_subgroups_numbers_with_it(name):
    entry, res, data = ENTRIES[name], fitted(name), cohort()
    named = back = relabelled(res)
    for partition in res.n_subgroups.index[res.n_subgroups > 1]:
        first, second = res.posterior(partition).columns[:2]
        old = {LABELS[1]: first, LABELS[2]: second}
        assert named.posterior(partition).columns[:2].tolist() == [LABELS[2], LABELS[1]]
        assert_allclose(
            named.posterior(partition)[[*old]], res.posterior(partition)[[first, second]]
        )
        tables = [(term, table) for term in terms_of(res) for table in ("curves", "trajectories")]
        tables = [pair for pair in tables if partition in (pair[0], "p")]
        for term, table in tables + [(partition, "survival")] * ("event" in entry.options):
            after, before = (getattr(fit, table)(term) for fit in (named, res))
            for new, label in old.items():
                assert_allclose(
                    after.loc[after["subgroup"] == new, ["fit", "se"]],
                    before.loc[before["subgroup"] == label, ["fit", "se"]],
                    rtol=ROUNDING,
                )
        back = back.relabel(old, partition)
    found, expected = numbers(entry, named, data), numbers_of(name)
    unlabelled = ("criteria", "fitted", "random", "prediction", "forecast", "risk", "event test")
    assert_same(
        *(
            {k: x for k, x in side.items() if k.startswith(unlabelled)}
            for side in (found, expected)
        ),
        ROUNDING,
    )
    assert_same(numbers(entry, back, data), expected, ROUNDING)


@entries(quick=QUICK_VERDICTS)
def test_saving_and_loading_change_nothing(name, tmp_path):
    entry, res, data = awkward_entry(ENTRIES[name]), awkward_fit(name), awkward_cohort()
    res.save(tmp_path / "fit")
    loaded = samem.load(tmp_path / "fit")
    assert_same(everything(entry, loaded, data), everything(entry, res, data), ROUNDING)
    assert str(loaded.summary()) == str(res.summary())
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


@entries(quick=QUICK_VERDICTS)
def test_a_file_without_the_data_keeps_the_summary_and_the_forecasts(name, tmp_path):
    res, rows = awkward_fit(name), awkward_cohort().dropna().sort_index().head(30)
    rows[NAMES["id"]] += ", a newcomer"
    past = rows.groupby(NAMES["id"]).head(3)
    res.save(tmp_path / "fit", remove_data=True)
    assert b"no. 37" not in (tmp_path / "fit").read_bytes()
    bare = samem.load(tmp_path / "fit")
    assert str(bare.summary()) == str(res.summary())
    for ours, theirs in ((bare, res), (bare.recommended, res.recommended)):
        assert_allclose(
            ours.get_prediction(rows, history=past).summary_frame(),
            theirs.get_prediction(rows, history=past).summary_frame(),
            rtol=ROUNDING,
        )
