"""Each entry again, on a frame whose names and labels look like code or markup."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from tests.catalogue import ENTRIES, cohort, fitted, numbers

#: Markup in HTML, LaTeX and matplotlib (where it is an error), and both of Python's quotes.
MARKUP = r"""<u>&lt;$\nil$%#_{'""" + '"'
#: A spreadsheet evaluates a cell that starts with the first; a legend hides the second.
LABELS = {2: f"=up{MARKUP}", 1: f"_down{MARKUP}"}

#: Besides markup, these have the characters of a formula, a keyword, or another's name.
NAMES = {name: f"{name} {MARKUP}" for name in cohort()} | {
    "id": "patient (no.) | id",
    "time": "years ~ since + entry",
    "exit": "time",
    "age": "class",
    "z": "s",
    "dose": "µg/kg: dose",
    "arm": f"=arm {MARKUP}",
    "smoker": "smoker, ever?",
}
#: Strings are matched so that they are passed over; so are the names of functions and options.
_WORD = re.compile(r"'[^']*'|\b\w+\b(?!\(|=[^=])")
_CODE, _COLUMNS = (
    ("event", "membership"),
    ("groups", "time", "offset", "exposure", "limits", "weights", "cluster", "subset"),
)


def _code(code):
    if isinstance(code, list):
        return [_code(part) for part in code]
    return _WORD.sub(lambda m: f"Q({NAMES[m[0]]!r})" if m[0] in NAMES else m[0], code)


def _column(value):
    return tuple(map(_column, value)) if isinstance(value, tuple) else NAMES.get(value, value)


def awkward_entry(entry):
    options = {k: _code(x) for k, x in entry.options.items() if k in _CODE}
    options |= {k: _column(x) for k, x in entry.options.items() if k in _COLUMNS}
    if labels := entry.options.get("variable_labels"):
        options["variable_labels"] = {NAMES[k]: f"={x} {MARKUP}" for k, x in labels.items()}
    if "event" in options:  # with its name and the rows' order gone, nothing marks the visits' time
        options["time"] = NAMES["time"]
    fitting = dict(entry.fitting)
    if "memberships" in fitting:
        fitting["memberships"] = {NAMES[k]: NAMES[x] for k, x in fitting["memberships"].items()}
    return replace(entry.but(**options), formula=_code(entry.formula), fitting=fitting, names=NAMES)


def awkward_cohort():
    """The cohort renamed and shuffled, in float32, with ids of text that sort in another order."""
    data = cohort()
    data["id"] = data["id"].map(lambda i: f"no. {(37 * i) % 101}")
    for name in ("arm", "stage"):
        data[name] = data[name].cat.rename_categories(lambda level: f"@{level}{MARKUP}")
    data = data.astype(dict.fromkeys(data.select_dtypes(float), np.float32))
    return data.sample(frac=1, random_state=0).rename(columns=NAMES)


@cache
def awkward_fit(name):
    return awkward_entry(ENTRIES[name]).fit(awkward_cohort())


def relabelled(res):
    """Swap the first two subgroups of every partition, and give them awkward labels."""
    for partition in res.n_subgroups.index[res.n_subgroups > 1]:
        first, second = res.posterior(partition).columns[:2]
        res = res.relabel(pd.Series({second: LABELS[2], first: LABELS[1]}), partition)
    return res


@cache
def numbers_of(name, *, awkward=False, recommended=False):
    """Return the numbers of a fit that several laws compare with."""
    entry, res, data = ENTRIES[name], fitted(name), cohort()
    if awkward:
        entry, res, data = awkward_entry(entry), awkward_fit(name), awkward_cohort()
    return numbers(entry, res.recommended if recommended else res, data)
