"""The results' time to event."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from samem.results import events
from samem.results.fitted import FittedModel
from samem.support import options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from samem.reporting.canvas import Panels


class Events:
    """The methods of `SAMEMResults` for a model with ``event=``."""

    _fitted: FittedModel

    @property
    def event_params(self) -> pd.DataFrame:
        """The log hazard ratios: ``cause, predictor, coef, se, pvalue``.

        A subgroup's, such as ``s(time)[2]``, is against the first subgroup.
        """
        return events.event_params(self._fitted)

    @property
    def event_test(self) -> pd.Series | None:
        """The score test that, given the subgroups, the event does not follow the random effects.

        It holds ``statistic, df, pvalue``, and is None without an event or random effects.
        """
        found = events.independence(self._fitted)
        return found and pd.Series(found, ["statistic", "df", "pvalue"])

    def survival(
        self, term: str | None = None, at: ArrayLike | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return each subgroup's survival, or with several causes their cumulative incidences.

        Parameters
        ----------
        term : str, optional
        at : array_like, optional
            Times; by default 100 across each subgroup's follow-up.
        alpha : float

        Returns
        -------
        DataFrame
            ``subgroup, cause, x, fit, se, lower, upper``, averaged over the members' covariates,
            and the ``observed`` Kaplan-Meier or Aalen-Johansen value, weighted by the posteriors.

        Examples
        --------
        >>> joint.survival(at=[6])["fit"].is_monotonic_decreasing
        True
        """
        fitted, alpha = self._fitted, options.probability("alpha", alpha)
        events.event_of(fitted)
        return events.curves(fitted, fitted.names.partition(term), at, alpha)

    def plot_survival(
        self,
        term: str | None = None,
        alpha: float = 0.05,
        *,
        ax: Panels | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot `survival` with its bands and the observed steps, a panel per cause.

        Examples
        --------
        >>> fig = joint.plot_survival()
        """
        from samem.reporting.path_plots import plot_survival

        fitted, alpha = self._fitted, options.probability("alpha", alpha)
        events.event_of(fitted)
        return plot_survival(fitted, fitted.names.partition(term), alpha, ax, fig)

    def predict_survival(self, history: pd.DataFrame, horizon: float) -> pd.DataFrame:
        """Return each subject's risk of each cause within ``horizon`` of its last visit.

        Parameters
        ----------
        history : DataFrame
            The visits so far, with the event's covariates. Its time and status are never read.
        horizon : float
            In the unit of the event's time.

        Returns
        -------
        DataFrame
            Subjects by cause; NaN for a subject with no complete visit.

        Examples
        --------
        >>> joint.predict_survival(data.query("id < 3 and time < 4"), horizon=4).shape
        (3, 1)
        """
        return events.risks(self._fitted, history, horizon)
