"""What events show without a model of their hazard: incidence, and how well risks foretold them."""

from __future__ import annotations

import numpy as np

from samem.design.events import CAUSE, ENTRY, EXIT

_FOLLOWED = 0.9  # the quantile of a subgroup's exits up to which it is compared


class AalenJohansen:
    """The cumulative incidence of each cause; with one cause, 1 - Kaplan-Meier.

    Attributes
    ----------
    when, at_risk : (J,) the times of the events, and the weight of those at risk at each.
    hazards, incidences : (causes, J).
    """

    def __init__(self, events: np.ndarray, weights: np.ndarray, n_causes: int) -> None:
        self.cause = events[:, CAUSE].astype(int)
        self.when = when = np.unique(events[self.cause > 0, EXIT])
        self.entry, self.exit = np.searchsorted(when, events[:, [ENTRY, EXIT]].T, side="right")
        came, left = (np.bincount(k, weights, len(when) + 1) for k in (self.entry, self.exit))
        self.at_risk = np.maximum((came - left).cumsum()[:-1], 1e-9)
        counts = np.zeros((n_causes + 1, len(when) + 1))
        np.add.at(counts, (self.cause, self.exit), weights)
        self.hazards = counts[1:, 1:] / self.at_risk
        self.alive = np.append(1.0, (1 - self.hazards.sum(axis=0)).clip(0).cumprod())[:-1]
        self.incidences = (self.hazards * self.alive).cumsum(axis=1)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return the incidences, (causes, times)."""
        return _padded(self.incidences)[:, np.searchsorted(self.when, times, side="right")]

    def over_follow_up(self, values: np.ndarray) -> np.ndarray:
        """Sum (..., J) values over the times at which each subject was at risk, (..., n)."""
        running = _padded(values.cumsum(axis=-1))
        return running[..., self.exit] - running[..., self.entry]

    def influence(self, time: float) -> np.ndarray:
        """Return the slopes of the incidences at one time in each subject's weight, (causes, n)."""
        total, causes = self.hazards.sum(axis=0), np.arange(len(self.hazards))
        later = (self(np.array([time])) - self.incidences) / np.maximum(1 - total, 1e-9)
        # An event of any cause takes from all later incidences, and adds to that of its own.
        slopes = np.eye(len(causes))[:, :, None] * self.alive - later[:, None]
        slopes *= (self.when <= time) / self.at_risk
        own = _padded(slopes)[:, self.cause - 1, self.exit] * (self.cause > 0)
        return own - self.over_follow_up((slopes * self.hazards).sum(axis=1))


def _padded(values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros((*values.shape[:-1], 1)), values], axis=-1)


def hazard_columns(events: np.ndarray, weights: np.ndarray, n_causes: int) -> np.ndarray:
    """Return (n, k) columns in which the log odds of a subgroup, given the event, are linear.

    Under proportional hazards those are each cause's indicator and its cumulative hazard. Their
    product lets the hazard ratio drift.
    """
    pooled = AalenJohansen(events, weights, n_causes)
    happened = pooled.cause == np.arange(1, n_causes + 1)[:, None]
    exposures = pooled.over_follow_up(pooled.hazards)
    return np.vstack([np.ones(len(events)), happened, exposures, happened * exposures]).T


def pseudo_values(
    events: np.ndarray, weights: np.ndarray, assigned: np.ndarray, n_causes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return two round times, and each subject's pseudo-values, (n, m, times * causes).

    Under a subgroup's (n, m) ``weights`` they average to its incidences, and vary as those do.
    Every subgroup still has a tenth of its ``assigned`` members at the later time.
    """
    end = min(np.quantile(events[assigned == g, EXIT], _FOLLOWED) for g in range(weights.shape[1]))
    digit = 10 ** np.floor(np.log10(max(end, 1e-300)))
    times, found = np.array([0.5, 1.0]) * np.floor(end / digit + 1e-9) * digit, []
    for own in weights.T:
        curve = AalenJohansen(events, own, n_causes)
        found.append(
            np.vstack([curve(times[[k]]) + own.sum() * curve.influence(times[k]) for k in (0, 1)])
        )
    return times, np.transpose(found, (2, 0, 1))


def accuracy(events: np.ndarray, weights: np.ndarray, risks: np.ndarray, end: float) -> np.ndarray:
    """Return the Brier score and the AUC, (2, causes), of (causes, n) risks of an event by ``end``.

    Each subject whose fate is known counts by the inverse of its chance of staying uncensored until
    then. A cause's controls are all who did not have it, those with another cause among them.
    """
    cause, exit = np.where(events[:, EXIT] <= end, events[:, CAUSE], 0), events[:, EXIT]
    # An event comes before any censoring that shares its time.
    moved = np.where(events[:, CAUSE] > 0, np.nextafter(exit, 0), exit)
    censoring = AalenJohansen(np.column_stack([0 * exit, moved, events[:, CAUSE] == 0]), weights, 1)
    staying = 1 - censoring(np.nextafter(np.minimum(exit, end), 0))[0]
    counts, found = weights * ((cause > 0) | (exit >= end)) / staying, []
    for k, risk in enumerate(risks, 1):
        ranks, is_case = np.unique(risk, return_inverse=True)[1], cause == k
        cases, controls = (np.bincount(ranks, counts * which) for which in (is_case, ~is_case))
        pairs = cases.sum() * controls.sum()
        auc = cases @ (controls.cumsum() - controls / 2) / pairs if pairs else np.nan
        found.append([counts @ (is_case - risk) ** 2 / weights.sum(), auc])
    return np.transpose(found)
