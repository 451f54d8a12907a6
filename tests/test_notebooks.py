"""The comparison by which CI finds a stale notebook."""

import json

import pytest

from tests.notebooks import FOLDER, WIDGET, differences, same_text


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("p 0.217", "p 0.218", True),
        ("p 0.217", "p 0.219", False),
        ("p 0.2", "p 0.26", False),
        ("gap  0.00", "gap -0.00", True),
        ("slope 0.25", "slope -0.25", False),
        ("BIC 2,596.012345", "BIC 2,596.012871", True),
        ("BIC 2,596.0", "BIC 2,597.0", False),
        ("7.6e-08", "7.5e-08", True),
        ("7.6e-08", "7.6e-09", False),
        ("sizes 34/12/16", "sizes 33/13/16", False),
        ("5 subgroups", "4 subgroups", False),
        ("gain 5 s(time)", "gain 4 s(time)", False),
        ("5 distinct", "5 unresolved", False),
        ("1.5", "1.5 2.5", False),
        ("samem 0.3.0 took 1.9 s.", "samem 1.0.0.dev1 took 12 s.", True),
    ],
)
def test_only_rounding_timings_and_versions_may_differ(old, new, same):
    assert same_text(old, new) is same


def notebook(*outputs):
    return {"cells": [{"source": "Prose"}, {"outputs": list(outputs)}]}


def shown(data):
    return {"output_type": "display_data", "data": data}


def stream(name, text):
    return {"output_type": "stream", "name": name, "text": text}


def test_bars_paths_pixels_and_the_timing_of_streams_are_ignored():
    old = notebook(
        stream("stderr", "DataWarning: 3 rows\n"),
        stream("stdout", "one\ntwo\n"),
        shown({"image/png": "AAAA"}),
    )
    new = notebook(
        shown({WIDGET: {}, "text/plain": "samem: 0 fits"}),
        stream("stdout", "one\n"),
        stream("stderr", "\rsamem: 7 fits [00:02, 3.1 fits/s]\r   \r"),
        stream("stderr", "/a/ipykernel_7/42.py:1: DataWarning: 3 rows\n"),
        stream("stdout", "two\n"),
        shown({"image/png": "BBBB"}),
    )
    assert list(differences(old, new)) == []


def test_a_changed_table_a_new_warning_and_a_lost_picture_are_reported():
    old, new = (
        notebook(shown({"text/html": f"<tr><th>p</th><td>{p}</td></tr>", "text/plain": "<Fit>"}))
        for p in (0.217, 0.433)
    )
    (diff,) = differences(old, new)
    assert diff.startswith("--- cell 1, stored") and "\n-p 0.217\n+p 0.433" in diff
    (diff,) = differences(notebook(), notebook(stream("stderr", "DataWarning: 3 rows\n")))
    assert diff.endswith("+DataWarning: 3 rows")
    (diff,) = differences(notebook(shown({"image/png": "AAAA"})), notebook())
    assert diff.endswith("-[picture]")


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_needs_only_the_installed_package(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    code = "".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    assert [word for word in ("formatwarning", "showwarning", "tests/") if word in code] == []
