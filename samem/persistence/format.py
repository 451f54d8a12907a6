"""The saved form of a fit: a versioned dict of builtins and arrays, in a pickle.

The keys written here are the file format. They are spelled out, not taken from the classes, so
that renaming a field cannot change the format by accident. To change it, raise ``VERSION`` and
add a step to ``MIGRATIONS``.
"""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.design.spline import SplineBasis
from samem.design.stacking import Stack
from samem.estimation.fit import Fit
from samem.estimation.search import SearchResult
from samem.estimation.settings import Settings
from samem.evidence.verdicts import Verdict
from samem.exceptions import LoadError
from samem.families.columns import Columns
from samem.families.effects import Covariate, Effect, Power, RandomCurve
from samem.families.gee import InitialProblem
from samem.families.scaling import ResponseScaling
from samem.families.table import event_from_state, family_from_state
from samem.frames.state import decode, encode
from samem.inference.checking import Check, Checks
from samem.inference.covariance import Uncertainty
from samem.inference.estimate import Estimate, Subjects
from samem.mixture.assignment import ASSIGNMENTS
from samem.mixture.blocks import arrange
from samem.mixture.structure import Parameters, Structure, Variance
from samem.persistence.files import damaged
from samem.persistence.migrations import MIGRATIONS, State
from samem.persistence.repairs import repaired
from samem.results.fitted import Cache, Findings, FittedModel
from samem.results.records import Sharpness, Tally
from samem.selection.restating import Addition
from samem.support.messages import Note

FORMAT = "samem.results"
VERSION = 3

_KEYS: dict[type, str] = {
    Settings: "cov_struct fixed_correlation method criterion allowed fixed_labels max_subgroups "
    "min_size n_starts seed versions nugget tails family link limits path variable_labels "
    "transform",
    Tally: "n_rows n_subjects visits rows_dropped subjects_dropped rows_excluded missing_by_column "
    "n_events last_exit n_clusters n_independent error_df",
    ResponseScaling: "centres units of_linear of_terms",
    Sharpness: "shares mean_posterior",
    Verdict: "verdict n_chosen n_distinct continuum outliers level survivors gap pvalue n_found "
    "dips",
    InitialProblem: "endog exog groups weights working fixed family link offset",
    Subjects: "posteriors assigned effects",
    Uncertainty: "engine params is_definite",
    Columns: "offset unit linear_map random_map random_blocks membership_maps ranks",
    Structure: "sizes forms penalties heavy_tails variances",
    Variance: "scale root dependence tail shape",
    Parameters: "linear curves logits smoothing extras variance",
    Fit: "llf df n counts entropies n_informed edf status ranges structure parameters",
    Estimate: "constant centring ranges cores covers log_jacobian fit",
    SearchResult: "start_scores settled n_searched",
}
#: The keys that hold another of those classes.
_NESTED = {"variance": Variance, "parameters": Parameters, "structure": Structure, "fit": Fit}


def _plain(value: object) -> object:
    if type(value) in _KEYS:
        return _dump(value)
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _dump(item: Any, **others: Any) -> State:
    if isinstance(item, Structure):
        others["method"] = item.assignment.method
    return {key: _plain(getattr(item, key)) for key in _KEYS[type(item)].split()} | others


def _build(kind: type, state: State | None, **others: Any) -> Any:
    if state is None:
        return None
    if kind is Structure:
        others["assignment"] = ASSIGNMENTS[state["method"]]
    for key in _KEYS[kind].split():
        others[key] = _build(_NESTED[key], state[key]) if key in _NESTED else state[key]
    return kind(**others)


def _build_effect(state: State) -> Effect:
    covariate = Covariate(*state["covariate"])
    if "basis" in state:
        return RandomCurve(covariate, SplineBasis.from_state(state["basis"]), state["kept"])
    return Power(covariate, state["power"], state["centre"], state["spread"], state["name"])


def to_state(fitted: FittedModel) -> State:
    """Return a fitted model as builtins and arrays."""
    recommended = fitted.found.recommended
    content = {
        "tally": _dump(fitted.tally),
        "selected": fitted.selected,
        "dataset": fitted.dataset and fitted.dataset.to_state(),
        "initial": _plain(fitted.initial),
        "recommended": recommended
        and _dump_answer(recommended)
        | {"dataset": _differences(recommended.dataset, fitted.dataset)},
        **_dump_answer(fitted),
    }
    return {"format": FORMAT, "version": VERSION, "checksum": checksum(content), "content": content}


def _differences(dataset: Dataset | None, other: Dataset | None) -> State | None:
    """Return the parts of a dataset's state that it does not share with another dataset."""
    if dataset is None or other is None:
        return None

    def own(state: State, ours: object, theirs: object) -> State:
        return {k: v for k, v in state.items() if getattr(ours, k) is not getattr(theirs, k)}

    state = dataset.to_state()
    return own(state, dataset, other) | {
        "design": own(state["design"], dataset.design, other.design)
    }


def _dump_answer(fitted: FittedModel) -> State:
    """Return the part of a fitted model in which a fit and its recommended model differ."""
    estimate, found = fitted.estimate, fitted.found
    columns = _dump(
        estimate.columns,
        added=[e._asdict() | {"covariate": tuple(e.covariate)} for e in estimate.columns.added],
        means=[block.mean for block in estimate.columns.blocks],
        scalings=[block.scaling for block in estimate.columns.blocks],
        family=estimate.columns.family.to_state(),
        strata=_plain(estimate.columns.scaling),
        hazard=estimate.columns.hazard.to_state(),
    )
    shown, examined = fitted.paths, fitted.search.examined
    searched = fitted.search.paths if examined else shown
    paths = {
        name: [{size: _dump(fit) for size, fit in path.items()} for path in each]
        for name, each in (("paths", searched), ("examined", examined))
    }
    return {
        "blueprint": fitted.blueprint.to_state(),
        "additions": [tuple(addition) for addition in fitted.additions],
        "settings": _dump(fitted.settings),
        "estimate": _dump(estimate, columns=columns),
        "selection": _dump(fitted.search, **paths),
        "labels": [encode(labels) for labels in fitted.labels],
        "sharpness": [_dump(entry) for entry in fitted.sharpness],
        "notes": [tuple(remark) for remark in fitted.remarks],
        "known": fitted.known,
        "uncertainty": _plain(found.uncertainty),
        "subjects": _plain(fitted.cache.subjects),
        "verdicts": None if found.verdicts is None else [*map(_dump, found.verdicts)],
        "pairs": found.pairs,
        "axes": found.axes,
        "midpoints": found.midpoints if fitted.dataset is None else None,
        "outlines": found.outlines,
        "quartiles": found.quartiles,
        "independence": found.independence,
        "checks": _plain(found.checks),
    }


def from_state(state: object, eval_env: Any = None) -> FittedModel:
    """Rebuild a fitted model from the state of this or any earlier version."""
    if not isinstance(state, dict) or state.get("format") != FORMAT:
        raise LoadError("This is not a file of samem results. Open one written by res.save().")
    version = state.get("version")
    if isinstance(version, int) and version > VERSION:
        raise LoadError(
            f"These results were saved in format version {version} by a newer samem; this one "
            f"reads up to version {VERSION}. Upgrade samem to open them."
        )
    content: State = state.get("content", {})
    if version not in (*MIGRATIONS, VERSION) or checksum(content) != state.get("checksum"):
        raise LoadError(damaged("their checksum does not match"))
    for old in range(state["version"], VERSION):
        content = MIGRATIONS[old](content)

    def build(answer: State) -> FittedModel:
        fitted = _build_fitted(answer, eval_env)
        return fitted if version == VERSION else repaired(fitted, answer, content["settings"])

    fitted = build(content)
    if (other := content["recommended"]) is not None:
        dataset, own = content["dataset"], other["dataset"]
        if dataset is not None:
            dataset = dataset | own | {"design": dataset["design"] | own["design"]}
        fitted.found.recommended = build(content | other | {"dataset": dataset})
    return fitted


def _build_fitted(answer: State, eval_env: Any) -> FittedModel:
    kind = Stack if answer["blueprint"]["members"] else Blueprint
    blueprint, saved = kind.from_state(answer["blueprint"], eval_env), answer["estimate"]
    expansions = [term.expansion for term in blueprint.smooths]
    own = saved["columns"]
    columns = _build(
        Columns,
        own,
        blocks=arrange(expansions, own["means"], own["scalings"], blueprint.partition_of),
        family=family_from_state(own["family"]),
        scaling=_build(ResponseScaling, own["strata"])
        or ResponseScaling.single(len(blueprint.linear_names), len(expansions)),
        hazard=event_from_state(own["hazard"]),
        added=tuple(map(_build_effect, own["added"])),
    )
    estimate = _build(Estimate, saved, columns=columns)
    paths = {
        name: tuple(
            {m: _build(Fit, row) for m, row in path.items()} for path in answer["selection"][name]
        )
        for name in ("paths", "examined")
    }
    verdicts, checks = answer["verdicts"], answer.get("checks")
    found = Findings(
        uncertainty=_build(Uncertainty, answer["uncertainty"]),
        verdicts=None if verdicts is None else tuple(_build(Verdict, v) for v in verdicts),
        pairs=answer["pairs"],
        axes=answer["axes"],
        midpoints=answer["midpoints"] or {},
        outlines=dict(answer["outlines"]),
        quartiles=answer["quartiles"],
        independence=answer["independence"],
        checks=checks and Checks(checks[0], tuple(Check(*row) for row in checks[1]), checks[2]),
    )
    return FittedModel(
        blueprint=blueprint,
        tally=_build(Tally, answer["tally"]),
        selected=answer["selected"],
        dataset=answer["dataset"] and Dataset.from_state(answer["dataset"]),
        initial=_build(InitialProblem, answer["initial"]),
        additions=tuple(Addition(*entry) for entry in answer["additions"]),
        settings=_build(Settings, answer["settings"]),
        estimate=estimate,
        search=_build(SearchResult, answer["selection"], fit=estimate.fit, **paths),
        labels=tuple(decode(labels) for labels in answer["labels"]),
        sharpness=tuple(_build(Sharpness, entry) for entry in answer["sharpness"]),
        remarks=tuple(Note(*entry) for entry in answer["notes"]),
        known=answer["known"],
        cache=Cache(subjects=_build(Subjects, answer["subjects"])),
        found=found,
    )


def checksum(content: State) -> str:
    """Digest the values, not the pickle, whose bytes vary between versions of Python and numpy."""
    digest = hashlib.sha256()

    def feed(value: object) -> None:
        if isinstance(value, np.ndarray):
            digest.update(f"{value.dtype.kind}{value.itemsize}{value.shape}".encode())
            digest.update(value.astype(value.dtype.newbyteorder("<"), copy=False).tobytes())
        elif isinstance(value, dict | list | tuple):
            digest.update(f"[{len(value)}".encode())
            for item in value.items() if isinstance(value, dict) else value:
                feed(item)
        else:
            digest.update(ascii(value).encode())

    feed(content)
    return digest.hexdigest()
