"""Simulated cohorts with dropout by subgroup, and with several responses."""

import numpy as np
import pandas as pd

SHARE, LOG_RATIO, AGE = 0.4, 1.2, 0.4
EVENT = "Surv(followup, status) ~ age"


def curves(time, gap=0.3):
    """Each subgroup's mean, (2, times)."""
    return np.outer([0.1, 0.1 + gap], time)


def dropout(n, seed, *, gap=0.3, ratio=LOG_RATIO, slopes=0.0, frailty=0.0, causes=1):
    """Yearly visits until an event with a Weibull hazard, or censoring at 6 to 9 years.

    ``g`` is the true subgroup. The hazard also follows a standard normal score by ``frailty``, and
    each subject's slope follows that score by ``slopes``. A second cause is the same in everyone.
    """
    rng = np.random.default_rng(seed)
    g, (age, score, level) = 1 * (rng.random(n) < SHARE), rng.normal(size=(3, n))
    risk = np.exp(ratio * g + AGE * age + frailty * score)
    ends = [rng.uniform(6, 9, n), 12 * (rng.exponential(size=n) / risk) ** (1 / 1.3)]
    ends += [rng.exponential(25, n)] * (causes - 1)
    subjects = {"id": range(n), "g": g, "age": age}
    subjects |= {"followup": np.min(ends, axis=0), "status": np.argmin(ends, axis=0)}
    data = pd.DataFrame(subjects).loc[np.repeat(range(n), 9)].reset_index(drop=True)
    who, visit = data["id"].to_numpy(), data.groupby("id").cumcount()
    time = (visit + (visit > 0) * rng.uniform(-0.3, 0.3, len(data))).to_numpy()
    mean = curves(time, gap)[g[who], range(len(data))] + slopes * score[who] * time
    data = data.assign(time=time, y=mean + 0.7 * level[who] + rng.normal(0, 0.5, len(data)))
    return data[data["time"] < data["followup"]].reset_index(drop=True)


def markers(n, seed, count=2, visits=8):
    """Responses y1, y2, ... in ever larger units, with correlated levels and two subgroups each."""
    rng = np.random.default_rng(seed)
    who = np.repeat(np.arange(n), visits)
    data = pd.DataFrame({"id": who, "time": np.sort(rng.random((n, visits))).ravel()})
    data["u"], shared, truth = rng.integers(2, size=n)[who], rng.normal(size=n), {}
    for k in range(1, count + 1):
        truth[f"y{k}: s(time)"] = g = 1 * (rng.random(n) < SHARE)
        level = 0.6 * shared + 0.4 * rng.normal(size=n)
        y = np.where(g, 2, -2)[who] * data["time"] + 0.5 * data["u"] + level[who]
        data[f"y{k}"] = 30 ** (k - 1) * (5 + y + rng.normal(0, 0.2 * (k + 1), len(who)))
    return data, pd.DataFrame(truth)


def following(n, seed, *, value=1.0, slope=0.0, gap=0.0, causes=1, spread=0.15):
    """Yearly visits until an event whose hazard follows each subject's line, or censoring.

    Slopes average 0.2, and ``gap`` more in the subgroup ``g``. The log hazard gains ``value`` for
    a unit of the line and ``slope`` for a unit of its slope. A second cause takes -0.5 of that.
    """
    rng = np.random.default_rng(seed)
    g, (age, level, own) = 1 * (rng.random(n) < SHARE), rng.normal(size=(3, n))
    rise, grid = 0.2 + gap * g + spread * own, np.linspace(0, 9, 901)
    level, ends = 0.7 * level, [rng.uniform(6, 9, n)]
    for sign in (1, -0.5)[:causes]:
        line = level[:, None] + rise[:, None] * (grid[1:] - 0.005)
        risk = np.exp(AGE * age[:, None] + sign * (value * line + slope * rise[:, None]))
        total = (risk * np.diff((grid / 14) ** 1.3)).cumsum(axis=1)
        steps = (total < rng.exponential(size=(n, 1))).sum(axis=1)
        ends.append(0.01 * (steps + rng.random(n)))
    subjects = {"id": range(n), "g": g, "age": age}
    subjects |= {"followup": np.min(ends, axis=0), "status": np.argmin(ends, axis=0)}
    data = pd.DataFrame(subjects).loc[np.repeat(range(n), 9)].reset_index(drop=True)
    who, visit = data["id"].to_numpy(), np.tile(np.arange(9), n)
    time = visit + (visit > 0) * rng.uniform(-0.3, 0.3, len(data))
    data = data.assign(time=time, y=level[who] + rise[who] * time + rng.normal(0, 0.4, len(data)))
    return data[data["time"] < data["followup"]].reset_index(drop=True)
