import copy
import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samem
from samem.exceptions import DataError, DataWarning, FormulaError, LoadError
from samem.persistence import files
from samem.persistence import format as saving
from tests.dense import fitted, small_cohort

DATA = small_cohort()[0].assign(
    id=lambda rows: "patient-" + rows["id"].astype(str), unused="secret"
)


@pytest.fixture(scope="module")
def res():
    data = DATA.copy()
    results = fitted("y ~ center(age) + C(u) + s(x1, df=2) + s(x2, df=2) + (1|id)", data)
    data.loc[:, "age"] = 0.0
    return results


def saved(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    "copied",
    [
        copy.deepcopy,
        lambda res: pickle.loads(pickle.dumps(res)),
        lambda res: samem.load(io.BytesIO(saved(res))),
    ],
)
@pytest.mark.slow
def test_copies_are_whole(res, copied):
    other = copied(res)
    assert str(other.summary()) == str(res.summary())
    for name in ("memberships", "bic_path", "evidence", "random_effects", "cov_re"):
        pd.testing.assert_frame_equal(getattr(other, name), getattr(res, name))
    pd.testing.assert_series_equal(other.predict(DATA), res.fittedvalues)
    pd.testing.assert_series_equal(other.initial_fit.params, res.initial_fit.params)
    assert other.model.fit(n_subgroups=2).llf == res.llf


def test_a_model_pickles_without_its_unused_columns(res):
    model = samem.from_formula(res.model.formula, DATA)
    assert b"secret" not in pickle.dumps(model)
    assert pickle.loads(pickle.dumps(model)).fit(n_subgroups=2).llf == res.llf


def test_a_fresh_process_summarises_predicts_and_plots(res, tmp_path):
    res.save(tmp_path / "saved")
    (tmp_path / "pickled").write_bytes(pickle.dumps(res))
    DATA.head(1).to_csv(tmp_path / "row.csv")
    code = (
        "import sys, pickle, pathlib, pandas, samem; folder = pathlib.Path(sys.argv[1])\n"
        "for r in samem.load(folder / 'saved'), pickle.loads((folder / 'pickled').read_bytes()):\n"
        "    r.summary().as_text(), r.plot_curves()\n"
        "    print(r.predict(pandas.read_csv(folder / 'row.csv')).item())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True)
    assert_allclose(np.array(printed.split(), dtype=float), [res.fittedvalues.iloc[0]] * 2)


def test_the_file_holds_only_builtins_arrays_and_the_models_columns(res):
    def check(value):
        if isinstance(value, np.ndarray):
            assert value.dtype != object
        elif type(value) in (dict, list, tuple):
            for item in value.items() if isinstance(value, dict) else value:
                check(item)
        else:
            assert type(value) in (str, bytes, int, float, bool, type(None))

    check(files.read(io.BytesIO(saved(res))))
    assert b"secret" not in saved(res)


def test_without_data_nothing_of_the_subjects_is_left_and_new_ones_are_predicted(res):
    def traces(file):
        ids = sum("patient".encode(code) in file for code in ("utf-8", "utf-32-le"))
        return ids, sum(value.tobytes() in file for value in DATA["y"].to_numpy())

    assert min(traces(saved(res))) > 0
    file = saved(res, remove_data=True)
    assert traces(file) == (0, 0)
    bare = samem.load(io.BytesIO(file))
    assert str(bare.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(bare.classify(DATA), res.memberships)
    assert_allclose(bare.predict(DATA, history=DATA), res.fittedvalues)
    with pytest.warns(DataWarning, match="history="):
        bare.predict(DATA)
    with pytest.raises(DataError, match="remove_data"):
        _ = bare.memberships

    other = copy.deepcopy(res)
    other.remove_data()
    assert traces(pickle.dumps(other)) == (0, 0)
    assert len(res.memberships) == 40


def test_the_callers_function_is_asked_for_only_when_needed():
    def squash(x):
        return np.tanh(x)

    res = samem.from_formula("y ~ squash(age) + s(x1, df=2) + (1|id)", DATA).fit(n_subgroups=1)
    loaded = samem.load(io.BytesIO(saved(res)))
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(), res.fittedvalues)
    with pytest.raises(FormulaError, match="squash.*eval_env"):
        loaded.predict(DATA)
    supplied = samem.load(io.BytesIO(saved(res)), eval_env={"squash": squash})
    assert_allclose(supplied.predict(DATA), res.fittedvalues)


def test_newer_damaged_and_foreign_files_are_refused(res):
    file = saved(res)
    number = res._fitted.estimate.fit.parameters.linear.tobytes()
    for content, message in [
        (
            pickle.dumps({**files.read(io.BytesIO(file)), "version": saving.VERSION + 1}),
            "Upgrade samem",
        ),
        (file[: len(file) // 2], "damaged"),
        (file.replace(number, bytes(len(number))), "checksum"),
        (b"", "damaged"),
        (pickle.dumps([1, 2]), "not a file of samem results"),
    ]:
        with pytest.raises(LoadError, match=message):
            samem.load(io.BytesIO(content))


def test_a_failed_save_leaves_the_old_file_whole(res, tmp_path, monkeypatch):
    path = tmp_path / "results.pickle"
    path.write_bytes(b"old")

    def full_disk(state, file, protocol):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(pickle, "dump", full_disk)
    with pytest.raises(OSError, match="no space"):
        res.save(path)
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]
