"""Maximise the likelihood from one start, by accelerated EM or by the backfit's hard steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from samem.estimation import smoothing
from samem.estimation.fit import Fit
from samem.families.cohort import Cohort
from samem.families.likelihood import SMALLEST_SCALE, Evaluation, Likelihood, likelihood_of
from samem.families.roots import loosened
from samem.mixture import membership
from samem.mixture.structure import Parameters, Structure
from samem.support.steps import capped, damped_step, squarem

#: Extrapolated steps, in EM steps: a shorter one gains nothing, and a longer one seldom holds.
_SHORTEST_LEAP, _LONGEST_LEAP = 1.2, 50.0
#: The gain in log-likelihood per subject after which the likeliest joint labels may have changed.
_BEAM_DRIFT = 0.2
_ERRORS_EVERY = 4  # rounds between steps on the errors' parameters, which pass over the rows
_CRAWL = 7  # rounds, after which a fit that still gains is most likely following a ridge
_PATTERN_LENGTHS = (1.0, 4.0, 16.0, 64.0, 256.0)  # in repeats of the latest rounds' move
_PROBE_VARIANCE = 1e-4  # relative to the noise
_NEAR_ZERO = 0.3  # a standard deviation, relative to the noise or on the scale of a link
_LONGEST_NEWTON = 4.0  # on the scale of a link
_TRIES = 6  # of a Newton step, each a third as long as the last
_QUADRATURE_NOISE = 1e-4  # a step that loses less than this is at the limit of the integrals
_GRACE = 2  # rounds that a start gets to grow a subgroup that is too small
_ROUNDING = 1e-13  # relative to the objective; a smaller gain cannot be told from none
_LARGEST_LOG_SCALE = 10.0  # keeps an extrapolated variance from overflowing


@dataclass(frozen=True)
class Effort:
    """When to stop iterating.

    Attributes
    ----------
    tolerance : a round that gains less log-likelihood than this has converged.
    max_rounds : 0 takes a single EM step.
    variance_steps : most steps on the random effects' covariance in one round.
    to_beat : give up when the criterion cannot plausibly get below this value, which is
        when ``patience`` more rounds like the last would not reach it.
    floors : for each partition, the fewest subjects that a subgroup may have.
    errors_within : the errors' parameters stand still while the criterion is this far behind.
    errors_tolerance : or while moving them would gain less log-likelihood than this.
    errors_best_at : the log-likelihood of a fit for which the start's were the best, if known.
    is_final : whether to check, at rest, that no variance near zero would gain by growing.
    """

    tolerance: float = 0.01
    max_rounds: int = 100
    variance_steps: int = 4
    criterion: str = "bic"
    to_beat: float = np.inf
    patience: float = 10.0
    floors: tuple[int, ...] = ()
    errors_within: float = 12.0
    errors_tolerance: float = 0.2
    errors_best_at: float = np.nan
    is_final: bool = False

    def polished(self) -> Effort:
        """Return the effort that a reported fit gets."""
        return replace(
            self,
            tolerance=1e-6,
            errors_tolerance=1e-6,
            max_rounds=500,
            variance_steps=50,
            to_beat=np.inf,
            errors_best_at=np.nan,
            is_final=True,
        )

    def against(self, fit: Fit) -> Effort:
        """Return the effort for a fit's challengers, which set out from its errors."""
        best_at = fit.llf if fit.status == "converged" else np.nan
        return replace(self, to_beat=fit.score(self.criterion), errors_best_at=best_at)

    def admits(self, fit: Fit) -> bool:
        """Say whether every subgroup is large enough."""
        pairs = zip(fit.counts, self.floors, strict=False)
        return all(len(counts) == 1 or counts.min() >= floor for counts, floor in pairs)

    def is_sound(self, fit: Fit) -> bool:
        """Say whether every subgroup is large enough without having been held at that size."""
        return fit.status != "at min_size" and self.admits(fit)


def evaluate(cohort: Cohort, structure: Structure, parameters: Parameters) -> Fit:
    """Score some parameters as they stand."""
    return _Ascent(cohort, structure, parameters).fit()


def resume(cohort: Cohort, fit: Fit, effort: Effort) -> Fit:
    """Maximise from where a fit stands, on its own cohort or another."""
    return maximise(cohort, fit.structure, fit.parameters, effort)


def maximise(cohort: Cohort, structure: Structure, start: Parameters, effort: Effort) -> Fit:
    """Alternate accelerated EM on the curves with steps on the variance components.

    If a subgroup falls under its floor, the last fit that met the floors is returned, or the
    first fit if none did; either has the status "at min_size".
    """
    ascent = _Ascent(cohort, structure, start)
    previous = ascent.fit() if effort.floors and cohort.is_small else None
    ascent.em_step()
    if effort.max_rounds == 0:
        return ascent.fit()

    visited: list[float] = []
    for done in range(effort.max_rounds):
        before = ascent.value
        for _ in range(0 if done == 0 else 1 if done < 3 else 3):
            if abs(ascent.accelerated_step(effort.tolerance)) < effort.tolerance:
                break
        ascent.variance_step(effort.tolerance / 10, effort.variance_steps)
        # The backfit's labels and curves minimise different distances, so it can go in circles.
        visited = [before] if structure.assignment.ascends else [*visited, before]
        gain = min(abs(ascent.value - earlier) for earlier in visited)

        fit = ascent.fit()
        behind = fit.score(effort.criterion) - effort.to_beat
        recent = gain if done > 0 else gain + abs(before - ascent.trace[0])
        is_hopeless = behind / 2 > effort.patience * recent + 1
        unseen = _ROUNDING * abs(before) + min(ascent.slack / 300, _QUADRATURE_NOISE / 2)
        is_settled = done > 0 and gain < max(effort.tolerance, unseen)
        is_periodic = done % _ERRORS_EVERY == _ERRORS_EVERY - 1
        is_due = is_settled or is_hopeless or is_periodic
        # While a fit is far behind, small gains decide nothing.
        worthwhile = max(effort.errors_tolerance, behind / 2 / effort.patience)
        # A change of d in the log-likelihood leaves the errors about d^2 / n to gain.
        is_due &= not (fit.llf - effort.errors_best_at) ** 2 < worthwhile * fit.n
        is_due &= behind < effort.errors_within
        moved = is_due and ascent.errors_step(worthwhile)
        if done >= _CRAWL and is_periodic:
            moved |= ascent.pattern_step()
        if moved or (is_settled and effort.is_final and ascent.leave_boundary(effort.tolerance)):
            fit, is_settled, is_hopeless = ascent.fit(), False, False

        if not effort.admits(fit):
            if previous is not None and effort.admits(previous):
                return replace(previous, status="at min_size")
            if done >= _GRACE:
                return replace(fit, status="at min_size")
        elif is_settled:
            return replace(fit, status="converged")
        if is_hopeless:
            break
        previous = fit
    return fit


class _Ascent:
    """The moving state of one maximisation. No EM step lowers ``value`` at a given smoothness."""

    def __init__(self, cohort: Cohort, structure: Structure, start: Parameters) -> None:
        self.cohort, self.structure = cohort, structure
        self.constraints = cohort.columns.constraints(structure)
        self.hazard = cohort.columns.hazard
        self.trace: list[float] = []
        self._earlier = np.zeros(0)
        self._restart(start)

    def _restart(self, parameters: Parameters, labels_of: Likelihood | None = None) -> None:
        self.likelihood = likelihood_of(self.cohort, self.structure, parameters, labels_of)
        self.precision = self.constraints.precision(parameters)
        self.slack = self.likelihood.slack * self.cohort.effective_size
        self._accept(*self._evaluate(parameters))
        if labels_of is None:
            self._value_at_search = self.value

    def _evaluate(self, parameters: Parameters) -> tuple[float, Evaluation]:
        state = self.likelihood(parameters)
        coefficients = parameters.coefficients
        penalty = coefficients @ self.precision @ coefficients / 2
        penalty += sum(map(membership.slope_penalty, parameters.logits))
        penalty += self.hazard.penalty(parameters)
        return float(state.joined("objective") @ self.cohort.weights - penalty), state

    def _accept(self, value: float, state: Evaluation) -> None:
        self.state, self.value = state, value
        self.trace.append(value)

    def _maximise(self) -> Parameters:
        """Take the M step for the coefficients, the shares and the noise variance."""
        state, cohort, free = self.state, self.cohort, self.constraints.free
        old = state.parameters
        response, scale = len(old.linear), old.variance.scale
        curvature = free.T @ (state.gram + scale * self.precision) @ free
        coefficients = free @ _solve(curvature, state.gram[response] @ free)
        coefficients[response] = -1.0

        scale = self.likelihood.improve_scale(state, coefficients)
        logits = tuple(
            membership.improve_logits(
                logits, state.marginals[partition], predictors, cohort.weights
            )
            for logits, partition, predictors in zip(
                old.logits, self.likelihood.slots.partitions, cohort.predictors, strict=True
            )
        )
        return _assemble(old, coefficients, logits, scale)

    def em_step(self) -> float:
        """Take one EM step and return its gain."""
        before = self.value
        self._move_to(self._maximise())
        return self.value - before

    def _move_to(self, target: Parameters) -> None:
        """Accept an M step, or as much of a Newton step as raises the objective."""
        if self.likelihood.is_quadratic:
            return self._accept(*self._evaluate(target))
        origin = _flatten(self.state.parameters)
        if found := damped_step(
            lambda point: self._evaluate(_unflatten(target, point)),
            origin,
            capped(_flatten(target) - origin, _LONGEST_NEWTON),
            self.value - _ROUNDING * abs(self.value) - self.slack,
            _TRIES,
            shrink=3,
            noise=_QUADRATURE_NOISE,
        ):
            self._accept(*found)

    def accelerated_step(self, tolerance: float) -> float:
        """Take two EM steps and extrapolate along them; return the gain."""
        before, origin = self.value, self.state.parameters
        if self.em_step() < tolerance / 10 or not self.structure.assignment.ascends:
            return self.value - before
        second = self._maximise()
        proposed, leap = squarem(*map(_flatten, (origin, self.state.parameters, second)))
        length = min(float(proposed), _LONGEST_LEAP)
        for _ in range(2):
            if length < _SHORTEST_LEAP:
                break
            value, state = self._evaluate(_unflatten(second, leap(length)))
            if value >= self.value:
                self._accept(value, state)
                self.em_step()
                return self.value - before
            length = (length + 1) / 3
        self._move_to(second)
        return self.value - before

    def variance_step(self, tolerance: float, n_steps: int) -> None:
        """Update the variance components and the smoothness, and renew the likelihood."""
        for propose in self.likelihood.quick_steps() + self.hazard.steps(self.likelihood):
            value, state = self._evaluate(propose(self.state))
            if value >= self.value - self.slack:
                self._accept(value, state)
        parameters = self.likelihood.improve_variance(self.state, tolerance, n_steps)
        if self.constraints.penalised:
            parameters = smoothing.improve_smoothing(
                self.constraints, self.structure, self.state.gram, parameters
            )
        # Each subject's likeliest joint labels stay the same until the fit has moved some way.
        drift = abs(self.value - self._value_at_search) / self.cohort.effective_size
        self._restart(parameters, None if drift > _BEAM_DRIFT else self.likelihood)

    def errors_step(self, tolerance: float) -> bool:
        """Update any transform and the errors' parameters, and say whether they moved."""
        before = self.value
        if parameters := self.likelihood.improve_shape(self.state, tolerance):
            self._restart(parameters, self.likelihood)
        if self.state.parameters.variance.dependence and (
            parameters := self.likelihood.improve_dependence(self.state, tolerance)
        ):
            self._restart(parameters, self.likelihood)
        return self.value - before > _ROUNDING * abs(before)

    def _try(self, parameters: Parameters, margin: float = 0.0) -> bool:
        """Move to parameters with other variances, if that gains."""
        if not (self.structure.assignment.ascends and self.likelihood.allows(parameters)):
            return False
        kept = self.likelihood
        self.likelihood = likelihood_of(self.cohort, self.structure, parameters, kept)
        value, state = self._evaluate(parameters)
        if value > self.value + margin + self.slack:
            self._accept(value, state)
            return True
        self.likelihood = kept
        return False

    def pattern_step(self) -> bool:
        """Carry on the way that the latest rounds went, and say whether that gained.

        Steps that take the parameters in turn only zigzag along a ridge between them.
        """
        parameters, before = self.state.parameters, self.value
        here, earlier = parameters.flat, self._earlier
        for length in _PATTERN_LENGTHS if len(earlier) == len(here) else ():
            if not self._try(parameters.with_flat(here + length * (here - earlier))):
                break
        # After a leap, the next rounds also mend its error, so their move is no guide.
        self._earlier = here if self.value == before else np.zeros(0)
        return self.value > before

    def leave_boundary(self, tolerance: float) -> bool:
        """Lift a variance from near zero, where EM hardly moves it, if that gains."""
        parameters = self.state.parameters
        spreads = np.linalg.svd(parameters.variance.root, compute_uv=False)
        if spreads.min(initial=np.inf) > _NEAR_ZERO:
            return False
        return self._try(loosened(self.cohort.columns, parameters, _PROBE_VARIANCE), tolerance)

    def fit(self) -> Fit:
        """Summarise where the fit stands."""
        state, cohort, structure = self.state, self.cohort, self.structure
        parameters, partitions = state.parameters, self.likelihood.slots.partitions
        posterior = state.marginals
        if structure.assignment.by_distance:
            soft = likelihood_of(cohort, structure.soft, parameters)
            posterior = soft(parameters).marginals
        informed = list(zip(partitions, cohort.informed, strict=True))
        entropy = -posterior * np.log(np.maximum(posterior, 1e-300))
        lost = smoothing.lost_df(self.constraints, state.gram, parameters)
        df = (
            self.constraints.free.shape[1]
            - sum(float(part.sum()) for part in lost)
            + sum(logits[1:].size for logits in parameters.logits)
            + self.likelihood.n_parameters
            + self.hazard.n_parameters(structure.sizes)
        )
        return Fit(
            structure=structure,
            parameters=parameters,
            llf=float(state.joined("loglike") @ cohort.weights),
            df=df,
            n=cohort.effective_size,
            counts=tuple(_modal_counts(state.marginals[span], mask) for span, mask in informed),
            entropies=tuple(
                max(float(entropy[span].sum(axis=0) @ (cohort.weights * mask)), 0.0)
                for span, mask in informed
            ),
            n_informed=tuple(float(cohort.weights @ mask) for _, mask in informed),
            edf=tuple(
                widths - part
                for widths, part in zip(cohort.columns.block_widths, lost, strict=True)
            ),
            status="stopped",
            trace=tuple(self.trace),
        )


def _modal_counts(posterior: np.ndarray, informed: np.ndarray) -> np.ndarray:
    return np.bincount(posterior.argmax(axis=0)[informed], minlength=len(posterior))


def _solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve a positive definite system, or a singular one in the least-squares sense."""
    if len(vector) == 0:
        return vector
    _, solution, failed = lapack.dposv(matrix, vector)
    return np.linalg.lstsq(matrix, vector, rcond=1e-13)[0] if failed else solution


def _assemble(
    like: Parameters, coefficients: np.ndarray, logits: tuple[np.ndarray, ...], scale: float
) -> Parameters:
    linear, curves = like.split(coefficients)
    variance = replace(like.variance, scale=scale)
    return replace(like, linear=linear, curves=curves, logits=logits, variance=variance)


def _flatten(parameters: Parameters) -> np.ndarray:
    logits = [(odds - odds[:1]).ravel() for odds in parameters.logits]
    return np.concatenate([parameters.coefficients, *logits, [np.log(parameters.variance.scale)]])


def _unflatten(like: Parameters, vector: np.ndarray) -> Parameters:
    start = len(vector) - 1 - sum(odds.size for odds in like.logits)
    coefficients, logits = vector[:start], []
    for odds in like.logits:
        logits.append(vector[start : start + odds.size].reshape(odds.shape))
        start += odds.size
    scale = float(np.exp(np.clip(vector[-1], np.log(SMALLEST_SCALE), _LARGEST_LOG_SCALE)))
    return _assemble(like, coefficients, tuple(logits), scale)
