"""The event's factor for pairs of a subject and a label, with its derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtr, roots_hermitenorm

from samem.families.event.integral import apply, integrate
from samem.support.steps import to_posterior

_NOISE_NODES, _NOISE_WEIGHTS = roots_hermitenorm(3)  # for a subject's noise scale, under t tails


class Cases(NamedTuple):
    """The event's factor for N pairs of a subject and a likely label, in order of subject.

    Attributes
    ----------
    log : (N,) its log. The others are expectations or derivatives of that.
    slope, bend : (N, q) in the random effects' mean, and (N, q, q) in their covariance over the
        noise scale.
    stretch : (N,) in the log of that scale.
    shift : (N, q) how far the event moves the random effects.
    gradient, curvature : (N, P) and (N, P, P), in the label's coefficients.
    scores : (N, causes, size) in the hazard's coefficients.
    hazards, markers : (N, causes, T) and (N, T, K), at the nodes of the follow-up.
    """

    log: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    stretch: np.ndarray
    shift: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    scores: np.ndarray
    hazards: np.ndarray
    markers: np.ndarray


@dataclass(frozen=True)
class Factor:
    """A batch's `Cases`, with each one's subject and label, and what is constant along time.

    ``occupancy`` is (N, M), ``residuals`` is Z'R^-1 r, (N, q), and ``roots`` says which covariance
    of the random effects each has. ``fixed``, (N, size), holds the hazard's columns, and zeros for
    the baseline and the markers.
    """

    who: np.ndarray
    label: np.ndarray
    occupancy: np.ndarray
    residuals: np.ndarray
    roots: np.ndarray
    fixed: np.ndarray
    cases: Cases

    def by_label(self, values: np.ndarray, like: np.ndarray, others: float = 0.0) -> np.ndarray:
        """Spread (N, ...) values over the (L, n) labels and subjects."""
        table = np.full(like.shape + values.shape[1:], others)
        table[self.label, self.who] = values
        return table

    def total(self, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Sum (N, ...) values under the labels' (L, n) shares: (..., n)."""
        weighted = np.moveaxis(values, 0, -1) * shares[self.label, self.who]
        if len(self.who) == shares.shape[1]:
            return weighted
        return np.add.reduceat(weighted, np.flatnonzero(np.diff(self.who, prepend=-1)), axis=-1)


def noise_rule(tail: float, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes for each subject's noise scale over its typical one, (n, U), and log weights."""
    if np.isinf(tail):
        return np.ones((len(visits), 1)), np.zeros(1)
    counts, places = np.unique(visits, return_inverse=True)
    half = (tail + counts[:, None]) / 2
    multiples = half / gammaincinv(half, ndtr(_NOISE_NODES))
    return multiples[places], np.log(_NOISE_WEIGHTS / _NOISE_WEIGHTS.sum())


def integrate_cases(
    followed: slice,
    values: np.ndarray,
    fixed: np.ndarray,
    columns: np.ndarray,
    basis: np.ndarray,
    log_masses: np.ndarray,
    happened: np.ndarray,
    own: np.ndarray,
    absorbed: np.ndarray,
    spreads: np.ndarray,
    noise: np.ndarray,
    log_weights: np.ndarray,
) -> Cases:
    """Integrate some cases, whose random effects have the covariance ``noise * spreads``.

    ``values`` are the hazard's coefficients, with the associations' at ``followed``. ``columns``,
    ``basis`` and ``log_masses`` are along each case's follow-up.
    ``own`` holds the coefficients of ``columns``, with the effects at their mean. That mean
    falls by ``absorbed``, (N, q, P), for a unit of each of the label's coefficients.
    """
    (n, n_times, _, _), (n_noise, q) = columns.shape, (noise.shape[1], spreads.shape[1])
    alpha, n_causes = values[:, followed], len(values)
    markers, effects = np.einsum("ntkp,np->ntk", columns, own), columns[..., -q:]
    logs = basis @ values[:, : basis.shape[2]].T + markers @ alpha.T
    logs = logs.swapaxes(1, 2) + (fixed @ values.T)[:, :, None]
    z = np.einsum("ck,ntkq->nctq", alpha, effects)
    terms = (
        (logs[:, :, :-1] + log_masses[:, None]).reshape(n, -1),
        z[:, :, :-1].reshape(n, -1, q),
        np.einsum("nc,ncq->nq", happened, z[:, :, -1]),
    )
    covariances = (noise[:, :, None, None] * spreads[:, None]).reshape(-1, q, q)
    rates, loads, pull = (np.repeat(part, n_noise, axis=0) for part in terms)
    found = integrate(rates, loads, pull, covariances)
    shares = (found.log.reshape(n, n_noise) + log_weights).T.copy()
    log = to_posterior(shares) + np.einsum("nc,nc->n", happened, logs[:, :, -1])

    def average(part: np.ndarray, scales: np.ndarray | float = 1.0) -> np.ndarray:
        by_noise = part.reshape(n, n_noise, *part.shape[1:])
        return np.einsum("nu,nu...->n...", shares.T * scales, by_noise)

    hazards, bend = average(found.hazards).reshape(n, n_causes, -1), average(found.bend, noise)
    shift = apply(spreads, average(found.slope, noise))
    # Martingale increments: minus the hazard at each node, and any event at the end.
    counts = np.concatenate([-hazards, happened[:, :, None]], axis=2)
    moved = average(found.moved).reshape(n, n_causes, -1, q)
    moved = np.concatenate([-moved, happened[:, :, None, None] * shift[:, None, None]], axis=2)
    scores = counts.sum(axis=2)[:, :, None] * fixed[:, None]
    scores[:, :, : basis.shape[2]] = counts @ basis
    scores[:, :, followed] = counts @ markers + np.einsum("nctq,ntkq->nck", moved, effects)
    slopes = np.einsum("ck,ntkp->nctp", alpha, columns[..., :-q]).reshape(n, n_causes * n_times, -1)
    slopes -= z.reshape(n, -1, q) @ absorbed
    gradient = (counts.reshape(n, 1, -1) @ slopes)[:, 0]
    curvature = slopes.swapaxes(1, 2) @ (slopes * np.maximum(-counts, 0).reshape(n, -1, 1))
    markers = (markers + np.einsum("ntkq,nq->ntk", effects, shift))[:, :-1]
    slope, stretch = average(found.slope), np.einsum("nab,nab->n", bend, spreads)
    return Cases(log, slope, bend, stretch, shift, gradient, curvature, scores, hazards, markers)
