"""Settings shared by every test: no display, property tests that repeat exactly, a small frame."""

import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep tests that share a cached fit on one worker: a law's entry, or else a file's tests."""
    for item in items:
        entry = item.path.parent.name == "laws" and getattr(item, "callspec", None)
        item.add_marker(pytest.mark.xdist_group(entry.id if entry else item.path.stem))


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """Workers share the cores, so BLAS must not take them all."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def make_frame():
    def make(seed=0, n_subjects=20):
        rng = np.random.default_rng(seed)
        subject = np.repeat(np.arange(n_subjects), rng.integers(3, 8, n_subjects))
        size = len(subject)
        frame = pd.DataFrame(
            {
                "id": subject + 101,
                "time": rng.uniform(0, 10, size),
                "x": rng.normal(size=size),
                "y": rng.lognormal(size=size),
                "age": rng.uniform(30, 70, n_subjects)[subject],
                "sex": np.array(["f", "m"], dtype=object)[subject % 2],
                "stage": rng.integers(1, 4, size),
                "flag": rng.random(size) < 0.5,
            }
        )
        return frame.sort_values(["id", "time"], ignore_index=True)

    return make


@pytest.fixture
def frame(make_frame):
    return make_frame()


@pytest.fixture(scope="session")
def assert_same():
    """Compare two (blueprint, dataset) pairs in everything that a fit depends on."""

    def check(first, second):
        assert first[0].linear_names == second[0].linear_names
        assert [t.basis for t in first[0].smooths] == [t.basis for t in second[0].smooths]
        for name in ("endog", "linear", "smooth", "random", "starts"):
            values = [getattr(dataset.design, name) for _, dataset in (first, second)]
            np.testing.assert_allclose(*values, rtol=1e-12, atol=1e-12)

    return check
