"""Notes are kept as data, and worded under the labels of the moment."""

import ast
import pickle
from pathlib import Path
from string import Formatter

import numpy as np
import pandas as pd
import pytest

import samem
from samem.persistence import files, migrations
from samem.results import notes
from tests.saved.generate import FOLDER

pytestmark = pytest.mark.filterwarnings("ignore::samem.exceptions.SAMEMWarning")


def test_every_note_that_is_made_has_words_for_its_values():
    """Most notes need a fit in trouble, so a misspelt one would first fail in a user's hands."""
    made = [
        call
        for path in Path(samem.__file__).parent.rglob("*.py")
        if "note(" in (source := path.read_text(encoding="utf-8"))
        for call in ast.walk(ast.parse(source))
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "note"
    ]
    kinds = {
        (kind.value, frozenset(keyword.arg for keyword in call.keywords))
        for call in made
        for kind in (call.args[0], *(getattr(call.args[0], b, None) for b in ("body", "orelse")))
        if isinstance(kind, ast.Constant) and kind.value != "coverage"
    }
    assert len(kinds) > 25
    for kind, given in kinds:
        assert {name for _, name, _, _ in Formatter().parse(notes._WORDS[kind]) if name} == given


def test_a_note_names_a_subgroup_by_its_present_label():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(40), 6), "time": np.tile(np.arange(6.0), 40)})
    data["y"] = 3 * data["time"] * (data["id"] < 12) + rng.normal(size=len(data))
    data = data.query("id >= 12 or time < 3")
    res = samem.from_formula("y ~ s(time, df=2) + (1|id)", data).fit(n_subgroups=2, n_starts=2)
    renamed = pickle.loads(pickle.dumps(res.relabel({2: "{early}", 1: "late"})))
    for fit, label in ((res, "2"), (renamed, "{early}")):
        (text,) = (text for text in fit._fitted.notes if "had no visits" in text)
        assert text.startswith(f"On s(time), subgroup {label} had")
        # The releases saved this very sentence, which must follow the labels too.
        assert migrations._notes_as_data((text,)) == [("coverage", {})]


def test_released_files_keep_their_notes_word_for_word():
    seen = []
    for path in sorted(FOLDER.glob("version[12]/*.bare")):  # later formats keep notes as data
        saved = list(files.read(path)["content"]["notes"])
        assert samem.load(path)._fitted.notes == saved
        seen += saved
    assert seen
