"""How far apart a subgroup must lie for this cohort to call it distinct."""

from __future__ import annotations

import numpy as np

from samem.estimation.fit import Fit, chance_surcharge
from samem.estimation.residuals import PartialResiduals
from samem.evidence.separation import LEVEL, Separation
from samem.evidence.unimodality import Line, second_peak
from samem.families.cohort import Cohort
from samem.support.parallel import Tick

POWER = 0.8
_FIRST_DISTANCE = 4.0
FARTHEST = 40.0  # a subgroup that is missed this far away would be missed anywhere
_GAIN = 0.6  # of the steps in log distance, which shrink with the root of their number


class Detection:
    """A subgroup whose curve on a term differs by a multiple of ``shape``, or else by a slope."""

    def __init__(
        self, cohort: Cohort, fit: Fit, term: int, shape: np.ndarray | None, min_size: int
    ) -> None:
        block = cohort.columns.blocks[term]
        if shape is None:
            line = np.ones(block.width)
            if block.basis.df > 1:
                line = np.tile(block.basis.greville, block.expansion.n_factors)
            shape = line - block.level * (line @ block.average)
        self._direction = np.zeros(cohort.columns.widths[block.partition + 1])
        self._direction[block.span] = shape
        self._separation = Separation(PartialResiduals(cohort, fit), block.partition)
        some = slice(None, None, 1 + len(cohort.design.endog) // 10_000)
        heights = block.values(cohort.design, some, shape[:, None])
        apart = self._separation.distances(np.outer([0, 1], self._direction), np.ones((2, 1)))
        self._unit = (
            cohort.columns.unit * np.sqrt(np.mean(heights[heights != 0] ** 2)) / apart[0, 1]
        )
        self._n_informed, self._min_size = cohort.informed[block.partition].sum(), min_size

    def least(
        self, share: float, n_sim: int, rng: np.random.Generator, tick: Tick
    ) -> tuple[float, float]:
        """Return how far apart it must lie, in standard deviations and in the response's units."""
        minor, distance = min(share, 1 - share), np.inf
        if minor * self._n_informed >= self._min_size:
            distance = _least_distance(self._separation, self._direction, minor, n_sim, rng, tick)
        return distance, distance * self._unit


def _least_distance(
    separation: Separation,
    direction: np.ndarray,
    share: float,
    n_sim: int,
    rng: np.random.Generator,
    tick: Tick,
) -> float:
    """Return the distance along a direction at which a subgroup is found four times in five.

    Each simulation draws the subjects' positions on that line, with the precision that their visits
    give them, and puts them to BIC and to the test. The distance steps down after a find and up
    after a miss, by amounts that balance at the wanted power (Robbins and Monro's method).
    """
    fit = separation.residuals.fit
    length = np.einsum("a,abn,b->n", direction, separation.gram, direction)
    latent = separation.latent_variance(np.tile(direction[:, None], len(length)), slice(None))
    informed = length > 1e-9 * length.max()
    length, weights = length[informed], separation.weights[informed]
    latent = (latent[informed] / length).clip(0, 1 - 1e-4)
    length /= np.average(length, weights=weights)
    df = len(direction)
    penalty = (df + 1) * np.log(fit.n) + chance_surcharge(df, fit.n)

    def is_found(distance: float) -> bool:
        variances = 1 / (length * distance**2)
        positions = rng.permutation(len(length)) < round(share * len(length))
        positions = positions + np.sqrt(variances) * rng.standard_normal(len(length))
        apart = np.log([[1 - share], [share]]) - (positions - [[0], [1]]) ** 2 / (2 * variances)
        wide = variances + share * (1 - share)
        one = -((positions - share) ** 2 / wide + np.log(wide / variances)) / 2
        # Fitting a further curve and its share gains a chi-squared on top of the truth's lead.
        if 2 * weights @ (np.logaddexp(*apart) - one) + rng.chisquare(df + 1) < penalty:
            return False
        spread = float(np.sqrt(np.average(latent * variances, weights=length)))
        nowhere = np.full(len(length), -np.inf)
        line = Line.of_normals(
            positions, np.sqrt((1 - latent) * variances), nowhere, weights, spread, distance
        )
        return second_peak(line)[1] <= LEVEL

    visited = [np.log(_FIRST_DISTANCE)]
    for done in range(n_sim):
        step = _GAIN * (POWER - is_found(np.exp(visited[-1]))) / np.sqrt(done + 1)
        visited.append(min(visited[-1] + step, np.log(2 * FARTHEST)))
        tick("simulations")
    distance = float(np.exp(np.mean(visited[len(visited) // 4 :])))
    return distance if distance < FARTHEST else np.inf
