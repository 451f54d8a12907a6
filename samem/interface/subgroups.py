"""The results' subgroups: who is in them, and how they differ."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.wrapper import ResultsWrapper

from samem.formula.environment import capture_environment
from samem.results import curves, relabelling, tables
from samem.results.comparison import Comparison
from samem.results.fitted import FittedModel
from samem.results.paths import bic_path
from samem.results.trajectories import trajectories
from samem.support import options


class Subgroups:
    """The methods of `SAMEMResults` that describe the subgroups."""

    _fitted: FittedModel
    _wrapped: Callable[[FittedModel], ResultsWrapper]

    @property
    def n_subgroups(self) -> pd.Series:
        """The number of subgroups of each term."""
        index = pd.Index(self._fitted.names.partitions, name="term")
        return pd.Series(self._fitted.estimate.fit.sizes, index, int, "n_subgroups")

    @property
    def memberships(self) -> pd.DataFrame:
        """Each subject's subgroup on each term, numbered from the largest (by any weights)."""
        return tables.memberships(self._fitted, self._fitted.subjects, self._fitted.data.ids)

    @property
    def bic_path(self) -> pd.DataFrame:
        """Each term's candidates, given the other terms' final numbers of subgroups.

        A row with ``bound`` was not fitted in full: its criteria may be too high, its ``sizes`` are
        rough, and it has no ``entropy``. The path of `recommended` marks BIC's choice, ``by_bic``.
        """
        return bic_path(self._fitted)

    @property
    def selection(self) -> pd.DataFrame:
        """By term of the formula: its ``form``, and after ``select=True`` its ``bic_gain``.

        The form is ``"absent"``, ``"linear"``, ``"smooth"`` or ``"subgroups"``. The gain is in
        the extended BIC, over leaving the term out; it is NaN if the form has changed since.
        """
        return tables.selection(self._fitted)

    @property
    def classification(self) -> pd.DataFrame:
        """By subgroup: size, share, mean posterior, odds of correct classification and edf.

        ``entropy`` is the term's relative entropy: 1 when every label is certain.
        """
        return tables.classification(self._fitted)

    @property
    def membership_params(self) -> pd.DataFrame:
        """The log odds of each subgroup against the first, for terms with ``membership=``."""
        return tables.membership_params(self._fitted)

    def crosstab(self, first: str, second: str) -> pd.DataFrame:
        """Count the subjects in each pair of subgroups of two terms.

        Examples
        --------
        >>> res.crosstab("time", "time").to_numpy().tolist()
        [[60, 0], [0, 30]]
        """
        labels = self.memberships
        return pd.crosstab(
            *(labels.iloc[:, self._fitted.names.partition(name)] for name in (first, second))
        )

    def curves(
        self,
        term: str | None = None,
        at: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
        n_subgroups: int | None = None,
    ) -> pd.DataFrame:
        """Return each subgroup's curve with a confidence band.

        Parameters
        ----------
        term : str, optional
            A partition's name stands for its first term, in each response that has that term. A
            column ``term`` then names it.
        at : array_like, optional
            Values of the term's covariate: for ``s(log(x))``, of ``log(x)``. By default 100
            points across the range that each subgroup's members were seen in.
        alpha : float
        simultaneous : bool
            Whether a band covers its whole curve at once, rather than point by point.
        n_subgroups : int, optional
            Another candidate from `bic_path`, without bands.

        Returns
        -------
        DataFrame
            ``subgroup, x, fit, se, lower, upper``. A term averages zero over the fitted rows,
            unless it has ``by``. A factor ``by`` of over two levels adds the column ``level``, and
            a surface ``z``, for which ``at`` holds pairs. For ``varying``, ``x`` names each
            coefficient.

        Examples
        --------
        >>> res.curves(at=[1, 4]).shape
        (4, 6)
        """
        fitted, alpha = self._fitted, options.probability("alpha", alpha)
        return curves.by_term(
            fitted, term, lambda j: curves.curves(fitted, j, at, alpha, simultaneous, n_subgroups)
        )

    def trajectories(
        self,
        term: str | None = None,
        at: ArrayLike | None = None,
        given: Mapping[str, Hashable] | None = None,
        scale: str = "response",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return each subgroup's whole mean path, with a confidence band.

        It is the weighted average, over the fitted rows, of the population's predictions for a
        member of that subgroup.

        Parameters
        ----------
        term, at, alpha
            As in `curves`.
        given : dict, optional
            Values of other columns, such as ``{"age": 50}``. The rest are averaged over the cohort.
        scale : {"response", "linear", "prob"}
            ``"response"`` undoes ``transform=``, and a logarithm or square root on the formula's
            left, which gives a median and not a mean. ``"linear"`` leaves those, and any link, as
            they are; it includes an offset, and for an ordinal response is read against
            `thresholds`. ``"prob"`` gives the probability of each ordinal category, which a column
            ``category`` names.

        Returns
        -------
        DataFrame
            ``subgroup, x, fit, se, lower, upper``; ``attrs["quantity"]`` says what ``fit`` is.

        Examples
        --------
        >>> res.trajectories(at=[4], given={"age": 50})["fit"].round().tolist()
        [5.0, 9.0]
        """
        fitted, alpha = self._fitted, options.probability("alpha", alpha)
        scale = options.one_of("scale", scale, ("response", "linear", "prob"))
        return curves.by_term(
            fitted, term, lambda j: trajectories(fitted, j, at, given, scale, alpha)
        )

    def relabel(
        self, labels: Mapping[Hashable, Hashable], term: str | None = None
    ) -> ResultsWrapper:
        """Return new results in which a term's subgroups have other labels, or another order.

        Parameters
        ----------
        labels : dict
            From old labels to new numbers or names, in the new order. The first becomes the
            reference for the predictors of subgroup. Those left out keep their labels, and go last.
        term : str, optional

        Examples
        --------
        >>> named = res.relabel({1: "stable", 2: "rising"})
        >>> named.memberships["s(time)"].value_counts().to_dict()
        {'stable': 60, 'rising': 30}
        """
        fitted = self._fitted
        partition = fitted.names.partition(term)
        order, names = relabelling.read_labels(fitted, partition, labels)
        return self._wrapped(relabelling.relabelled(fitted, partition, order, names))

    def compare(
        self,
        variables: str | Sequence[str],
        term: str | None = None,
        data: pd.DataFrame | None = None,
        method: str = "subject",
    ) -> pd.DataFrame:
        """Compare a term's subgroups on other variables.

        Parameters
        ----------
        variables : str or list of str
            Formula expressions, numeric or categorical, baseline or repeated. An event such as
            ``"Surv(followup, status)"`` gives rows for survival, or each cause's incidence, at two
            times.
        term : str, optional
        data : DataFrame, optional
            Any frame with the subject column; by default the rows that were fitted.
        method : {"subject", "pooled"}
            ``"subject"`` averages within subjects and allows for uncertain labels.
            ``"pooled"`` is Bo and Zhang's test, which treats visits as independent.

        Returns
        -------
        DataFrame
            By variable: ``mean_1..``, Holm-adjusted ``p_12..``, ``se_1..`` and ``p_overall``.

        Examples
        --------
        >>> res.compare(["age", "followup"]).index.tolist()
        ['age', 'followup']
        """
        return self._comparison(variables, term, data, method).table

    def _comparison(
        self,
        variables: str | Sequence[str],
        term: str | None,
        data: pd.DataFrame | None,
        method: str,
    ) -> Comparison:
        """Evaluate the variables in the namespace of whoever called the public method."""
        position, names = self._fitted.names.partition(term), options.variable_names(variables)
        method = options.one_of("method", method, ("subject", "pooled"))
        return Comparison(self._fitted, position, names, data, method, capture_environment(0, 2))
