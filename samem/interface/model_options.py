"""Check the arguments of ``from_formula`` and ``fit``."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.exceptions import DataError, DataWarning, FormulaError, OptionError
from samem.families.cohort import SAMPLE_SIZE
from samem.families.options import family_in
from samem.frames.frame import Frame
from samem.frames.subjects import match_ids
from samem.support.limits import MAX_SMOOTHS, MAX_SUBGROUPS, SLOW_PRODUCTS
from samem.support.messages import suggest, warn
from samem.support.options import flag, one_of, whole_number

_CORRELATIONS = ("independence", "exchangeable", "ar1", "car1")
# Pairs of times, near and far, at which a distance must be the elapsed time.
_PROBE_TIMES = ((0.0, 0.25), (3.0, 1.0), (-2.0, 5.5), (10.0, 20_000.0))


def check_correlation(cov_struct: Any, dep_params: Any) -> tuple[str, float | None]:
    """Return the correlation's name and its fixed parameter, if any."""
    if not isinstance(cov_struct, str):
        from statsmodels.genmod import cov_struct as structures

        kind = cov_struct if isinstance(cov_struct, type) else type(cov_struct)
        if issubclass(kind, structures.Autoregressive):
            _check_distance(getattr(cov_struct, "dist_func", None))
            cov_struct = "ar1" if getattr(cov_struct, "grid", True) else "car1"
        elif kind in (structures.Independence, structures.Exchangeable):
            cov_struct = kind.__name__.lower()
    name = one_of("cov_struct", cov_struct, _CORRELATIONS)
    if dep_params is None:
        return name, None
    if name == "independence":
        raise OptionError(
            "dep_params fixes a correlation, but cov_struct is 'independence'. Choose "
            "'exchangeable', 'ar1' or 'car1', or leave dep_params out."
        )
    lowest = 0 if name == "car1" else -1
    if not isinstance(dep_params, Real) or not (lowest < float(dep_params) < 1 or dep_params == 0):
        raise OptionError(
            f"dep_params must be a correlation between {lowest} and 1 for {name!r}, not "
            f"{dep_params!r}. Leave it out to estimate it."
        )
    return name, float(dep_params)


def _check_distance(distance: Any) -> None:
    """Refuse a ``dist_func`` other than the elapsed time, which is statsmodels' default."""
    try:
        elapsed = distance is None or all(
            np.allclose(distance(np.array([a]), np.array([b])), abs(a - b)) for a, b in _PROBE_TIMES
        )
    except Exception:  # the caller's function may want several coordinates
        elapsed = False
    if not elapsed:
        raise OptionError(
            "samem cannot use this dist_func: its serial correlation goes by visit or by elapsed "
            "time. Transform the time column instead, and pass cov_struct='car1'."
        )


def check_identified(dataset: Dataset, correlation: str, fixed: float | None) -> None:
    """Refuse a fixed exchangeable correlation that no covariance matrix has."""
    longest = int(dataset.design.visits.max())
    if correlation == "exchangeable" and fixed is not None and 1 + (longest - 1) * fixed <= 0:
        raise OptionError(
            f"dep_params={fixed} is impossible for a subject with {longest} visits: an "
            f"exchangeable correlation must be above {-1 / (longest - 1):.3g} here."
        )


def default_min_size(n_subjects: int) -> int:
    """Return 3, or 1% of the subjects, easing to 0.5% so that a true 1% is not cut off."""
    return max(3, int(np.ceil(min(n_subjects / 100, max(50, n_subjects / 200)))))


def known_partitions(
    memberships: Any, blueprint: Blueprint, dataset: Dataset
) -> tuple[tuple[np.ndarray | None, ...], dict[int, pd.Index]]:
    """Return each term's fixed labels (from 0) by subject, and the caller's names for them."""
    codes: list[np.ndarray | None] = [None] * len(blueprint.partition_names)
    labels: dict[int, pd.Index] = {}
    if memberships is None:
        return tuple(codes), labels
    if isinstance(memberships, pd.Series):
        memberships = memberships.to_frame()
    elif isinstance(memberships, Mapping):
        memberships = pd.DataFrame(memberships)
    if not isinstance(memberships, pd.DataFrame):
        raise OptionError(
            "memberships must be a frame like res.memberships: a row per subject, indexed by "
            "id, and a column per term."
        )
    subject = list(blueprint.subject_columns)
    if set(subject) <= {*memberships.columns, *memberships.index.names}:
        in_index = [n for n in subject if n not in memberships.columns]
        memberships = memberships.reset_index(in_index) if in_index else memberships
        memberships = memberships.set_index(subject)
    if memberships.index.has_duplicates:
        twice = memberships.index[memberships.index.duplicated()].tolist()[0]
        raise DataError(f"memberships has subject {twice!r} twice. Give one row per subject.")

    where = match_ids(memberships.index, dataset.ids)
    for name, column in memberships.items():
        try:
            term = blueprint.partition_index(str(name))
        except OptionError as error:
            raise OptionError(f"Name each column of memberships after its term. {error}") from None
        absent = (where < 0) | np.append(column.isna().to_numpy(), True)[where]
        members = [j for j, owner in enumerate(blueprint.partition_of) if owner == term]
        informed = dataset.design.informed(
            members, [blueprint.smooths[j].expansion for j in members]
        )
        if (absent := absent if informed is None else absent & informed).any():
            raise DataError(
                f"memberships has no subgroup on {blueprint.partition_names[term]} for "
                f"{absent.sum()} of the subjects, such as {dataset.ids[absent].tolist()[:3]}. "
                "Index it by subject id and label them all, or leave them out with subset=."
            )
        given = column.iloc[where].where(informed) if informed is not None else column.iloc[where]
        codes[term], names = pd.factorize(
            given if informed is None else given.convert_dtypes(), sort=True
        )
        labels[term] = pd.Index(names.tolist())
        whole_number(f"The number of labels in memberships[{name!r}]", len(names), 1, MAX_SUBGROUPS)
    return tuple(codes), labels


def allowed_sizes(
    blueprint: Blueprint,
    n_subjects: int,
    n_subgroups: Any,
    max_subgroups: int,
    min_size: int,
    labels: dict[int, pd.Index],
) -> tuple[tuple[int, ...], ...]:
    """Return the numbers of subgroups that each term may have.

    A fixed partition outranks ``n_subgroups``, a term's entry in a dict outranks the formula's
    ``subgroups=``, and that outranks one number for every term.
    """
    names = blueprint.partition_names
    terms = zip(blueprint.partition_of, blueprint.smooths, strict=True)
    fixed = {j: term.subgroups for j, term in terms if term.subgroups}
    if isinstance(n_subgroups, Mapping | pd.Series):
        for name, size in n_subgroups.items():
            term = blueprint.partition_index(name)
            fixed[term] = whole_number(f"n_subgroups[{name!r}]", size, 1, MAX_SUBGROUPS)
            if term in labels and len(labels[term]) != size:
                raise OptionError(
                    f"n_subgroups asks for {size} on {name}, but memberships has "
                    f"{len(labels[term])} there. Leave the term out of one of them."
                )
    elif n_subgroups is not None:
        size = whole_number("n_subgroups", n_subgroups, 1, MAX_SUBGROUPS)
        fixed = dict.fromkeys(range(len(names)), size) | fixed
    fixed |= {term: len(given) for term, given in labels.items()}

    for term, size in fixed.items():
        if size > n_subjects:
            raise OptionError(
                f"{names[term]} cannot have {size} subgroups: there are only "
                f"{n_subjects} subjects. Ask for fewer."
            )
    searched = tuple(range(1, max(1, min(max_subgroups, n_subjects // min_size)) + 1))
    return tuple((fixed[j],) if j in fixed else searched for j in range(len(names)))


def check_backfit(blueprint: Blueprint, criterion: str, options: dict[str, Any]) -> None:
    """Refuse what needs posterior probabilities, which the backfit does not fit with."""
    asked = ["membership="] * any(blueprint.membership_formulas)
    asked += [f"a {family_in(options).name} response"] * (not family_in(options).is_linear)
    asked += ["transform="] * bool(options.get("transform"))
    asked += ["variances="] * any(term.variances != "shared" for term in blueprint.smooths)
    asked += ["event="] * bool(blueprint.event) + ["several responses"] * blueprint.is_stacked
    asked += ["criterion='strict'"] * (criterion == "strict")
    if asked:
        raise OptionError(
            f"method='backfit' does not support {' or '.join(asked)}, because it gives each "
            "subject wholly to its nearest curve, by least squares. Use method='em'."
        )


def check_variation(
    cov_struct: str, fixed: float | None, nugget: Any, tails: Any
) -> dict[str, Any]:
    """Return the nugget and the tails, as `Settings` takes them."""
    if flag("nugget", nugget) and (cov_struct not in ("ar1", "car1") or fixed == 0):
        raise OptionError(
            "nugget=True adds measurement error beside a serial correlation, and other errors are "
            "measurement error already. Pass cov_struct='ar1' or 'car1', or leave nugget out."
        )
    return {"nugget": bool(nugget), "tails": one_of("tails", tails, ("normal", "t"))}


def refuse_imputer(blueprint: Blueprint, has_start: bool, n_subgroups: Any) -> None:
    """Stop statsmodels' MI and MICE, which would average subgroups whose labels do not match."""
    caller = str(sys._getframe(2).f_globals.get("__name__"))
    is_plain = (
        n_subgroups == 1
        if isinstance(n_subgroups, int)
        else all(t.subgroups == 1 for t in blueprint.smooths)
    )
    if caller.startswith("statsmodels.imputation") and (has_start or not is_plain):
        raise OptionError(
            "statsmodels' MI and MICE cannot match subgroups between imputations. Fit each imputed "
            "frame yourself, and combine the fits with samem.pool(fits)."
        )


def check_formulas(formula: Any, options: dict[str, Any], cov_struct: str) -> list[Any]:
    """Return the formulas, and refuse what several responses cannot have."""
    if not isinstance(formula, list | tuple):
        return [formula]
    if not formula:
        raise OptionError("The list of formulas is empty. Give one for each response.")
    if len(formula) > 1 and not (family := family_in(options)).has_scale:
        raise OptionError(
            f"A list of formulas must be Gaussian, not {family.name}: the random effects of "
            "several responses are too many to integrate numerically. Fit each alone, and compare "
            "their memberships."
        )
    if len(formula) > 1 and options.get("transform"):
        raise OptionError(
            "transform= takes one response, since each would need a transform of its own. Fit each "
            "alone to find its scale, and write that in the formulas, as in log(y)."
        )
    if len(formula) > 1 and cov_struct != "independence":
        raise OptionError(
            f"Several responses have independent errors, not cov_struct={cov_struct!r}, since "
            "each would need a process of its own. Random curves, (s(time)|id), let subjects drift."
        )
    return list(formula)


def check_hazard(hazard: Any, event: Any) -> str:
    """Return the kind of baseline hazard."""
    if one_of("hazard", hazard, ("spline", "weibull")) != "spline" and event is None:
        raise OptionError("hazard= is the baseline of an event. Pass event= too, or leave it out.")
    return hazard


def check_labels(labels: Any, blueprint: Blueprint, data: Any) -> dict[str, str]:
    """Return the caller's words for some columns, or for expressions of the formula."""
    labels = {} if labels is None else labels
    if not isinstance(labels, Mapping | pd.Series) or not all(
        isinstance(text, str) and text.strip() for pair in labels.items() for text in pair
    ):
        raise OptionError(
            "variable_labels must map columns to text, as in {'bili': 'bilirubin (mg/dl)'}."
        )
    known = [*blueprint.columns, *blueprint.quantities, *blueprint.variables]
    for name in dict(labels):
        if name not in known and not Frame(data).find(name):
            raise OptionError(
                f"variable_labels has {name!r}, which is no column.{suggest(name, known)} Correct "
                "it, or leave it out."
            )
    return {str(name): str(text) for name, text in labels.items()}


def warn_if_slow(blueprint: Blueprint, n_subjects: int) -> None:
    """Say before any work that a model is too wide to be fitted in seconds."""
    width = len(blueprint.linear_names) + sum(term.expansion.width for term in blueprint.smooths)
    if width**2 * min(n_subjects, SAMPLE_SIZE) > SLOW_PRODUCTS:
        warn(
            f"The model has {width:,} columns. Time and memory grow with their square, so it may "
            "take minutes or hours, and many gigabytes. Lower df, merge levels, or fit the "
            "responses or the levels of by= separately.",
            DataWarning,
        )


def check_select(blueprint: Blueprint, select: Any) -> None:
    """Require selection where the terms are too many, and refuse it where it cannot work."""
    if not flag("select", select) and len(blueprint.smooths) > MAX_SMOOTHS:
        raise FormulaError(
            f"The formula has {len(blueprint.smooths)} smooth terms; the limit is "
            f"{MAX_SMOOTHS} for one fit. Pass select=True to choose among them."
        )
    if select and blueprint.is_stacked:
        raise OptionError("select=True takes one response. Select each one's terms alone first.")
