import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from samem.exceptions import DataWarning
from tests.building import build


def basis_of(frame, options="df=8", **arguments):
    return build(f"y ~ s(time, {options}) + (1|id)", frame, **arguments)[0].smooths[0].basis


def test_knots_come_from_the_kept_rows(frame):
    frame.loc[frame.time > 8, "y"] = np.nan
    kept = frame.dropna().time
    np.testing.assert_allclose(basis_of(frame).interior, np.quantile(kept, [0.2, 0.4, 0.6, 0.8]))
    uniform = np.linspace(kept.min(), kept.max(), 4)[1:-1]
    np.testing.assert_allclose(basis_of(frame, "knots='uniform'").interior, uniform)
    assert basis_of(frame, "knots=[5, 2]").interior == (2, 5)


@given(st.integers(0, 100), st.sampled_from([1, 0.1, 1e-8, np.pi]), st.integers(1, 3))
def test_weights_act_as_repeats_on_any_scale(make_frame, seed, scale, least):
    frame = make_frame(seed)
    repeats = least + frame.id % 4
    expected = np.quantile(np.repeat(frame.time, repeats), [0.2, 0.4, 0.6, 0.8])
    np.testing.assert_allclose(basis_of(frame, weights=repeats * scale).interior, expected)


@pytest.mark.parametrize("decimals", [0, 8])
def test_knots_of_a_large_skewed_frame(make_frame, decimals):
    frame = make_frame(n_subjects=3000).assign(time=lambda f: np.exp(f.time).round(decimals))
    repeats = 1 + frame.id % 3
    expected = np.quantile(np.repeat(frame.time, repeats), [0.2, 0.4, 0.6, 0.8])
    np.testing.assert_allclose(basis_of(frame, weights=repeats).interior, expected)


def test_irrational_weights_do_not_depend_on_scale(frame):
    first, second = (basis_of(frame, weights=frame.age * scale) for scale in (1, 1e-7))
    np.testing.assert_allclose(first.interior, second.interior)


@pytest.mark.parametrize(("waves", "degree"), [(2, 1), (3, 2), (4, 3), (5, 3)])
def test_few_waves_lower_the_basis(frame, waves, degree):
    # Sums such as 0.1 + 0.2 and 0.3 are one wave.
    frame["time"] = (frame.index % waves * 0.1 + frame.x) - frame.x
    with pytest.warns(DataWarning, match=f"only {waves} distinct values.*from 8 to {waves}"):
        basis = basis_of(frame)
    assert (basis.df, basis.degree) == (waves, degree)


def test_heavy_ties_lower_the_basis(frame):
    with pytest.warns(DataWarning, match="many tied values.*from 8 to 6"):
        basis_of(frame.assign(time=np.maximum(frame.time, frame.time.median())))


@settings(max_examples=100)
@given(st.integers(0, 10_000), st.integers(5, 12), st.integers(1, 4), st.booleans())
@pytest.mark.filterwarnings("ignore:.*was lowered")
def test_the_basis_always_has_full_rank(make_frame, seed, df, degree, uniform):
    rng, frame = np.random.default_rng(seed), make_frame()
    values = rng.choice(40, rng.integers(2, 15), replace=False)
    frame["time"] = rng.choice(values, len(frame), p=rng.dirichlet(np.full(len(values), 0.4)))
    frame.loc[:1, "time"] = values[:2]
    knots = "uniform" if uniform else "quantile"
    basis = basis_of(frame, f"df={df}, degree={degree}, knots={knots!r}")
    assert np.linalg.matrix_rank(basis(frame.time)) == basis.df <= df
