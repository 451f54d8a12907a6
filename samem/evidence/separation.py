"""The test of one population: is there a dip between two groups of subjects?

Two normals fit any skewed or flat population better than one, so likelihood cannot tell kinds from
degrees. What no single population gives is a second peak. Subjects who are parted by one are
tested again on either side of it, until no dip is left.
"""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from samem.evidence import thresholds
from samem.evidence.boundary import Boundary, find_boundary
from samem.evidence.projection import Placement, Scores
from samem.evidence.unimodality import EDGES, Line


class Dip(NamedTuple):
    """A p-value, with `Line.second_peak`'s ratio and histograms."""

    pvalue: float
    ratio: float
    counts: tuple[tuple[float, ...], ...]


_strength = attrgetter("ratio")


@dataclass(frozen=True)
class Kinds:
    """A partition's subjects, parted at every dip.

    Attributes
    ----------
    labels : (n,) each one's kind, from 0.
    dips : the tests that parted them, or else the one that did not.
    pvalues : (kinds, kinds) that of the test which parted two; on the diagonal, that within one.
    """

    labels: np.ndarray
    dips: list[Dip]
    pvalues: np.ndarray


def find_kinds(placement: Placement, min_size: int, most: int, n_tests: int = 1) -> Kinds:
    """Part the subjects into at most ``most`` kinds, allowing for ``n_tests`` such partitions."""
    labels, pvalues, kind = np.zeros(len(placement.informed), dtype=int), np.ones((1, 1)), 0
    dips: list[Dip] = []
    while kind < len(pvalues) < most:
        members = np.flatnonzero(placement.informed & (labels == kind))
        n_open = n_tests * len(pvalues)  # any kind could be split by chance
        dip, is_far = find_dip(placement, placement.scores, members, min_size, n_open)
        pvalues[kind, kind] = dip.pvalue
        if dip.pvalue <= thresholds.LEVEL or not dips:
            dips.append(dip)
        if dip.pvalue <= thresholds.LEVEL:
            labels[members[is_far]], parents = len(pvalues), [*range(len(pvalues)), kind]
            pvalues = pvalues[np.ix_(parents, parents)]
            pvalues[kind, kind] = pvalues[-1, -1] = 1.0
        else:
            kind += 1
    return Kinds(labels, dips, pvalues)


def find_dip(
    placement: Placement, given: Scores, members: np.ndarray, min_size: int, n_tests: int = 1
) -> tuple[Dip, np.ndarray]:
    """Test some subjects for their likeliest gap, and say which of them lie beyond it.

    A search finds chance gaps too. So the dip must also show when each subject is placed by a
    search that was made without it. Of a few sets of folds, the middle one counts.
    """
    everyone = np.arange(len(members))
    nothing = Dip(1.0, 0.0, ()), everyone < 0
    if len(members) < 2 * max(min_size, thresholds.SUBJECTS_PER_AXIS):
        return nothing
    scores = placement.population(given[members])

    def search(proposers: np.ndarray, is_chain: bool | None = None) -> Boundary | None:
        stride = 1 + (len(proposers) - 1) // thresholds.MOST_PROPOSERS
        proposers = proposers[::stride]
        # A subgroup may fall short of its share in a sample.
        least = max(2, min_size * len(proposers) // len(members) // min(stride, 2))
        return find_boundary(scores[proposers], least, is_chain)

    if (boundary := search(everyone)) is None:
        return nothing
    placed, is_chain = boundary.place(scores), boundary.is_chain
    steps = thresholds.CENTRING[is_chain]
    # A bump's weight cannot be negative, which halves the tail. A chain pays for each of its gaps.
    n_tails = len(boundary.near) + len(boundary.far) - 1 if is_chain else 0.5

    def tested(line: Line, exact: np.ndarray | None = None) -> Dip:
        ratio, counts = line.second_peak(exact)
        pvalue = min(1.0, n_tests * n_tails * float(chdtrc(1, ratio))) if ratio else 1.0
        return Dip(pvalue, float(ratio), tuple(map(tuple, counts.tolist())))

    def held_out(folds: np.ndarray) -> Dip:
        held = np.full_like(placed, EDGES[-1])  # a subject who cannot be placed says nothing
        for is_held in folds == np.unique(folds)[:, None]:
            if other := search(everyone[~is_held], is_chain):
                found = other.place(scores)
                if ((found[0] > 0.5) != (placed[0] > 0.5))[~is_held].mean() > 0.5:
                    found[0] = 1 - found[0]
                held[:, is_held] = found[:, is_held]
        return tested(Line.centred(held, scores.weights, steps))

    dip = tested(line := Line.centred(placed, scores.weights, steps))
    is_far = line.shares[1] > 0.5
    if min(is_far.sum(), (~is_far).sum()) < min_size:
        return dip._replace(pvalue=1.0, ratio=0.0), is_far
    if dip.pvalue <= thresholds.HOPELESS:
        dips = sorted(map(held_out, _folds(len(members), dip.ratio)), key=_strength)
        dip = min(dip, dips[len(dips) // 2], key=_strength)
    is_seen = given is placement.scores  # simulated scores have no responses to go back to
    is_exact = placement.residuals.likelihood.is_quadratic or not is_seen
    if dip.pvalue <= thresholds.HOPELESS and not is_exact:
        # A normal error misdescribes a subject whose responses are all at one end of their range.
        near, far = (placement.directions @ scores.mean(side) for side in line.shares)
        exact = placement.along(given[members].mean() + near, far - near, EDGES)
        dip = min(dip, tested(line, exact[members]), key=_strength)
    return dip, is_far


def _folds(n: int, ratio: float) -> list[np.ndarray]:
    """Return some ways to deal ``n`` subjects into folds, to confirm a ratio. They need no seed."""
    rng, count = np.random.default_rng(0), thresholds.FOLDS_TIMES_SUBJECTS // n
    count, n_sets = (0, 1) if ratio > thresholds.PLAIN else (count, thresholds.FOLD_SETS)
    return [rng.permutation(n) % np.clip(count, *thresholds.FOLDS) for _ in range(n_sets)]
