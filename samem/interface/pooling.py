"""Fits to multiply imputed frames, combined by Rubin's rules."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.iolib.summary import Summary

from samem.exceptions import OptionError
from samem.interface.results import SAMEMResults, SAMEMResultsWrapper
from samem.results import tables
from samem.results.events import event_params
from samem.results.pooling import Imputations
from samem.support import options
from samem.support.display import Displayed, Parts


def pool(fits: Iterable[SAMEMResults]) -> PooledResults:
    """Combine fits of one model to several imputations of one cohort.

    Each fit's subgroups are matched with the first's, whose labels they take.

    Parameters
    ----------
    fits : sequence of SAMEMResults
        Two or more, with the same numbers of subgroups. Fits whose coefficients mean different
        things are refused. Any other difference, such as in the random effects, gets a warning.

    Returns
    -------
    PooledResults

    Examples
    --------
    >>> frames = [data.assign(age=data["age"] + data["id"] % k) for k in (2, 3)]
    >>> fits = [samem.from_formula(formula, frame).fit(n_subgroups=2) for frame in frames]
    >>> samem.pool(fits).n_imputations
    2
    """
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(given) < 2 or not all(isinstance(f, SAMEMResults | SAMEMResultsWrapper) for f in given):
        raise OptionError("pool() needs a list of two or more fits, one for each imputed frame.")
    return PooledResults(Imputations([fit._fitted for fit in given]))


class PooledResults(Displayed):
    """What `samem.pool` returns.

    Attributes
    ----------
    params, bse, pvalues : Series
        As for one fit. A term whose knots differ between the fits, because its covariate was
        imputed, has no coefficients here; `curves` pools it point by point.
    frac_miss_info : Series
        The share of each coefficient's variance that comes from the imputation.
    n_imputations : int
    """

    def __init__(self, imputations: Imputations) -> None:
        self._imputations, self.n_imputations = imputations, len(imputations.fits)
        table = imputations.coefficients(0.05)
        self.params, self.bse, self.pvalues, self.frac_miss_info = (
            table[column].rename(None) for column in ("coef", "se", "pvalue", "missing")
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients' confidence intervals, from the t distribution."""
        table = self._imputations.coefficients(options.probability("alpha", alpha))
        return table[["lower", "upper"]].set_axis([0, 1], axis=1)

    def curves(
        self, term: str | None = None, at: ArrayLike | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return each subgroup's pooled curve, as `SAMEMResults.curves` does."""
        position = self._imputations.first.names.term(term)
        return self._imputations.curves(position, at, options.probability("alpha", alpha))

    @property
    def membership_params(self) -> pd.DataFrame:
        """The pooled log odds of each subgroup against the first."""
        return self._imputations.pooled(tables.membership_params).loc[:, :"pvalue"]

    @property
    def event_params(self) -> pd.DataFrame:
        """The pooled log hazard ratios."""
        return self._imputations.pooled(event_params).loc[:, :"pvalue"]

    def posterior(self, term: str | None = None) -> pd.DataFrame:
        """Return each subject's probabilities, averaged over the fits."""
        return self._imputations.posterior(self._imputations.first.names.partition(term))

    @property
    def memberships(self) -> pd.DataFrame:
        """Each subject's likeliest subgroup on each term, by those probabilities."""
        return self._imputations.memberships()

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the pooled coefficients and subgroups."""
        from samem.reporting.summary import summarise_pooled

        return summarise_pooled(self._imputations, options.probability("alpha", alpha))

    def _view(self) -> Parts:
        yield f"Fits to {self.n_imputations} imputations, pooled; see summary()"
        table = self._imputations.coefficients(0.05)[["coef", "se", "pvalue", "lower", "upper"]]
        yield table.loc[list(self._imputations.first.linear_names)]

    def __repr__(self) -> str:
        return f"<PooledResults: {self.n_imputations} imputations; see summary()>"
