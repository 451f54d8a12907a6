"""The options of ``s()``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from pandas.api.types import is_list_like

from samem.exceptions import FormulaError
from samem.formula.environment import Namespace, evaluate_option
from samem.formula.parser import SmoothCall
from samem.support import limits
from samem.support.messages import listing, suggest

_COMMON = ("subgroups", "partition", "variances")
_OPTIONS = ("df", "degree", "knots", "shape_only", "penalty", "by", *_COMMON)
_RANDOM_OPTIONS = ("df", "degree", "knots", "by", "rank")
_VARIANCES = ("shared", "scaled", "separate")
DEFAULT_DF, DEFAULT_RANDOM_DF = 6, 4  # subjects' curves need fewer functions than their mean
DEFAULT_SURFACE_DF = 4  # along each covariate, which makes 16 coefficients per subgroup
_MGCV = {
    "k": "Use df= for the number of basis functions.",
    "bs": "The basis is always B-splines: use degree= and knots=, and penalty= for P-splines.",
    "sp": "Use penalty= for the roughness weight.",
    "fx": "Curves are unpenalised unless you give penalty=.",
    "m": "Use degree= for the degree of the splines.",
}


@dataclass(frozen=True)
class SmoothOptions:
    """The checked options of one ``s()`` call."""

    df: int
    degree: int
    knots: str | tuple[object, ...]
    subgroups: int | None
    shape_only: bool
    penalty: float | str | None
    variances: str = "shared"
    rank: int | None = None
    partition: str | None = None
    across: SmoothOptions | None = None


class Smooth(NamedTuple):
    """A smooth term as it was written, and its options."""

    call: SmoothCall
    options: SmoothOptions


def read_smooth(smooth: SmoothCall, env: Namespace, *, random: bool = False) -> Smooth:
    """Evaluate and check the options of a smooth term, or of a ``random`` curve."""
    name, given = f"({smooth.name}|id)" if random else smooth.name, {}
    known = _RANDOM_OPTIONS if random else _COMMON if smooth.kind == "varying" else _OPTIONS
    for keyword in smooth.call.keywords:
        option = keyword.arg or "**"
        if option not in known:
            hint = f" {_MGCV[option]}" if option in _MGCV else suggest(option, known)
            raise FormulaError(
                f"{name} has no option {option!r}.{hint} The options are {', '.join(known)}."
            )
        if option in given:
            raise FormulaError(f"{name} gives {option} twice. Keep one.")
        given[option] = None if option == "by" else evaluate_option(keyword.value, env, name)
    if smooth.kind == "by" and given.get("shape_only"):
        raise FormulaError(f"{name} has no level of its own to share. Leave shape_only out.")
    if smooth.kind != "surface":
        return Smooth(smooth, _checked(given, name, DEFAULT_RANDOM_DF if random else DEFAULT_DF))
    sizes = given.get("df")
    sizes = list(sizes) if isinstance(sizes, list | tuple) else [sizes, sizes]
    if len(sizes) != 2 or not isinstance(given.get("knots", ""), str):
        raise FormulaError(
            f"In {name}, df is one number or one for each covariate, and knots is 'quantile' or "
            "'uniform'."
        )
    first, second = (_checked({**given, "df": df}, name, DEFAULT_SURFACE_DF) for df in sizes)
    return Smooth(smooth, replace(first, across=second))


def _checked(given: Mapping[str, object], name: str, default_df: int) -> SmoothOptions:
    df = _whole(given, "df", 2, limits.MAX_DF, name)
    degree = _whole(given, "degree", 1, limits.MAX_DEGREE, name)
    knots = _knots(given.get("knots", "quantile"), name)
    if isinstance(knots, tuple):
        degree = degree or 3
        implied = len(knots) + degree + 1
        if df not in (None, implied):
            raise FormulaError(
                f"In {name}, these knots and degree {degree} give df={implied}, not {df}. "
                "Leave df out."
            )
        df = _whole({"df": implied}, "df", 2, limits.MAX_DF, name)
    df = df or max(default_df, (degree or 3) + 1)
    degree = degree or min(3, df - 1)
    if df <= degree:
        raise FormulaError(f"In {name}, degree={degree} needs df={degree + 1} or more, not {df}.")
    shape_only = given.get("shape_only", False)
    if not isinstance(shape_only, bool | np.bool_):
        raise FormulaError(f"In {name}, shape_only must be True or False, not {shape_only!r}.")
    subgroups = _whole(given, "subgroups", 1, limits.MAX_SUBGROUPS, name)
    penalty = _penalty(given.get("penalty"), name)
    variances = given.get("variances", "shared")
    if not isinstance(variances, str) or variances not in _VARIANCES:
        raise FormulaError(
            f"In {name}, variances must be one of {listing(_VARIANCES)}, not {variances!r}."
            f"{suggest(variances, _VARIANCES)}"
        )
    partition = given.get("partition")
    if partition is not None and not (isinstance(partition, str) and partition.strip()):
        raise FormulaError(f"In {name}, partition must be a name in quotes, not {partition!r}.")
    rank = _whole(given, "rank", 1, limits.MAX_RANDOM_EFFECTS, name)
    return SmoothOptions(
        df, degree, knots, subgroups, bool(shape_only), penalty, variances, rank, partition
    )


def _whole(given: Mapping[str, Any], option: str, least: int, most: int, name: str) -> int | None:
    value = given.get(option)
    if value is None:
        return None
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= int(value) <= most:
        raise FormulaError(
            f"In {name}, {option} must be a whole number from {least} to the limit of {most}, "
            f"not {value!r}."
        )
    return int(value)


def _knots(knots: Any, name: str) -> str | tuple[object, ...]:
    if isinstance(knots, str) and knots in ("quantile", "uniform"):
        return str(knots)
    if is_list_like(knots) and hasattr(knots, "__len__"):
        if len(knots) > limits.MAX_DF:
            raise FormulaError(
                f"{name} has {len(knots):,} knots; the limit of df is {limits.MAX_DF}."
            )
        if not any(map(is_list_like, knots)):
            return tuple(knots)
    hint = suggest(knots, ["quantile", "uniform"]) or " Use df= for the size of the basis."
    raise FormulaError(
        f"In {name}, knots must be 'quantile', 'uniform' or a list of interior knots, "
        f"not {knots!r}.{hint}"
    )


def _penalty(penalty: object, name: str) -> float | str | None:
    if penalty is None or (isinstance(penalty, str) and penalty == "auto"):
        return None if penalty is None else "auto"
    if (
        isinstance(penalty, Real)
        and not isinstance(penalty, bool)
        and 0 <= float(penalty) < math.inf
    ):
        return float(penalty) or None
    raise FormulaError(
        f"In {name}, penalty must be None, 'auto' or a number that is 0 or more, not {penalty!r}."
    )
