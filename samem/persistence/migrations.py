"""Steps that turn the saved content of each old format version into the next version's."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from samem.design.blueprint import Blueprint
from samem.frames.state import decode, encode

State = dict[str, Any]

_COVERAGE = "Curves stop where their members do; values asked for beyond that rest on little."
_RENAMED = {"partners": "by", "partner": "by", "clock": "time_variable"}


def _renamed(state: State) -> State:
    return {_RENAMED.get(name, name): value for name, value in state.items()}


def current_blueprint(old: State) -> State:
    """Bring a blueprint of any version up to date. A pickled model does not say which it has."""

    def term(old: State) -> State:
        response = old.get("response")  # was None in a model of one response
        return {"is_stacked": response is not None} | _renamed(old) | {"response": response or 0}

    def variable(old: State) -> State:
        return {"categories": {}} | old | {"expression": {"addresses": {}} | old["expression"]}

    state: State = {"supplied": [], "cluster": None, "spec": {}, "event": None, "members": []} | old
    state.setdefault("subject_columns", [old.get("group")])
    state["smooths"] = [*map(term, old["smooths"])]
    curves = old.get("curves", {"terms": [], "kept": (), "ranks": {}})
    state["curves"] = curves | {"terms": [*map(term, curves["terms"])]}
    state["event"] = state["event"] and {"censored": encode(())} | _renamed(state["event"])
    for kind in ("variables", "quantities"):
        state[kind] = {code: variable(saved) for code, saved in old[kind].items()}
    return state


Blueprint.migrate = current_blueprint


def current_dataset(old: State) -> State:
    """Bring a dataset of any version up to date."""
    no_by = encode((None,) * len(decode(old["design"]["smooth"])))
    return old | {"design": {"by": no_by, "course": []} | _renamed(old["design"])}


def _from_1(old: State) -> State:
    """Version 1 had a partition per term, and kept a fixed correlation among the parameters."""
    content = {**old, **copy.deepcopy({key: old[key] for key in ("estimate", "selection")})}
    estimate = content["estimate"]
    columns, paths = estimate["columns"], content["selection"]["paths"]
    name = columns["correlation"]
    fixed = None if name == "independence" else content["settings"]["fixed_correlation"]
    columns["means"] = columns["basis_means"]
    errors = name, fixed, columns["time_unit"], False, "time", 0
    columns["family"], columns["ranks"] = {"name": "gaussian", "errors": errors}, {}
    for power in columns["added"]:
        power["covariate"] = power["source"], power["position"]
    content["recommended"] = content["pairs"] = content["axes"] = content["independence"] = None
    content["tally"] = {**old["tally"], "n_events": (), "last_exit": 0.0}
    columns["strata"] = columns["hazard"] = None
    content["settings"] = {
        **old["settings"],
        "nugget": False,
        "tails": "normal",
        "family": "gaussian",
        "link": "identity",
        "limits": None,
    }
    if old["verdicts"] is not None:
        content["verdicts"] = [{**v, "pvalue": np.nan, "n_found": 0} for v in old["verdicts"]]
    estimate["covers"] = columns["scalings"] = (None,) * len(estimate["ranges"])
    content["selected"] = ()
    content["initial"] = old["initial"] and {
        **old["initial"],
        "family": "Gaussian",
        "link": "identity",
        "offset": None,
    }
    estimate["cores"], content["uncertainty"] = estimate["ranges"], None
    if (engine := old["covariance"]) is not None:
        content["uncertainty"] = {
            "engine": engine,
            "params": None,
            "is_definite": True,
        }
    for fit in (estimate["fit"], *(fit for path in paths for fit in path.values())):
        structure, parameters = fit["structure"], fit["parameters"]
        structure["method"] = "backfit" if structure["hard"] else "em"
        structure["variances"], parameters["extras"], variance = {}, {}, parameters["variance"]
        variance["dependence"] = (variance["dependence"],) * structure["free_dependence"]
        parameters["smoothing"] = tuple(column[:, None] for column in parameters["smoothing"])
        fit["edf"] = tuple(column[:, None] for column in fit["edf"])
        fit["n_informed"] = (fit["n"],) * len(fit["counts"])
        fit["status"] = fit["status"].replace("pinned", "at min_size")
    return content


def _with_named_effects(answer: State, blueprint: State) -> State:
    """Name the random effects that a search added, and mark the answer if it must be restated.

    Version 1 added powers of z-scores, which no formula writes. Those stay as they are.
    """
    effects, columns = [], answer["estimate"]["columns"]
    is_standardised = any(effect.get("spread", 1) != 1 for effect in columns["added"])
    for effect in columns["added"]:
        (source, position), power = effect["covariate"], effect.get("power", 0)
        name = "Intercept"
        if is_standardised and power:
            names = {
                "linear": decode(blueprint["linear"]["names"]),
                "smooth": [term["covariate"] for term in blueprint["smooths"]],
                "time": [blueprint["time"]],
            }
            name = f"z({names[source][position]})" + f"^{power}" * (power > 1)
        effects.append({**effect, "name": name})
    is_restated = answer["settings"]["criterion"] == "strict" and not is_standardised
    estimate = {**answer["estimate"], "columns": {**columns, "added": effects}}
    return {**answer, "estimate": estimate, "additions": (), "must_restate": is_restated}


def _notes_as_data(texts: tuple[str, ...]) -> list[tuple[str, State]]:
    """Keep notes word for word, except those that name subgroups, which may yet be relabelled."""
    return [
        ("coverage", {}) if text.endswith(_COVERAGE) else ("verbatim", {"text": text})
        for text in texts
    ]


def _from_2(old: State) -> State:
    """Give what version 3 added the values that leave a fit of version 2 as it was."""
    content = copy.deepcopy(old)
    content["blueprint"] = current_blueprint(content["blueprint"])
    content["dataset"] = content["dataset"] and current_dataset(content["dataset"])
    content["tally"] |= {"n_clusters": 0, "n_independent": np.inf, "error_df": np.inf}
    for answer in filter(None, (content, content["recommended"])):
        answer |= _with_named_effects(answer, content["blueprint"]) | {"midpoints": None}
        answer |= {"outlines": {}, "quartiles": None}
        answer["verdicts"] = answer["verdicts"] and [{**v, "dips": ()} for v in answer["verdicts"]]
        answer["notes"] = _notes_as_data(answer["notes"])
        answer["settings"] |= {"path": "auto", "transform": None, "variable_labels": {}}
        answer["selection"]["examined"] = []
        rows = [row for path in answer["selection"]["paths"] for row in path.values()]
        for fit in (answer["estimate"]["fit"], *rows):
            fit["ranges"], variance = (), fit["parameters"]["variance"]
            variance["shape"] = ()
            if answer["estimate"]["columns"]["family"]["name"] != "gaussian":
                variance["shape"], variance["dependence"] = variance["dependence"], ()
        if answer is not content:
            answer["dataset"] = {"design": {}}
        if hazard := answer["estimate"]["columns"]["hazard"]:
            hazard["precision"] = 0.01
    return content


MIGRATIONS: dict[int, Callable[[State], State]] = {1: _from_1, 2: _from_2}
