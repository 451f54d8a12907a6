"""The results' time to event."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from samem.formula.environment import capture_environment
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

        A subgroup's, such as ``s(time)[2]``, is against the first subgroup. That of ``value()`` is
        for one unit of the subject's curve, and that of ``slope()`` for one unit per unit of time.
        """
        return events.event_params(self._fitted)

    @property
    def event_test(self) -> pd.Series | None:
        """The score test that, given the subgroups, the event does not follow the random effects.

        It holds ``statistic, df, pvalue``. It is None without an event or random effects, and
        with ``value()`` or ``slope()``.
        """
        found = events.independence(self._fitted)
        return found and pd.Series(found, ["statistic", "df", "pvalue"])

    def _partition(self, term: str | None) -> int | None:
        """Return a term's partition, or None for the whole cohort if it has no subgroups."""
        events.event_of(self._fitted)  # a missing event is named before a wrong term
        is_whole = term is None and max(self._fitted.estimate.fit.sizes, default=1) == 1
        return None if is_whole else self._fitted.names.partition(term)

    def survival(
        self,
        term: str | None = None,
        at: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        given: Mapping[str, Hashable] | None = None,
    ) -> pd.DataFrame:
        """Return each subgroup's survival, or with several causes their cumulative incidences.

        Parameters
        ----------
        term : str, optional
        at : array_like, optional
            Times; by default 100 across each subgroup's follow-up.
        alpha : float
        given : dict, optional
            Values for some covariates, such as ``{"age": 60}``. There is then no ``observed``.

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
        alpha = options.probability("alpha", alpha)
        return events.curves(self._fitted, self._partition(term), at, alpha, given)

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

        alpha = options.probability("alpha", alpha)
        return plot_survival(self._fitted, self._partition(term), alpha, ax, fig)

    def predict_survival(
        self, history: pd.DataFrame, horizon: float | Sequence[float], landmark: float | None = None
    ) -> pd.DataFrame:
        """Return each subject's risk of each cause within ``horizon`` of its last visit.

        Parameters
        ----------
        history : DataFrame
            The visits so far, with the event's covariates. Its time and status are never read.
        horizon : float or list of float
            A length of time, in the unit of the event's.
        landmark : float, optional
            A time at which every subject is known to be free of the event. The horizon then starts
            there, and later visits are not used.

        Returns
        -------
        DataFrame
            Subjects by cause, or for a list by horizon and cause. A subject with no complete visit
            has NaN.

        Examples
        --------
        >>> joint.predict_survival(data.query("id < 3"), horizon=[2, 4], landmark=3).shape
        (3, 2)
        """
        return events.risks(self._fitted, history, horizon, landmark)

    def score_survival(self, data: pd.DataFrame, landmark: float, horizon: float) -> pd.DataFrame:
        """Return how well `predict_survival` foretells the events of those at risk at a landmark.

        Parameters
        ----------
        data : DataFrame
            Visits with the event's time and status; for a fair score, not those that were fitted.
        landmark, horizon : float
            As in `predict_survival`.

        Returns
        -------
        DataFrame
            By cause: ``brier, auc, n_at_risk``. Subjects are weighted by the inverse of the
            Kaplan-Meier chance of staying uncensored. Those with another cause count as controls.

        Examples
        --------
        >>> joint.score_survival(data, landmark=3, horizon=4).columns.tolist()
        ['brier', 'auc', 'n_at_risk']
        """
        return events.scores(self._fitted, data, landmark, horizon, capture_environment(0, 1))
