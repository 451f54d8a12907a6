import io
import threading

import joblib
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import samem
from samem.estimation import search
from samem.evidence import verdicts
from samem.support import parallel
from tests.dense import FORMULA, fitted, small_cohort


def outputs(n_jobs):
    res = fitted(n_jobs=n_jobs, n_starts=4)
    test = res.bootstrap_lrt("x1", n_boot=2, n_jobs=n_jobs)
    stable = res.stability(2, n_jobs=n_jobs)
    best = res.model.fit(max_subgroups=3, n_starts=2, n_jobs=n_jobs).recommended
    power = best.detectable("x1", shares=[0.3, 0.5], n_sim=3)["distance"]
    verdict = best.params, best.evidence["bic_continuum"], best.evidence["pvalue"], power
    return pd.concat(
        [res.params, pd.Series(test.replicates), stable.subgroups["jaccard"], *verdict]
    )


def test_results_do_not_depend_on_n_jobs():
    pd.testing.assert_series_equal(outputs(1), outputs(2), rtol=1e-9)


@pytest.mark.filterwarnings("ignore")  # Dask's own, about ports and shutting down
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as stream,
        joblib.parallel_config(backend="dask"),
    ):
        remote = outputs(-1)
    assert stream.data
    pd.testing.assert_series_equal(outputs(1), remote, rtol=1e-9)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_workers_use_one_blas_thread():
    with joblib.parallel_config(backend="loky", inner_max_num_threads=2):
        assert all(found <= {1} for found in parallel.run_all(blas_threads, [()] * 2, n_jobs=2))


def test_the_bar_appears_only_for_a_person(capsys, monkeypatch):
    monkeypatch.setattr(parallel, "_PATIENCE", 0.0)
    fitted()
    assert capsys.readouterr().err == ""
    fitted(progress=True)
    assert "samem" in capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    fitted(progress=False)
    assert capsys.readouterr().err == ""
    fitted()
    assert "samem" in capsys.readouterr().err


def test_an_interrupted_fit_leaves_the_model_usable(monkeypatch):
    model, threads = samem.from_formula(FORMULA, small_cohort()[0]), blas_threads()

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(search, "restart", interrupt)
        with pytest.raises(KeyboardInterrupt):
            model.fit(n_subgroups=2)
    assert blas_threads() == threads
    assert model.fit(n_subgroups=2).llf == fitted().llf


def test_an_interrupted_verdict_leaves_the_results_usable(monkeypatch):
    model = samem.from_formula(FORMULA, small_cohort()[0])
    res, untouched = (model.fit(max_subgroups=3, n_starts=2) for _ in range(2))

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(verdicts, "find_kinds", interrupt)
        with pytest.raises(KeyboardInterrupt):
            res.summary()
    assert str(res.summary()) == str(untouched.summary())


def test_the_bar_names_the_stage_during_one_long_piece_of_work(monkeypatch):
    shown = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "standard errors" in text:
                shown.set()
            return super().write(text)

    monkeypatch.setattr(parallel, "_PATIENCE", 0.01)
    monkeypatch.setattr("sys.stderr", Terminal())
    with parallel.progress_bar(None, "", stage="standard errors"):
        assert shown.wait(60)


def test_a_bar_that_was_asked_for_goes_on_into_the_verdict(capsys, monkeypatch):
    monkeypatch.setattr(parallel, "_PATIENCE", 0.0)
    res = fitted(progress=True)
    capsys.readouterr()
    assert len(res.evidence) and "verdict" in capsys.readouterr().err
