"""Predict rows from what is known of their subjects, averaging over labels and random effects.

This works on the linear predictor. The family's `Observations` turn that into the response, and
its `Posterior` says what a subject's visits add. There are N rows, M slots and L joint labels.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from samem.design.arrays import Design
from samem.families.cohort import Cohort
from samem.families.likelihood import likelihood_of
from samem.families.observations import Latent
from samem.inference.estimate import Estimate
from samem.inference.extrapolation import continuation
from samem.mixture.labels import Labels, all_labels
from samem.mixture.membership import log_shares
from samem.mixture.slots import Slots
from samem.mixture.structure import Parameters, Structure

_CELLS = 2**19  # values held at once
_NUDGE = 1e-4  # in a linear predictor or a parameter of order 1

#: "mean", "linear" for the linear predictor, or the position of a category for its probability.
Quantity = str | int


@dataclass(frozen=True)
class Predicted:
    """Some rows' predictions, in the caller's units.

    Attributes
    ----------
    rows, mean : (N,).
    limits : (2, N) those of the response.
    unsupported : (terms, N) the probability that a row's subgroup had few visits that far out.
    gradient : (F, N) the mean's slopes in the first F of ``Parameters.flat``.
    drift : (D, N) its slopes in independent errors of variance 1, from extrapolating each curve.
    variances : (3, N) between the labels, between the random effects, and of an observation.
    draw : for rows predicted from their subjects' visits, draws R new observations, (R, N).
    """

    rows: np.ndarray
    mean: np.ndarray
    limits: np.ndarray
    unsupported: np.ndarray
    gradient: np.ndarray
    drift: np.ndarray
    variances: np.ndarray
    draw: Callable[[int, np.random.Generator], np.ndarray] | None = None


def delta_variance(gradient: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the variances that (F, N) slopes in the first parameters give."""
    width = len(gradient)
    return np.einsum("an,an->n", covariance[:width, :width] @ gradient, gradient).clip(0)


def _nudged(parameters: Parameters, place: int) -> Parameters:
    flat = parameters.flat
    # Under a strong transform the noise variance is far below 1.
    flat[place] += _NUDGE * (flat[place] if flat[place] == parameters.variance.scale else 1.0)
    return parameters.with_flat(flat)


def prior_shares(
    estimate: Estimate, partition: int, predictors: np.ndarray | None, n: int
) -> np.ndarray:
    """Return a partition's subgroup probabilities before any visit, (m, n)."""
    scaling = estimate.columns.membership_maps[partition]
    standardised = None if scaling is None or predictors is None else (predictors @ scaling).T
    logits = estimate.fit.parameters.logits[partition]
    with np.errstate(invalid="ignore"):  # a missing predictor gives NaN
        return np.exp(log_shares(logits, standardised)) * np.ones(n)


def prior_scales(
    slots: Slots, structure: Structure, parameters: Parameters, occupancy: np.ndarray
) -> np.ndarray:
    """Return, (L, roots, N), the variance that each root of the random effects is multiplied by.

    Their sum is the errors' scale. The (L, M, N) ``occupancy`` of the slots may hold shares.
    """
    scales = np.full((1, 1, 1), parameters.variance.scale / (1 - 2 / parameters.variance.tail))
    for j in structure.scaled:
        weighted = occupancy[:, slots.partitions[j]] * np.exp(parameters.log_scales(j))[:, None]
        scales = scales * (weighted if j == structure.separate else weighted.sum(1, keepdims=True))
    return scales


@dataclass(frozen=True)
class _AverageLabel:
    """One label that holds each slot by its (M, N) share: enough for a mean that is linear."""

    shares: np.ndarray

    @property
    def occupancy(self) -> np.ndarray:
        return self.shares[None]

    def total(self, values: np.ndarray) -> np.ndarray:
        return (self.shares * values).sum(axis=0, keepdims=True)

    def marginals(self, weights: np.ndarray) -> np.ndarray:
        return self.shares * weights


class Predictor:
    """Predicts a ``quantity`` at the rows of ``design``, a piece at a time.

    Only with ``errors`` does it fill in gradients and variances.
    """

    def __init__(
        self, estimate: Estimate, design: Design, errors: bool, quantity: Quantity = "mean"
    ) -> None:
        self.estimate, self.design, self.errors, self.quantity = estimate, design, errors, quantity
        self.slots, self.parameters = estimate.slots, estimate.fit.parameters
        self.is_linear = quantity == "linear" or estimate.columns.family.is_linear

    def population(self, subjects: np.ndarray, named: dict[int, np.ndarray]) -> Iterator[Predicted]:
        """Predict for subjects with no visits; ``named`` fixes some partitions' (m,) shares."""
        slots, every, owner = self.slots, self.design.rows_of(subjects), self.design.subject_of_row
        size = slots.n_coefficients + (0 if self.is_linear else 4 * prod(slots.sizes))
        for rows in np.array_split(every, 1 + len(every) * size // _CELLS):
            shares, predictors = self._priors(owner[rows], named)
            # An average over the subgroups rests on all of their visits.
            piece = _Piece(self, rows, None, shares, slots.column_of(named))
            if self.is_linear:  # the joint labels may be far too many to list
                found = piece.before_visits(_AverageLabel(shares), np.ones((1, len(rows))))
                apart = piece.observations.unit * piece.values
                for span in [slice(1), *slots.partitions]:
                    apart[span] -= (shares[span] * apart[span]).sum(axis=0)
                pulls = shares * apart
                found.variances[0] = (pulls * apart).sum(axis=0)
            else:
                labels = all_labels(slots)
                labels = labels.only(labels.total(np.where(shares.any(axis=1), 0.0, 1.0)) == 0)
                weights = np.exp(labels.total(np.log(shares + 1e-300)))
                found = piece.before_visits(labels, weights)
                pulls = labels.marginals(weights * (piece.by_label - found.mean))
            if self.errors:
                pairs = zip(slots.partitions, predictors, strict=True)
                rows_of_logits = (pull * x for span, x in pairs for pull in pulls[span])
                slopes = np.vstack([np.zeros((0, len(rows))), *rows_of_logits])
                found.gradient[slots.n_coefficients :][: len(slopes)] = slopes
            yield found

    def _priors(
        self, owner: np.ndarray, named: dict[int, np.ndarray]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return each row's prior on the slots, (M, N), and what each logit multiplies, (r, N)."""
        shares, slopes = np.ones((self.slots.count, len(owner))), []
        for j, span in enumerate(self.slots.partitions):
            given, scaling = self.design.membership[j], self.estimate.columns.membership_maps[j]
            x = None if given is None else given[owner]
            if j in named:
                shares[span] = named[j][:, None]
                slopes.append(np.zeros((self.parameters.logits[j].shape[1], len(owner))))
            else:
                shares[span] = prior_shares(self.estimate, j, x, len(owner))
                slopes.append(np.ones((1, len(owner))) if x is None else (x @ scaling).T)
        return shares, slopes

    def from_history(
        self, history: Cohort, structure: Structure, targets: np.ndarray, with_effects: bool
    ) -> Iterator[Predicted]:
        """Predict from earlier visits; ``targets`` maps the history's subjects to the design's.

        The visits tell of the labels, and only ``with_effects`` of the random effects too.
        """
        design, seen = self.design, history.design.reaches()
        likelihood = likelihood_of(history, structure, self.parameters)
        # An error in a transform moves the earlier visits too, and so it partly cancels.
        is_bent = self.errors and not self.is_linear and history.columns.family.transform
        bent = {k: _nudged(self.parameters, k) for k in self.parameters.shape_places if is_bent}
        posteriors = [
            likelihood_of(history, structure, at, likelihood).posteriors(at, design, targets)
            for at in (self.parameters, *bent.values())
        ]
        for batch, posterior, *others in zip(history.batches, *posteriors, strict=True):
            wanted = targets[batch.subjects]
            every = design.rows_of(wanted)
            owners = np.repeat(np.arange(len(wanted)), design.visits[wanted])
            size = len(posterior.shares) * max(posterior.size, self.slots.count)
            count = 1 + len(every) * (size + self.slots.n_coefficients) // _CELLS
            for part in np.array_split(np.arange(len(every)), min(count, len(every))):
                rows, owner = every[part], owners[part]
                labels, weights = posterior.labels.take(owner), posterior.shares[:, owner]
                ranges = [ends[:, batch.subjects[owner]] for ends in seen]
                piece = _Piece(self, rows, ranges, labels.marginals(weights), np.ones((1, 1)))
                if with_effects:
                    latent, *moved = (
                        each.latent(rows, owner, piece.matrix, piece.effects)
                        for each in (posterior, *others)
                    )
                    found = piece.average(labels, weights, latent, zip(bent, moved, strict=True))
                    yield replace(found, draw=partial(piece.draw, labels, weights, latent))
                else:
                    yield piece.before_visits(labels, weights)


class _Piece:
    """Some rows, with each slot's part of their linear predictor in ``values``, (M, N).

    ``shares``, (M, N), are the slots' probabilities, and ``watched``, (M, 1), marks those whose
    want of visits is reported. ``seen`` is `continuation`'s, by term.
    """

    def __init__(
        self,
        predictor: Predictor,
        rows: np.ndarray,
        seen: list[np.ndarray] | None,
        shares: np.ndarray,
        watched: np.ndarray,
    ) -> None:
        estimate, design, quantity = predictor.estimate, predictor.design, predictor.quantity
        columns, slots, parameters = estimate.columns, predictor.slots, predictor.parameters
        self.predictor, self.rows, self.slots, self.parameters = predictor, rows, slots, parameters
        category = None if isinstance(quantity, str) else quantity
        units = columns.units(design, rows)
        self.observations = columns.family.observations(design, rows, units, parameters, category)
        if quantity == "linear":
            self.observations = self.observations.linear()
        by_slot = slots.by_slot(parameters.coefficients)
        self.matrix, self.effects = np.hsplit(columns.matrix(design, rows), [by_slot.shape[1]])
        self.matrix[:, len(parameters.linear)] = 0.0  # the response
        self.values = by_slot @ self.matrix.T
        self.values[0] += self.observations.offset

        self.unsupported, watched = np.zeros((len(columns.blocks), len(rows))), shares * watched
        self.drift = np.zeros((sum(slots.sizes[b.partition] for b in columns.blocks), len(rows)))
        self.shifts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        drifts, per_unit = iter(self.drift), np.full(len(rows), columns.unit) / units[1]
        for j, block in enumerate(columns.blocks):
            x, by = design.term(j, rows)
            acts = True if by is None or block.expansion.across else by.any(axis=1)
            for g, (places, drift) in enumerate(zip(slots.places(block), drifts, strict=False)):
                found = continuation(estimate, j, g, x, None if seen is None else seen[j])
                slot, beyond = slots.slot[places[0]], found.beyond
                self.unsupported[j] += found.is_thin * acts * watched[slot]
                shift, error = (
                    block.expansion.spread(values, design.term(j, rows[beyond])[1])
                    @ block.to_caller
                    * per_unit[beyond, None]
                    for values in (found.shift, found.error)
                )
                coefficients = parameters.coefficients[places]
                self.values[slot, beyond] += shift @ coefficients
                drift[beyond] = np.sqrt(shares[slot, beyond]) * (error @ coefficients)
                self.shifts.append((places, beyond, shift.T))

    def before_visits(self, labels: Labels | _AverageLabel, weights: np.ndarray) -> Predicted:
        """Average over the labels, and over the random effects of the whole population."""
        structure = self.predictor.estimate.fit.structure

        def prior(parameters: Parameters) -> Latent:
            scales = prior_scales(self.slots, structure, parameters, labels.occupancy)
            roots = np.array(parameters.roots(structure.separate))
            variances = scales * ((self.effects @ roots) ** 2).sum(axis=2)
            totals = variances.sum(axis=1, keepdims=True), scales.sum(axis=1, keepdims=True)
            return Latent(*totals, df=parameters.variance.tail)

        parameters = self.parameters
        first = self.slots.n_coefficients + sum(odds.size for odds in parameters.logits)
        places = first + np.flatnonzero(parameters.flat[first:])
        moved = ((k, prior(_nudged(parameters, k))) for k in places)
        return self.average(labels, weights, prior(parameters), moved)

    def draw(
        self,
        labels: Labels,
        weights: np.ndarray,
        latent: Latent,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw ``count`` new observations of each row, from the mixture that `average` averages."""
        eta, each = labels.total(self.values)[:, None] + latent.centres, np.arange(len(self.rows))
        joint = np.broadcast_to(weights[:, None] * latent.weights, eta.shape).reshape(-1, len(each))
        # Each row's probabilities add up to 1, so one search serves them all.
        chosen = np.zeros((1, len(each)), dtype=int)
        if len(joint) > 1:
            places = np.cumsum(joint.T).searchsorted(each[:, None] + rng.random((len(each), count)))
            chosen = (places.T - len(joint) * each).clip(0, len(joint) - 1)
        centres, variance, dispersion = (
            np.broadcast_to(x, eta.shape).reshape(joint.shape)[chosen, each]
            for x in (eta, latent.variance, latent.dispersion)
        )
        centres = np.broadcast_to(centres, (count, len(each)))
        picked = Latent(variance, dispersion, df=latent.df)
        return self.observations.draw(centres, picked, self.parameters, rng)

    def average(
        self,
        labels: Labels | _AverageLabel,
        weights: np.ndarray,
        latent: Latent,
        moved: Iterable[tuple[int, Latent]],
    ) -> Predicted:
        """Average over labels with (L, N) ``weights``, and over what the subjects add to them.

        ``moved`` holds that after a nudge to each further entry of ``flat`` whose error counts.
        """
        slots, parameters, observations = self.slots, self.parameters, self.observations
        eta = labels.total(self.values)[:, None] + latent.centres
        means, joint = observations.mean(eta, latent, parameters), weights[:, None] * latent.weights
        self.by_label = (latent.weights * means).sum(axis=1)
        mean, size = (weights * self.by_label).sum(axis=0), len(self.rows)
        known = self.rows, mean, observations.limits, self.unsupported
        if not self.predictor.errors:
            return Predicted(*known, np.zeros((0, size)), self.drift, np.zeros((3, size)))

        flat, first = parameters.flat, slots.n_coefficients + sum(x.size for x in parameters.logits)
        slopes, gradient = weights * observations.unit, np.zeros((first, size))
        if not self.predictor.is_linear:

            def rise(eta: np.ndarray, latent: Latent, parameters: Parameters) -> np.ndarray:
                return (joint * (observations.mean(eta, latent, parameters) - means)).sum(axis=1)

            step, gradient = _NUDGE * parameters.variance.scale**0.5, np.zeros((len(flat), size))
            slopes = rise(eta + step, latent, parameters) / step
            for k, other in moved:
                shifted, at = eta + (other.centres - latent.centres), _nudged(parameters, k)
                gradient[k] = rise(shifted, other, at).sum(axis=0) / (at.flat[k] - flat[k])
        by_slot = labels.marginals(slopes)[slots.slot]
        of_coefficients = gradient[: slots.n_coefficients]
        of_coefficients[:] = by_slot * self.matrix.T[slots.column]
        for places, beyond, shift in self.shifts:
            of_coefficients[places[:, None], beyond] += by_slot[places[0], beyond] * shift
        for mask, taken in latent.absorbed:
            of_coefficients -= labels.marginals(slopes * mask)[slots.slot] * taken.T[slots.column]

        between, residual = observations.variances(eta, latent, parameters)
        variances = [
            (weights * (self.by_label - mean) ** 2).sum(axis=0),
            (joint * (between + (means - self.by_label[:, None]) ** 2)).sum(axis=(0, 1)),
            (joint * residual).sum(axis=(0, 1)),
        ]
        return Predicted(*known, gradient, self.drift * slopes.sum(axis=0), np.array(variances))
