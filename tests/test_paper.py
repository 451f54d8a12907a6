"""What the README, the manual and the command say of the paper's PBC analysis."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import samem
from samem import __main__ as command
from samem.exceptions import OptionError
from samem.paper import Reproduction

PUBLISHED = samem.datasets.load_pbc_published()


@pytest.fixture(scope="module")
def paper():
    return Reproduction()


@pytest.mark.slow
def test_the_cohort_reproduces_and_the_numbers_of_subgroups_do_not(paper):
    table = paper.table
    assert (set(table.loc["Patients"]), set(table.loc["Visits"])) == ({"62"}, {"687"})
    assert table.loc["Sizes on time", ["published", "fixed"]].tolist() == ["34/12/16", "34/12/16*"]
    for name in ("free", "default"):
        assert paper.fits[name].n_subgroups.tolist() != [3, 1, 1]
        assert table.loc["Distinct subgroups", name] == "none"


@pytest.mark.slow
def test_only_the_initial_fit_gives_the_coefficients(paper):
    values = paper.table.loc[["Intercept", "Female", "Drug", "Older"]].astype(float)
    assert values.pop("published").tolist() == [0.833, -0.662, 0.18, -0.177]
    gaps = values.sub(PUBLISHED.params.to_numpy(), axis=0).abs().max()
    assert gaps.pop("GEE") < 0.01
    assert gaps.min() > 0.1


@pytest.mark.slow
def test_the_backfit_is_labelled_as_published_and_finds_the_fast_risers(paper):
    found, published = (
        paper.fits["backfit"].memberships["s(time)"],
        PUBLISHED.memberships["s(time)"],
    )
    assert set(found.index[found == 2]) == set(published.index[published == 2])
    assert paper.table.loc["Same subgroup", "backfit"] == f"{found.eq(published).mean():.0%}"


@pytest.mark.slow
def test_table_4_differs_in_one_cell(paper):
    cells = paper.comparison().stack().unstack(1)
    differ = cells[cells["published"] != cells["samem"]]
    assert differ.to_dict("index") == {
        ("log(prothrombin)", "p_12"): {"published": "2.1e-12", "samem": "6.1e-12"}
    }
    assert paper.table["fixed"].iloc[-2:].tolist() == ["27/27*", "26/27"]
    with pytest.raises(OptionError, match="'fixed' or 'backfit', not 'free'"):
        paper.comparison("free")


@pytest.mark.slow
def test_only_the_curves_on_time_lie_inside_the_bands(paper):
    shares = paper.table["fixed"].filter(like="In band").str.rstrip("%").astype(int)
    assert shares.pop("In band: time") >= 95
    assert shares.max() < 60


@pytest.mark.slow
def test_figure_1_pairs_each_curve_with_the_published_one(paper):
    for ax, name in zip(paper.plot_curves(fig=Figure()).axes, ["fixed", "backfit"], strict=True):
        for g, solid, dashed in zip([1, 2, 3], ax.lines[::2], ax.lines[1::2], strict=True):
            assert (solid.get_color(), dashed.get_linestyle()) == (dashed.get_color(), "--")
            ours, theirs = paper.fits[name].curves("time"), PUBLISHED.curves(dashed.get_xdata())
            np.testing.assert_allclose(solid.get_ydata(), ours["fit"][ours["subgroup"] == g])
            np.testing.assert_allclose(dashed.get_ydata(), theirs["fit"][theirs["subgroup"] == g])


@pytest.mark.slow
def test_the_command_prints_the_table_and_writes_the_report(paper, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("samem.paper.Reproduction", lambda: paper)
    command.main(["--paper", "--report", str(path := tmp_path / "paper.html")])
    assert capsys.readouterr().out == f"{paper}\n\nThe report is in {path}\n"
    page = path.read_text()
    assert (page.count("<table"), page.count("data:image/png"), "&lt;2e-16" in page) == (2, 3, True)

    def fill_the_disk(descriptor):
        raise OSError("No space left")

    monkeypatch.setattr(paper, "as_html", lambda: "new")
    monkeypatch.setattr("os.fsync", fill_the_disk)
    with pytest.raises(SystemExit):
        command.main(["--paper", "--report", str(path)])
    assert capsys.readouterr().err == "Cannot write the report: No space left\n"
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], page)
