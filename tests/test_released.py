"""The two promises: released programs keep working, and released files keep opening."""

import inspect
import json
import pickle
from functools import cache
from itertools import product

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import samem
from tests.saved.generate import FITS, FOLDER, build, figures, find

pytestmark = pytest.mark.filterwarnings("ignore::samem.exceptions.SAMEMWarning")

KEPT = sorted(path for path in FOLDER.glob("version*/*.json") if path.stem in FITS)
EACH_FIT = pytest.mark.parametrize("kept", KEPT, ids=lambda path: f"{path.parent.name}-{path.stem}")
OPENERS = {
    "save": samem.load,
    "bare": samem.load,
    "pickle": lambda path: pickle.loads(path.read_bytes()),
    "joblib": joblib.load,
}
#: Version 1 took a newcomer's label under the backfit as known.
CORRECTED = {("version1", "backfit", name) for name in ("forecast", "lazy errors")}
SIGNATURES = {
    f"{path.parent.name}-{name}": arguments
    for path in sorted(FOLDER.glob("version*/signatures.json"))
    for name, arguments in json.loads(path.read_text()).items()
}


def each_way():
    """A plain pickle holds no verdict, so its summary takes seconds. Two stand for the rest."""
    for kept, way in product(KEPT, OPENERS):
        is_slow = way in ("pickle", "joblib") and kept.stem not in ("strict", "ordinal")
        name = f"{way}-{kept.parent.name}-{kept.stem}"
        yield pytest.param(kept, way, id=name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize(("kept", "way"), list(each_way()))
def test_results_open_with_the_same_answers(kept, way):
    loaded, expected = OPENERS[way](kept.with_suffix(f".{way}")), json.loads(kept.read_text())
    for name, values in figures(loaded).items():
        is_recomputed = way in ("pickle", "joblib") and name.startswith("lazy")
        if not is_recomputed and (kept.parent.name, kept.stem, name) not in CORRECTED:
            assert_allclose(values, expected[name], rtol=1e-6, atol=1e-9, err_msg=name)
    assert "s(time)" in str(loaded.summary())
    if way != "bare":
        assert_allclose(np.ravel(loaded.fittedvalues.iloc[::50]), expected["fitted"], rtol=1e-6)


@cache
def new_fit(name):
    """The same model stands behind the files of every version."""
    return build(name)[0].fit(n_subgroups=1)


@EACH_FIT
def test_a_pickled_model_fits_as_a_new_one_does(kept):
    model, fresh = pickle.loads(kept.with_suffix(".model").read_bytes()), new_fit(kept.stem)
    assert model.formula == fresh.model.formula
    assert_allclose(model.fit(n_subgroups=1).llf, fresh.llf, rtol=1e-8)


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_names_take_their_released_arguments(name):
    found = find(name.split("-")[1])
    if SIGNATURES[name] is None:
        return
    now = [p for p in inspect.signature(found).parameters.values() if p.name != "self"]
    by_name = {p.name: p for p in now}
    for position, (argument, kind, default) in enumerate(SIGNATURES[name]):
        parameter = by_name.pop(argument)
        assert parameter.kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or now[position] is parameter
        assert default is None or repr(parameter.default) == default
    assert all(p.default is not p.empty for p in by_name.values())
