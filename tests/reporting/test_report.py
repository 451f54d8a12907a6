"""The HTML report and the command line."""

import base64
from html.parser import HTMLParser

import matplotlib
import pytest
from matplotlib import pyplot

import samem
from samem import __main__ as command
from samem.exceptions import OptionError
from samem.reporting import checklist
from samem.reporting.calls import repeating_call


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def written(results, folder):
    backend = matplotlib.get_backend()
    results.report(folder / "report.html")
    assert (matplotlib.get_backend(), pyplot.get_fignums()) == (backend, [])
    return Page(folder / "report.html")


def test_the_report_is_self_contained_and_names_no_subject(fitted, tmp_path):
    page = written(fitted, tmp_path)
    pictures = [link for link in page.links if not link.startswith("#")]
    assert len(pictures) == 4
    for link in pictures:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    assert not {"b", "script", "link"} & set(page.tags)
    assert all(name in page.text for name in ("<b>", "a&b", "50%_x", "$cost$", "seed=0"))
    assert "patient-" not in page.text


@pytest.mark.usefixtures("blank_pictures")
def test_the_report_says_what_removed_data_cost(stripped, tmp_path):
    page = written(stripped, tmp_path)
    assert page.tags.count("img") == 2
    assert page.text.count("the data were removed") == 3


@pytest.mark.usefixtures("blank_pictures")
def test_a_model_with_no_smooth_terms(plain, tmp_path):
    assert written(plain, tmp_path).tags.count("img") == 2


def test_the_call_repeats_the_fit(fitted, cohort):
    names = {"samem": samem, "data": cohort}
    again = eval(repeating_call(fitted._fitted), names)
    assert again.params.equals(fitted.params)


def test_visit_times_and_distributions_match_pandas(fitted, cohort):
    used = cohort.dropna()
    (visits,) = checklist.visit_times(fitted._fitted)
    last = used.groupby("id")["$cost$"].agg(["max", "size"]).query("size == 8")["max"]
    assert visits.data[-1][:4] == ["8", "58", f"{last.mean():.4f}", f"{last.std():#.3g}"]
    numeric, categorical = checklist.distributions(fitted._fitted)
    assert numeric.data[1][:4] == [
        "y",
        "rows",
        f"{used['y'].mean():.2f}",
        f"{used['y'].std():.3g}",
    ]
    counts = {row[1]: int(row[2]) for row in categorical.data[1:]}
    assert counts == used.groupby("id")["arm"].first().value_counts().to_dict()


def test_a_bad_path_is_refused(plain, tmp_path, capsys):
    for path in (tmp_path, tmp_path / "absent" / "report.html", None):
        with pytest.raises(OptionError):
            plain.report(path)
    with pytest.raises(SystemExit):
        command.main(["--report", str(tmp_path)])
    assert "is a folder" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_prints_the_summary_and_writes_the_report(monkeypatch, tmp_path, capsys):
    fit = samem.SAMEM.fit
    # A narrower search keeps the test quick.
    monkeypatch.setattr(samem.SAMEM, "fit", lambda self: fit(self, max_subgroups=2, n_starts=2))
    command.main(["--report", str(tmp_path / "pbc.html")])
    assert "1,945 rows of 312 subjects" in capsys.readouterr().out
    assert "The curves of every candidate for s(time)" in Page(tmp_path / "pbc.html").text
