"""Starts that lie one move from a fit: split a subgroup, add one, drop one, or move one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from samem.estimation.clustering import Clustering, Proposal

_SPLIT_AXES = 2  # a subgroup is split along this many of the axes on which it spreads most
_LEAST_EXCESS = 0.1  # variance, in the errors', that a split assumes if it sees less
_MINOR_SHARE = 0.1  # of a lopsided split, which is how a rare subgroup first shows
_SEED_MEMBERS = 3.0  # subjects that an added subgroup begins with
_RACED = 4  # runs that are taken beyond their first cycles
_SAME_RUN = 0.1  # runs this close in log-likelihood have most likely met
#: A larger cohort races on this many subjects, and on the few that fit worst.
_RACE_SUBJECTS, _WORST_SUBJECTS = 10_000, 300


class SplitMerge:
    """The moves from a partition's present subgroups, ranked with all else held still.

    Parameters
    ----------
    present : the fitted curves, their shares and the noise variance.
    posterior : (m, n).
    floor : the fewest subjects that a subgroup may have.
    """

    def __init__(
        self,
        clustering: Clustering,
        present: Proposal,
        posterior: np.ndarray,
        floor: int,
        rng: np.random.Generator,
    ) -> None:
        self.whole = self.racing = clustering
        self.present, self.posterior, self.floor, self.rng = present, posterior, floor, rng
        self.centres = clustering.reduced(present.curves)
        self.whitening = np.linalg.inv(np.linalg.cholesky(clustering.typical))
        if (n := len(clustering.weights)) > 2 * _RACE_SUBJECTS:
            scores = self._scores(self.centres[posterior.argmax(axis=0)].T)
            worst = np.argpartition((scores**2).sum(axis=0), -_WORST_SUBJECTS)[-_WORST_SUBJECTS:]
            factors = (rng.random(n) < _RACE_SUBJECTS / n) * (n / _RACE_SUBJECTS)
            factors[worst] = 1.0
            chosen = np.flatnonzero(factors)
            self.racing = clustering.take(chosen, factors[chosen])

    def _scores(self, centres: np.ndarray) -> np.ndarray:
        """Return each subject's pull on a centre, (d, 1 or n), in standard errors: (d, n)."""
        whole = self.whole
        pull = np.einsum("abn,bn->an", whole.gram, centres) + whole.cross
        return self.whitening @ pull * -np.sqrt(whole.precision / self.present.scale)

    def _splits(self) -> list[tuple[int, Proposal]]:
        """Split each subgroup evenly where it is too wide, and unevenly where it is skewed."""
        whole, present, found = self.whole, self.present, []
        for g, centre in enumerate(self.centres):
            member = self.posterior[g] * whole.weights
            member /= member.sum() + 1e-300
            scores = self._scores(centre[:, None])
            expected = self.whitening @ (whole.gram @ member) @ self.whitening.T
            excess, axes = np.linalg.eigh((scores * member) @ scores.T - expected)
            skew = scores @ (member * (scores**2).sum(axis=0))
            ways = [(skew / (np.linalg.norm(skew) + 1e-300), excess[-1], _MINOR_SHARE)]
            for value, axis in list(zip(excess, axes.T, strict=True))[-_SPLIT_AXES:]:
                ways.append((axis * np.sign(axis @ skew + 1e-300), value, 0.5))
            ways.append((*ways[-1][:2], _MINOR_SHARE))
            for axis, value, minor in ways:
                length = np.sqrt(max(value, _LEAST_EXCESS) * present.scale / (minor * (1 - minor)))
                apart = whole.directions @ self.whitening.T @ axis * length
                curves = np.vstack([present.curves, present.curves[g] + (1 - minor) * apart])
                shares = np.append(present.shares, minor * present.shares[g])
                curves[g] -= minor * apart
                shares[g] *= 1 - minor
                found.append((g, replace(present, curves=curves, shares=shares)))
        return found

    def _additions(self, count: int) -> list[tuple[int, Proposal]]:
        """Add a subgroup at the curves of subjects that fit badly: the worst, and others drawn."""
        racing, present = self.racing, self.present
        misfit = racing.misfit(racing.distances(self.centres).min(axis=0))
        chance = misfit * racing.weights
        drawn = self.rng.choice(len(misfit), count - count // 2, p=chance / chance.sum())
        seeds = racing.personal[np.append(np.argsort(-misfit)[: count // 2], drawn)]
        shares = np.append(present.shares, max(self.floor, _SEED_MEMBERS) / racing.weights.sum())
        return [
            (-1, replace(present, curves=np.vstack([present.curves, curve]), shares=shares))
            for curve in racing.centre + seeds @ racing.directions.T
        ]

    def grown(self, seeds: int, others: list[Proposal]) -> list[Proposal]:
        """Return the best starts with one more subgroup; ``others`` compete too."""
        return self._race([*(s for _, s in self._splits() + self._additions(seeds)), *others])

    def shrunk(self, others: list[Proposal]) -> list[Proposal]:
        """Return the best starts with one subgroup fewer."""
        return self._race([*(_dropped(self.present, g) for g in range(len(self.centres))), *others])

    def relocated(self, seeds: int) -> list[Proposal]:
        """Return the best starts that drop one subgroup and make another, and end elsewhere."""
        grown = self._splits() + self._additions(seeds)
        starts = [_dropped(s, g) for g in range(len(self.centres)) for h, s in grown if g != h]
        return self._race(starts, avoid=self.racing.refine([self.present], 2)[0].loglike)

    def _race(self, runs: list[Proposal], avoid: float = np.inf) -> list[Proposal]:
        """Give every run a little EM, and the better ones more."""
        while len(runs) > _RACED:
            runs = self._ranked(self.racing.refine(runs, 1), avoid)[: max(len(runs) // 3, _RACED)]
        runs = self._ranked(self.racing.refine(runs, 4), avoid) if runs else []
        return runs if self.racing is self.whole else self.whole.refine(runs[:1], 3)

    def _ranked(self, runs: list[Proposal], avoid: float) -> list[Proposal]:
        floor = self.floor if self.racing is self.whole else 0
        kept: list[Proposal] = []
        for run in sorted(runs, key=lambda run: (run.smallest < floor, -round(run.loglike, 3))):
            if all(abs(run.loglike - x) > _SAME_RUN for x in (avoid, *(k.loglike for k in kept))):
                kept.append(run)
        return kept


def _dropped(proposal: Proposal, subgroup: int) -> Proposal:
    curves, shares = (np.delete(x, subgroup, axis=0) for x in (proposal.curves, proposal.shares))
    return replace(proposal, curves=curves, shares=shares)
