"""How far apart a subgroup must lie for this cohort to call it distinct."""

from __future__ import annotations

import numpy as np

from samem.estimation.fit import chance_surcharge
from samem.evidence.separation import LEVEL, Separation
from samem.evidence.unimodality import Line, second_peak
from samem.support.parallel import Tick

POWER = 0.8
_FIRST_DISTANCE = 4.0
FARTHEST = 40.0  # a subgroup that is missed this far away would be missed anywhere
_GAIN = 0.6  # of the steps in log distance, which shrink with the root of their number


def least_distance(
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
