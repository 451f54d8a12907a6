"""Wald tests and intervals, from estimates and their standard errors."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit


def critical_value(alpha: float, df: ArrayLike = np.inf) -> np.ndarray:
    """Return how many standard errors an interval of level ``1 - alpha`` reaches each way."""
    return -np.where(np.isinf(df), ndtri(alpha / 2), stdtrit(df, alpha / 2))


def wald_table(
    estimates: ArrayLike, errors: ArrayLike, df: ArrayLike = np.inf, alpha: float = 0.05
) -> pd.DataFrame:
    """Tabulate ``coef``, ``se``, ``statistic``, ``df``, ``pvalue``, ``lower`` and ``upper``.

    The reference is Student's t with ``df`` degrees of freedom, one for all the estimates or one
    for each. Infinity gives the normal.
    """
    coef, se = np.asarray(estimates, dtype=float), np.asarray(errors, dtype=float)
    df = np.broadcast_to(np.asarray(df, dtype=float), coef.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = coef / se
    tail = np.where(np.isinf(df), ndtr(-np.abs(statistic)), stdtr(df, -np.abs(statistic)))
    half = critical_value(alpha, df) * se
    table = pd.DataFrame({"coef": coef, "se": se, "statistic": statistic, "df": df})
    return table.assign(pvalue=2 * tail, lower=coef - half, upper=coef + half)


def rubin(estimates: ArrayLike, errors: ArrayLike, df: float, alpha: float = 0.05) -> pd.DataFrame:
    """Pool (fits, k) estimates into a Wald table; ``missing`` is the share due to imputing.

    The degrees of freedom are Barnard and Rubin's, from the ``df`` that complete data would have.
    """
    values = np.asarray(estimates, dtype=float)
    between = (1 + 1 / len(values)) * values.var(axis=0, ddof=1)
    total = np.mean(np.asarray(errors, dtype=float) ** 2, axis=0) + between
    missing = np.divide(between, total, out=np.zeros_like(total), where=total > 0)
    observed = (df + 1) / (df + 3) * df * (1 - missing)
    pooled_df = 1 / (missing**2 / (len(values) - 1) + 1 / np.maximum(observed, 1.0))
    return wald_table(values.mean(axis=0), np.sqrt(total), pooled_df, alpha).assign(missing=missing)


def hotelling(statistic: float, df: float, n: float) -> float:
    """Return the p-value of a Wald statistic whose sandwich comes from ``n`` independent units.

    With many coefficients from few units, chi-squared would reject far too often. With no more
    units than coefficients there is no test, and the result is NaN.
    """
    if np.isinf(n):
        return float(chdtrc(df, statistic))
    return float(fdtrc(df, n - df, statistic * (n - df) / (n - 1) / df)) if n > df else np.nan


def difference_limits(a: np.ndarray, b: np.ndarray, r: float) -> tuple[float, float, float]:
    """Return b - a with its limits, from each one's (value, lower, upper) and their correlation.

    The limits need not be symmetric, since each side recovers its variance from its own limits.
    """
    down, up = (
        np.sqrt(max(p**2 + q**2 - 2 * r * p * q, 0.0))
        for p, q in ((b[0] - b[1], a[2] - a[0]), (b[2] - b[0], a[0] - a[1]))
    )
    return b[0] - a[0], b[0] - a[0] - down, b[0] - a[0] + up


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a Wald table of logarithms into one of ratios: add ``ratio``, and convert the limits."""
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp(table[["coef", "lower", "upper"]].to_numpy(dtype=float).T)
    return table.assign(ratio=ratio, lower=lower, upper=upper)
