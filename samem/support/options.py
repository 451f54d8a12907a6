"""Check the kinds of argument that many public methods take."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from samem.exceptions import OptionError
from samem.support.messages import suggest


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise OptionError(
            f"{name}={value!r} is not known: use one of {listed}.{suggest(str(value), choices)}"
        )
    return value


def whole_number(name: str, value: Any, least: int = 1, most: float = np.inf) -> int:
    """Return ``value`` if it is a whole number in the range."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of at least {least}" if np.isinf(most) else f"from {least} to {most}"
        raise OptionError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def probability(name: str, value: Any) -> float:
    """Return ``value`` if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(f"{name} must lie between 0 and 1, such as 0.05, not {value!r}.")
    return float(value)


def check_seed(seed: Any) -> int:
    """Return the seed; None draws one, so that the run can be repeated."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    return whole_number("seed", seed, least=0)


def check_jobs(n_jobs: Any) -> int | None:
    """Return ``n_jobs`` if joblib would take it."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    return None if n_jobs is None else int(n_jobs)


def resampling(n_boot: Any, seed: Any, n_jobs: Any) -> tuple[int, int, int | None]:
    """Check the options that the resampling methods share."""
    return whole_number("n_boot", n_boot), check_seed(seed), check_jobs(n_jobs)


def variable_names(variables: Any) -> list[str]:
    """Return one or several formula expressions as a list."""
    names = (
        [variables] if isinstance(variables, str) or not np.iterable(variables) else [*variables]
    )
    if not names or not all(isinstance(name, str) for name in names):
        raise OptionError("Name at least one variable, as in ['age', 'log(bili)'].")
    return names
