"""What the plots draw, and where."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from matplotlib.cbook import is_math_text
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text

import samem
from samem.exceptions import DataError, OptionError
from samem.reporting.canvas import fill_style, line_style, literal

PLOTS = {
    "plot_curves": (),
    "plot_bic": (),
    "plot_trajectories": (),
    "plot_comparison": (["arm", "$cost$"],),
    "plot_diagnostics": (),
    "plot_check": (),
}


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_is_labelled_in_plain_text(fitted, name):
    figure = getattr(fitted, name)(*PLOTS[name])
    figure.draw_without_rendering()
    assert pyplot.get_fignums() == [figure.number]
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)
    texts = [text.get_text() for text in figure.findobj(Text)]
    assert any(r"\$cost\$" in text for text in texts)
    assert not any(map(is_math_text, texts))


@pytest.mark.parametrize("name", PLOTS)
def test_without_data(stripped, name):
    if name == "plot_check":
        assert stripped.plot_check().axes[0].get_title() == "Mean"
    elif name in ("plot_curves", "plot_bic"):
        assert len(getattr(stripped, name)().axes) == 2
    else:
        with pytest.raises(DataError, match="remove_data"):
            getattr(stripped, name)(*PLOTS[name])
        assert not pyplot.get_fignums()


def test_curves_and_bands_are_those_of_the_table(fitted):
    (axes,) = fitted.plot_curves("$cost$", alpha=0.2, simultaneous=True).axes
    table = fitted.curves("$cost$", alpha=0.2, simultaneous=True).groupby("subgroup")
    for line, band, (_, curve) in zip(axes.lines, axes.collections, table, strict=True):
        np.testing.assert_allclose(line.get_xydata(), curve[["x", "fit"]])
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(curve["upper"].max())
    assert [line.get_label() for line in axes.lines] == ["1 (n = 40)", "2 (n = 20)"]


def test_another_candidate_and_the_path(searched):
    (axes,) = searched.plot_curves(n_subgroups=1).axes
    assert (len(axes.lines), len(axes.collections)) == (1, 0)
    (axes,) = searched.plot_bic().axes
    np.testing.assert_allclose(axes.lines[0].get_ydata(), searched.bic_path["icl"])
    assert axes.lines[1].get_ydata() == pytest.approx([searched.icl])


def test_partial_residuals_are_the_curve_plus_the_subjects_own_part(fitted, cohort):
    figure, used = fitted.plot_trajectories(scale="partial"), cohort.dropna()
    own_part = fitted.resid + used["id"].map(fitted.random_effects["Intercept"])
    for subgroup, axes in enumerate(figure.axes, 1):
        rows = used[used["falling"] == (subgroup == 2)].sort_values("$cost$")
        x, y = axes.lines[0].get_xydata()[np.argsort(axes.lines[0].get_xdata())].T
        curve = fitted.curves(at=x).query("subgroup == @subgroup")["fit"].to_numpy()
        np.testing.assert_allclose(y, curve + own_part[rows.index], atol=1e-6)


def test_a_lone_term_is_drawn_on_the_response_scale(searched):
    axes = searched.plot_trajectories().axes[0]
    assert axes.get_ylabel() == "signal"
    assert np.isin(axes.lines[0].get_ydata(), searched.model.endog).all()
    assert axes.lines[-1].get_ydata().mean() == pytest.approx(10, abs=0.3)


def test_sampling_is_announced(fitted):
    first, second = fitted.plot_trajectories(max_subjects=25).axes
    assert len(first.collections[0].get_segments()) == 25
    assert "a random 25 of 40" in first.get_title()
    assert "random" not in second.get_title()


@pytest.mark.parametrize("method", ["subject", "pooled"])
def test_comparison_shows_the_tables_means_in_the_curves_colours(fitted, method):
    def doubled(x):
        return 2 * x

    variables = ["arm", "falling", "doubled(other)"]
    table = fitted.compare(variables, method=method)[["mean_1", "mean_2"]]
    bars, _, boxes = fitted.plot_comparison(variables, method=method).axes
    heights = [bar.get_height() for bar in bars.patches]
    np.testing.assert_allclose(heights, table.iloc[:3].to_numpy().T.ravel())
    np.testing.assert_allclose(boxes.lines[-1].get_ydata(), table.iloc[-1])
    colours = [to_hex(line.get_color()) for line in fitted.plot_curves("$cost$").axes[0].lines]
    assert [to_hex(box.get_facecolor()) for box in boxes.patches] == colours
    assert [to_hex(bar.get_facecolor()) for bar in bars.patches[::3]] == colours


def test_styles_differ_past_the_palette():
    for style in (line_style, fill_style):
        assert len({tuple(style(g).values()) for g in range(28)}) == 28
    assert not literal("_hidden").startswith("_")


def test_the_callers_axes_or_figure(fitted):
    figure = Figure()
    axes = figure.subplots(1, 2)
    assert fitted.plot_curves(ax=axes) is figure
    assert [len(own.lines) for own in axes] == [2, 1]
    whole = Figure()
    assert fitted.plot_bic(fig=whole.subfigures(2)[0]) is whole
    for bad in ({"ax": axes[0]}, {"ax": figure}, {"fig": figure}, {"ax": axes, "fig": figure}):
        with pytest.raises(OptionError):
            fitted.plot_curves(**bad)
    assert not pyplot.get_fignums()


def test_no_smooth_terms(plain):
    assert len(plain.plot_diagnostics().axes) == 2
    with pytest.raises(OptionError, match="no smooth term"):
        plain.plot_curves()


@pytest.mark.parametrize("kind", ["dates", "zoned", "durations"])
def test_dates_and_durations_are_on_the_axis(cohort, kind):
    when = pd.to_timedelta(cohort["$cost$"] * 30, unit="h").dt.round("s")
    if kind != "durations":
        when += pd.Timestamp("2021-03-01", tz="Asia/Tokyo" if kind == "zoned" else None)
    frame = cohort.assign(when=when).dropna()
    results = samem.from_formula("y ~ s(when) + (1|id)", frame).fit(n_subgroups=1)
    for figure in (results.plot_curves(), results.plot_trajectories(max_subjects=60)):
        (axes,) = figure.axes
        last = axes.lines[0].get_xdata().max()
        if kind == "durations":
            assert axes.get_xlabel() == "when (hours)"
            assert last == pytest.approx(frame["when"].max() / pd.Timedelta(hours=1))
        else:
            assert last == pytest.approx(dates.date2num(frame["when"].max()), abs=1e-6)
            assert isinstance(axes.xaxis.get_major_formatter(), dates.ConciseDateFormatter)


def test_a_displayed_figure_is_closed_only_under_the_inline_backend(fitted, monkeypatch):
    figure = fitted.plot_bic()
    figure._repr_mimebundle_()
    assert pyplot.get_fignums()
    monkeypatch.setattr(matplotlib, "get_backend", lambda: "inline")
    figure._repr_mimebundle_()
    assert not pyplot.get_fignums()


def test_an_overlay_holds_every_subgroup_and_no_subject(fitted):
    (axes,) = fitted.plot_trajectories(overlay=True).axes
    paths = [line for line in axes.lines if "(n = " in line.get_label()]
    for line, (_, path) in zip(paths, fitted.trajectories().groupby("subgroup"), strict=True):
        np.testing.assert_allclose(line.get_xydata(), path[["x", "fit"]])
    assert len(axes.collections) == 2  # the bands


def test_every_term_is_drawn_where_none_stands_out(fitted):
    res = fitted.model.fit(n_subgroups=1)
    titles = [axes.get_title() for axes in res.plot_trajectories().axes]
    assert [title.splitlines()[0] for title in titles] == [r"s(Q('\$cost\$'))", "s(other)"]


def test_under_dropout_the_dots_follow_the_dashes_and_not_the_path():
    rng, who, time = np.random.default_rng(0), np.arange(1800) // 6, np.arange(1800.0) % 6
    y = rng.normal(size=300)[who] + 0.3 * time + rng.normal(0, 0.3, 1800)
    data = pd.DataFrame({"id": who, "time": time, "y": y})
    data = data[data.groupby("id")["y"].cummax().groupby(who).shift().fillna(0) < 1]
    res = samem.from_formula("y ~ s(time, df=3) + (1|id)", data).fit(n_subgroups=1)
    (axes,) = res.plot_trajectories().axes
    _, dots, dashes, _, path = (line.get_ydata() for line in axes.lines)
    np.testing.assert_allclose(dots, data.groupby("time")["y"].mean())
    assert np.abs(dots - dashes).max() < 0.1 < (path[-1] - dots[-1]) / 5
    counts = {t.get_position()[0]: int(t.get_text()) for t in axes.texts if t.get_text().isdigit()}
    assert counts == data["time"].value_counts().to_dict()
    assert set(counts) <= set(axes.get_xticks())


def test_a_lone_visit_does_not_stretch_the_axis_and_the_rug_marks_the_rest(cohort):
    data = cohort.dropna().assign(other=lambda d: d["other"].mask(d.index == 0, -1.37))
    res = samem.from_formula("y ~ s(other) + (1|id)", data).fit(n_subgroups=1)
    for figure in (res.plot_curves(), res.plot_trajectories()):
        (axes,) = figure.axes
        assert -0.2 < axes.get_xlim()[0] < 0
        assert np.isin(axes.patches[0].get_path().vertices[:, 0], data["other"]).all()
        assert "seen then or later" not in [text.get_text() for text in axes.texts]


def test_residuals_are_normalised_under_serial_errors_and_heavy_tails():
    rng, who, time = np.random.default_rng(0), np.arange(1200) // 8, np.arange(1200.0) % 8
    errors = rng.multivariate_normal(np.zeros(8), 0.8 ** abs(time[:8, None] - time[:8]), 150)
    y = (errors / np.sqrt(rng.chisquare(4, (150, 1)) / 4)).ravel()
    data = pd.DataFrame({"id": who, "time": time, "y": y}).sample(frac=1, random_state=0)
    options = {"groups": "id", "time": "time", "cov_struct": "ar1", "tails": "t"}
    res = samem.from_formula("y ~ time", data, **options).fit()
    raw, white = res.resid.sort_index(), res.resid_quantile.sort_index()
    assert raw.kurt() > 2 and raw.corr(raw.groupby(who).shift()) > 0.7
    assert abs(white.kurt()) < 0.6 and abs(white.corr(white.groupby(who).shift())) < 0.08
    assert res.plot_diagnostics().axes[0].get_ylabel() == "Quantile residual"
