"""The correlation of a subject's errors, R, with a class for each kind."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit, logit

from samem.design.arrays import Design
from samem.families.batch import Batch
from samem.families.effects import TIME, Covariate
from samem.support.stacks import solve_bidiagonal

Dependence = tuple[float, ...]
State = dict[str, Any]

_NUGGET_RANGE = (-9.0, 9.0)  # log odds: within 0.0001 of no measurement error, or of nothing else
_RATIO_RANGE = (-15.0, 15.0)  # of two standardised responses' log error variances
_FIRST_NUGGET = 0.3  # both parts then have a say in the first step
_LEAST_INNOVATION = 1e-14  # keeps visits that are all but tied finite


@dataclass(frozen=True)
class Independent:
    """Uncorrelated errors, and the methods that every kind has.

    A kind's free parameters, its ``dependence``, are unconstrained within ``bounds``.

    Attributes
    ----------
    fixed : a correlation that the caller gave.
    time_unit : the typical gap between visits.
    has_nugget : whether measurement error stands beside a serial process.
    time_variable : the covariate that a serial process runs along.
    """

    fixed: float | None = None
    time_unit: float = 1.0
    has_nugget: bool = False
    time_variable: Covariate = TIME
    name: ClassVar[str] = "independence"
    working: ClassVar[str] = "independence"
    is_serial: ClassVar[bool] = False

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each free parameter, by name."""
        return {}

    def start(self, correlation: float) -> Dependence:
        """Return the parameters that give about this correlation between successive visits."""
        return ()

    def escapes(self, dependence: Dependence) -> list[Dependence]:
        """Return other parameters to try, if the likelihood is too flat here to lead anywhere."""
        return []

    def correlation(self, dependence: Dependence) -> float | None:
        """Return the correlation to report: one visit, or one unit of time, apart."""
        return self.fixed

    def nugget(self, dependence: Dependence) -> float:
        """Return the share of the error variance that is measurement error beside a process."""
        return float(expit(dependence[-1])) if self.has_nugget else 0.0

    def apart(self, gaps: np.ndarray, dependence: Dependence) -> np.ndarray:
        """Return the correlation of the serial process across ``gaps``."""
        return np.zeros_like(gaps)

    def instants(self, times: np.ndarray) -> np.ndarray:
        """Return how far the process has run at sorted ``times``, up to a constant per subject."""
        return np.arange(len(times), dtype=float)

    def to_state(self) -> State:
        """Return it as builtins, which `errors_from_state` reads."""
        given = self.fixed, self.time_unit, self.has_nugget
        return {"errors": (self.name, *given, *self.time_variable)}

    def variances(self, design: Design, rows: np.ndarray, dependence: Dependence) -> np.ndarray:
        """Return the diagonal of R in some rows."""
        return np.ones(len(rows))

    def order(self, design: Design, batch: Batch) -> np.ndarray | slice:
        """Return the order in which `whiten` gives the batch's rows."""
        return slice(None)

    def whiten(
        self, design: Design, batch: Batch, matrix: np.ndarray, dependence: Dependence
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return R^-1/2 times the batch's rows of any matrix, and log|R|, (n,)."""
        return matrix, np.zeros(len(batch.visits))

    def colour(
        self, design: Design, batch: Batch, noise: np.ndarray, dependence: Dependence
    ) -> np.ndarray:
        """Undo `whiten`: turn independent normals into errors with this correlation."""
        return noise


class Exchangeable(Independent):
    """One fixed correlation between all visits. An estimated one is a random intercept."""

    name = working = "exchangeable"
    fixed: float

    def whiten(
        self, design: Design, batch: Batch, matrix: np.ndarray, dependence: Dependence
    ) -> tuple[np.ndarray, np.ndarray]:
        visits, shared = batch.visits, self.fixed
        along_mean = 1 + (visits - 1) * shared
        shrink = (1 - np.sqrt((1 - shared) / along_mean)) / visits
        means = np.add.reduceat(matrix, batch.starts) * shrink[:, None]
        matrix = (matrix - np.repeat(means, visits, axis=0)) / np.sqrt(1 - shared)
        return matrix, (visits - 1) * np.log1p(-shared) + np.log(along_mean)

    def colour(
        self, design: Design, batch: Batch, noise: np.ndarray, dependence: Dependence
    ) -> np.ndarray:
        visits = batch.visits
        means = np.repeat(np.add.reduceat(noise, batch.starts) / visits, visits)
        along_mean = np.repeat(1 + (visits - 1) * self.fixed, visits)
        return np.sqrt(1 - self.fixed) * (noise - means) + np.sqrt(along_mean) * means


@dataclass(frozen=True)
class ByResponse(Independent):
    """Independent errors of several responses, with the log of each variance over the first's."""

    count: int = 2

    name = "by response"

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {f"variance ratio {k + 1}": _RATIO_RANGE for k in range(1, self.count)}

    def start(self, correlation: float) -> Dependence:
        return (0.0,) * (self.count - 1)

    def to_state(self) -> State:
        return {"responses": self.count}

    def variances(self, design: Design, rows: np.ndarray, dependence: Dependence) -> np.ndarray:
        return np.exp([0.0, *dependence])[design.responses[rows]]

    def whiten(
        self, design: Design, batch: Batch, matrix: np.ndarray, dependence: Dependence
    ) -> tuple[np.ndarray, np.ndarray]:
        variances = self.variances(design, design.rows_of(batch.subjects), dependence)
        log_det = np.add.reduceat(np.log(variances), batch.starts)
        return matrix / np.sqrt(variances)[:, None], log_det

    def colour(
        self, design: Design, batch: Batch, noise: np.ndarray, dependence: Dependence
    ) -> np.ndarray:
        return noise * np.sqrt(self.variances(design, design.rows_of(batch.subjects), dependence))


class ByVisit(Independent):
    """AR(1) errors. The free parameter is atanh of the correlation of successive visits.

    Taking from each error its predecessor's share leaves a covariance that is diagonal, or with a
    nugget tridiagonal. Factorising that is the Kalman filter, and LAPACK runs it over every
    subject's rows in one pass.
    """

    name = working = "ar1"
    is_serial = True
    _range: ClassVar[tuple[float, float]] = (-4.0, 4.0)  # correlations up to 0.9993

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        bounds = {"correlation": self._range} if self.fixed is None else {}
        return bounds | ({"nugget": _NUGGET_RANGE} if self.has_nugget else {})

    def _parameter(self, correlation: float) -> float:
        return float(np.arctanh(correlation))

    def start(self, correlation: float) -> Dependence:
        serial = (self._parameter(correlation),) * (self.fixed is None)
        return serial + (float(logit(_FIRST_NUGGET)),) * self.has_nugget

    def apart(self, gaps: np.ndarray, dependence: Dependence) -> np.ndarray:
        return (np.tanh(dependence[0]) if self.fixed is None else self.fixed) ** gaps

    def correlation(self, dependence: Dependence) -> float:
        return float(self.apart(np.ones(1), dependence)[0])

    def _timeline(self, design: Design, batch: Batch) -> tuple[np.ndarray | slice, np.ndarray]:
        """Return the order of the batch's rows in time, and each one's gap from the last."""
        key = self.name, self.time_variable
        if key not in batch.cache:
            times = self.time_variable.values(design, design.rows_of(batch.subjects))
            order = slice(None) if self.time_variable == TIME else np.lexsort((times, batch.owner))
            gaps = np.abs(np.diff(self.instants(times[order]), prepend=0.0))
            batch.cache[key] = order, gaps
        return batch.cache[key]

    def order(self, design: Design, batch: Batch) -> np.ndarray | slice:
        return self._timeline(design, batch)[0]

    def _filter(
        self, design: Design, batch: Batch, dependence: Dependence
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return each row's correlation with the last, its innovation's variance, and the gains."""
        carried = self.apart(self._timeline(design, batch)[1], dependence)
        carried[batch.starts] = 0.0
        fresh = np.maximum(1 - carried**2, _LEAST_INNOVATION)
        if not self.has_nugget or len(carried) == 1:
            return carried, fresh, None
        nugget = self.nugget(dependence)
        variances, gains, _ = lapack.dpttrf(fresh + 2 * nugget * carried**2, -nugget * carried[1:])
        return carried, variances, gains

    def innovations(
        self, design: Design, batch: Batch, matrix: np.ndarray, dependence: Dependence
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what earlier rows do not foretell of each, in `order`, and its variance."""
        carried, variances, gains = self._filter(design, batch, dependence)
        white = matrix[self.order(design, batch)].T.copy()
        white[:, 1:] -= carried[1:] * white[:, :-1]
        if gains is not None:
            white = solve_bidiagonal(gains, white, batch.visits)
        return white.T, variances

    def whiten(
        self, design: Design, batch: Batch, matrix: np.ndarray, dependence: Dependence
    ) -> tuple[np.ndarray, np.ndarray]:
        white, variances = self.innovations(design, batch, matrix, dependence)
        white *= (1 / np.sqrt(variances))[:, None]
        return white, np.add.reduceat(np.log(variances), batch.starts)

    def colour(
        self, design: Design, batch: Batch, noise: np.ndarray, dependence: Dependence
    ) -> np.ndarray:
        carried, variances, gains = self._filter(design, batch, dependence)
        moves, errors = np.sqrt(variances) * noise, np.empty_like(noise)
        if gains is not None:
            moves[1:] += gains * moves[:-1]
        errors[self.order(design, batch)] = solve_bidiagonal(
            -carried[1:], moves[None], batch.visits
        )[0]
        return errors


class ByTime(ByVisit):
    """Continuous-time AR(1) errors. The free parameter is minus the log of the decay rate."""

    name = "car1"
    _range = (-8.0, 8.0)
    _PLATEAU = -1.5  # a correlation of 0.01 at the typical gap
    _RIDGE = 7.0  # one of 0.999, past which the curvature is lost in rounding

    def _parameter(self, correlation: float) -> float:
        return float(-np.log(-np.log(correlation)))

    def escapes(self, dependence: Dependence) -> list[Dependence]:
        if self.fixed is not None or self._PLATEAU <= dependence[0] <= self._RIDGE:
            return []
        return [(self._PLATEAU / 2 if dependence[0] < 0 else self._range[1], *dependence[1:])]

    def apart(self, gaps: np.ndarray, dependence: Dependence) -> np.ndarray:
        if self.fixed is not None:
            return self.fixed**gaps
        return np.exp(-np.exp(-dependence[0]) / self.time_unit * gaps)

    def instants(self, times: np.ndarray) -> np.ndarray:
        return times


ERROR_MODELS = {kind.name: kind for kind in (Independent, Exchangeable, ByVisit, ByTime)}


def error_model(
    name: str, fixed: float | None, nugget: bool, design: Design, time_variable: Covariate = TIME
) -> Independent:
    """Return the errors that ``cov_struct``, ``dep_params`` and ``nugget`` ask for."""
    kind = ERROR_MODELS[name]
    if fixed == 0 or (kind is Exchangeable and fixed is None):
        return Independent()
    if not kind.is_serial:
        return kind(fixed)
    times = time_variable.values(design)
    if time_variable != TIME:
        times = times[np.lexsort((times, design.subject_of_row))]
    gaps = np.delete(np.diff(times), design.starts[1:-1] - 1)
    return kind(
        fixed, float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0, nugget, time_variable
    )


def errors_from_state(state: State) -> Independent:
    """Invert `Independent.to_state`."""
    if "responses" in state:
        return ByResponse(count=state["responses"])
    name, fixed, time_unit, has_nugget, *time_variable = state["errors"]
    return ERROR_MODELS[name](fixed, time_unit, has_nugget, Covariate(*time_variable))
