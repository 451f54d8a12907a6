"""Propose subgroups for one partition by k-means and EM on partial residuals.

The distance from a subject to a centre c is c'G c + 2 c'h: the subject's generalised sum of
squares under that curve, at its visits. It needs no curve per subject, so a single visit is
enough. All runs go side by side, in one matrix product.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from samem.families.likelihood import SMALLEST_SCALE
from samem.mixture.structure import Parameters
from samem.support.steps import LOG_FLOOR, squarem, to_posterior

#: Ridges, in typical subjects' worth of information, that keep a centre and one subject's curve
#: finite where they have no visits.
_CENTRE_RIDGE, _SEED_RIDGE = 0.01, 0.2
_UNSEEN = 1e-3  # the information, relative to the average, of a direction that nobody informs
_SEED_POWER = 1.5  # above k-means++'s 1, so that a small, distant subgroup is drawn more often
_EMPTY = 1e-3  # subjects that an empty subgroup is credited with, to keep its log share finite
_FIRST_LEAP = 4.0  # the limit on a run's first extrapolation, and its growth after each success


@dataclass(frozen=True)
class Proposal:
    """Curves (m, d) and shares (m,) for one partition.

    ``loglike`` is the mixture's with everything else held still, up to a constant, and
    ``smallest`` counts the subjects of the smallest subgroup.
    """

    curves: np.ndarray
    shares: np.ndarray
    scale: float
    loglike: float
    smallest: int

    def applied(self, parameters: Parameters, partition: int) -> Parameters:
        """Return ``parameters`` with these subgroups on ``partition``."""
        moved = parameters.with_subgroups(partition, self.curves, self.shares)
        return moved.with_variance(scale=self.scale)


@dataclass(frozen=True)
class Clustering:
    """One partition's problem; centres are departures from ``centre`` along ``directions``.

    Attributes
    ----------
    features : (d d + d, n) each subject's G, and twice its h.
    squares : (n,) the sums of squares at ``centre``.
    weights, precision : (n,) the weight of each subject, and that of its residuals.
    visits : (n,), or None if the dispersion is 1.
    """

    centre: np.ndarray
    directions: np.ndarray
    features: np.ndarray
    squares: np.ndarray
    weights: np.ndarray
    precision: np.ndarray
    visits: np.ndarray | None
    penalty: np.ndarray
    by_distance: bool

    @property
    def width(self) -> int:
        """The number of directions, d."""
        return len(self.penalty)

    @property
    def gram(self) -> np.ndarray:
        """(d, d, n) each subject's G."""
        return self.features[: -self.width].reshape(self.width, self.width, -1)

    @cached_property
    def cross(self) -> np.ndarray:
        """(d, n) each subject's h."""
        return self.features[-self.width :] / 2

    @cached_property
    def typical(self) -> np.ndarray:
        """(d, d) an average subject's G."""
        average = self.gram.mean(axis=2)
        return average + _UNSEEN * np.trace(average) / self.width * np.eye(self.width)

    @cached_property
    def personal(self) -> np.ndarray:
        """(n, d) each subject's curve, shrunk a little."""
        gram = self.gram.transpose(2, 0, 1) + _SEED_RIDGE * self.typical
        return -np.linalg.solve(gram, self.cross.T[:, :, None])[:, :, 0]

    def take(self, subjects: np.ndarray, factors: np.ndarray) -> Clustering:
        """Return the problem of some subjects, with their weights multiplied by ``factors``."""
        return replace(
            self,
            features=self.features[:, subjects],
            squares=self.squares[subjects],
            weights=self.weights[subjects] * factors,
            precision=self.precision[subjects],
            visits=None if self.visits is None else self.visits[subjects],
        )

    def reduced(self, curves: np.ndarray) -> np.ndarray:
        """Return the centres nearest to some of the partition's curves."""
        return np.linalg.lstsq(self.directions, (curves - self.centre).T, rcond=None)[0].T

    def distances(self, centres: np.ndarray) -> np.ndarray:
        """Return sums of squares, less the pooled curve's, for (..., d) centres: (..., n)."""
        flat = centres.reshape(-1, self.width)
        outer = (flat[:, :, None] * flat[:, None, :]).reshape(len(flat), -1)
        return (np.hstack([outer, flat]) @ self.features).reshape(*centres.shape[:-1], -1)

    def _m_step(self, share: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return centres (m, runs, d), and by centre its subjects and the squares that it saves."""
        width, flat = self.width, share.reshape(-1, share.shape[-1])
        sums = (flat * (self.weights * self.precision)) @ self.features.T
        gram, cross = sums[:, :-width].reshape(-1, width, width), sums[:, -width:]
        ridge = _CENTRE_RIDGE * self.typical + self.penalty
        centres = np.linalg.solve(gram + ridge, cross[:, :, None] / -2)[:, :, 0]
        change = np.einsum("ka,ka->k", np.einsum("kab,kb->ka", gram, centres) + cross, centres)
        shape = share.shape[:-1]
        return centres.reshape(*shape, width), share @ self.weights + _EMPTY, change.reshape(shape)

    @cached_property
    def _totals(self) -> tuple[float, float]:
        rows = 0.0 if self.visits is None else float(self.weights @ self.visits)
        return float(self.squares @ (self.weights * self.precision)), rows

    def _scale(self, change: np.ndarray) -> np.ndarray:
        squares, rows = self._totals
        if not rows:
            return np.ones(change.shape[1])
        return np.maximum((squares + change.sum(axis=0)) / rows, SMALLEST_SCALE)

    def _e_step(self, distance: np.ndarray, shares: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Turn (m, runs, n) distances into posteriors, in place; return each run's likelihood."""
        distance *= self.precision / (-2 * scale[:, None])
        distance += np.log(shares / shares.sum(axis=0))[:, :, None]
        squares, rows = self._totals
        return to_posterior(distance) @ self.weights - (squares / scale + rows * np.log(scale)) / 2

    def _proposals(
        self, centres: np.ndarray, shares: np.ndarray, scale: np.ndarray
    ) -> list[Proposal]:
        posterior = self.distances(centres)
        nearness = -posterior if self.by_distance else posterior
        loglike = self._e_step(posterior, shares, scale)
        smallest = ((nearness == nearness.max(axis=0)) & (self.weights > 0)).sum(axis=2).min(axis=0)
        curves, shares = self.centre + centres @ self.directions.T, shares / shares.sum(axis=0)
        return [
            Proposal(curves[:, r], shares[:, r], scale[r], loglike[r], smallest[r])
            for r in range(len(scale))
        ]

    def misfit(self, distance: np.ndarray) -> np.ndarray:
        """Return how much nearer each subject's personal curve is than ``distance``, (..., n)."""
        return np.maximum(distance - self._nearest, 1e-9) * self.precision

    @cached_property
    def _nearest(self) -> np.ndarray:
        along = np.einsum("abn,nb->an", self.gram, self.personal) + 2 * self.cross
        return np.einsum("an,na->n", along, self.personal)

    def _seeds(
        self, rng: np.random.Generator, runs: int, most: int, warm: np.ndarray
    ) -> np.ndarray:
        """Draw (most, runs, d) seeds. The first run begins with the ``warm`` centres.

        Even runs favour subjects far from the seeds so far, which finds small subgroups
        (k-means++); odd runs draw evenly, which outliers cannot hijack.
        """
        seeds = np.empty((most, runs, self.width))
        nearest = np.full((runs, len(self.weights)), np.inf)
        chance = np.ones_like(nearest)
        for k in range(most):
            bounds = np.cumsum(chance * self.weights, axis=1)
            seeds[k] = self.personal[(bounds < rng.random((runs, 1)) * bounds[:, -1:]).sum(axis=1)]
            if k < len(warm):
                seeds[k, 0] = warm[k]
            nearest = np.minimum(nearest, self.distances(seeds[k]))
            chance[::2] = self.misfit(nearest[::2]) ** _SEED_POWER
        return seeds

    def propose(
        self,
        rng: np.random.Generator,
        sizes: list[int],
        runs: int,
        warm: np.ndarray | None = None,
        hard_steps: int = 4,
        soft_steps: int = 3,
    ) -> list[list[Proposal]]:
        """Run k-means and then a few EM steps, ``runs`` times for each of ``sizes``.

        ``warm`` holds curves, most important first, that the first run of each size begins with.
        """
        first = np.empty((0, self.width)) if warm is None else self.reduced(warm)
        seeds, proposals = self._seeds(rng, runs, max(sizes), first), []
        for size in sizes:
            centres = seeds[:size, : 1 if size == 1 else runs]
            shares, scale = np.ones(centres.shape[:2]), np.ones(centres.shape[1])
            for step in range(1 if size == 1 else hard_steps + soft_steps):
                share = self.distances(centres)
                if step < hard_steps:
                    np.equal(share, share.min(axis=0), out=share)
                else:
                    self._e_step(share, shares, scale)
                centres, shares, change = self._m_step(share)
                scale = self._scale(change)
            proposals.append(self._proposals(centres, shares, scale))
        return proposals

    def refine(self, starts: list[Proposal], cycles: int) -> list[Proposal]:
        """Run cycles of accelerated EM (SQUAREM) from starts with one number of subgroups."""
        size, runs = len(starts[0].shares), len(starts)

        def pack(centres: np.ndarray, shares: np.ndarray, scale: np.ndarray) -> np.ndarray:
            flat = centres.transpose(0, 2, 1).reshape(-1, runs)
            return np.vstack([np.log(scale), np.log(shares / shares.sum(axis=0)), flat])

        def unpack(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            positive = np.exp(np.clip(packed[: size + 1], LOG_FLOOR, -LOG_FLOOR))
            centres = packed[size + 1 :].reshape(size, -1, runs).transpose(0, 2, 1)
            return centres, positive[1:], positive[0]

        def step(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            centres, shares, scale = unpack(packed)
            share = self.distances(centres)
            loglike = self._e_step(share, shares, scale)
            centres, shares, change = self._m_step(share)
            return pack(centres, shares, self._scale(change)), loglike

        centres = self.reduced(np.vstack([start.curves for start in starts]))
        x0 = pack(
            centres.reshape(runs, size, -1).transpose(1, 0, 2),
            np.column_stack([start.shares for start in starts]),
            np.array([start.scale for start in starts]),
        )
        limit = np.full(runs, _FIRST_LEAP)
        for _ in range(cycles):
            x1, _ = step(x0)
            x2, reached = step(x1)
            length, leap = squarem(x0, x1, x2)
            length = np.clip(length, 1.0, limit)
            x3, leapt = step(leap(length))
            x0 = np.where(leapt >= reached, x3, x2)
            limit = np.where(leapt >= reached, limit * _FIRST_LEAP, length / 2 + 1)
        return self._proposals(*unpack(x0))
