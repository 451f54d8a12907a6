"""The results' classification and prediction."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from samem.exceptions import DataError, OptionError
from samem.results import predictions as new_data
from samem.results import tables
from samem.results.fitted import FittedModel
from samem.results.margins import MarginalEffects, marginal_effects
from samem.results.transformation import transformation
from samem.support import options
from samem.support.messages import listing

#: A subgroup's label by term, or the label alone where only one term has subgroups.
Named = Mapping[str, Hashable] | Hashable


class Predictions:
    """The methods of `SAMEMResults` that take new rows."""

    _fitted: FittedModel

    def posterior(self, term: str | None = None, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """Return the probability of each subgroup of a term, by subject.

        Parameters
        ----------
        term : str, optional
        data : DataFrame, optional
            Visits of new subjects. A frame with nothing but the predictors of membership gives
            the probabilities before any visit.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> res.posterior().shape
        (90, 2)
        """
        fitted = self._fitted
        position = fitted.names.partition(term)
        if data is None:
            subjects, ids = fitted.subjects, fitted.data.ids
        else:
            subjects, ids = new_data.classify_frame(fitted, data)
        return tables.posterior(fitted, position, subjects.posteriors[position], ids)

    def classify(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return a table like `memberships` for new subjects, from whatever visits they have.

        Examples
        --------
        >>> res.classify(data.head(6))["s(time)"].tolist()
        [2]
        """
        subjects, ids = new_data.classify_frame(self._fitted, data)
        for posterior in subjects.posteriors:
            if (lost := np.isnan(posterior[:, 0])).any():
                raise DataError(
                    f"Subjects such as {ids[lost].tolist()[:3]} lack a predictor of membership, so "
                    "they have no subgroup. Leave them out; posterior() gives NaN for them."
                )
        return tables.memberships(self._fitted, subjects, ids)

    def predict(
        self,
        exog: pd.DataFrame | None = None,
        level: str = "subject",
        history: pd.DataFrame | None = None,
        subgroups: Named | None = None,
        *,
        which: str = "mean",
    ) -> pd.Series | pd.DataFrame:
        """Predict the response, averaging over each subject's possible subgroups.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows to predict; the fitted rows by default. A row with a missing value gets NaN.
        level : {"subject", "subgroup", "population"}
            Use the subject's subgroups and random effects, its subgroups alone, or neither.
            A subject with no visits, fitted or in ``history``, gets the population's values.
        history : DataFrame, optional
            Earlier visits, with the response. They replace a fitted subject's own.
        subgroups : dict, optional
            A label by term: every row is predicted as a member of those subgroups.
        which : {"mean", "prob"}
            The mean, or the probability of each category of an ordinal response.

        Returns
        -------
        Series
            For several responses or categories, a DataFrame with a column for each.

        Examples
        --------
        >>> later = pd.DataFrame({"id": [0, 1], "age": 50, "time": 4.5})
        >>> res.predict(later).shape
        (2,)
        """
        level = options.one_of("level", level, new_data.LEVELS)
        fitted, named = self._fitted, self._named(subgroups)
        if options.one_of("which", which, ("mean", "prob")) == "prob":
            return new_data.probabilities(fitted, exog, level, history, named)
        predicted = new_data.predict(fitted, exog, level, history, False, named)
        return new_data.by_response(fitted, predicted.predicted_mean, predicted.row_labels)

    def get_prediction(
        self,
        exog: pd.DataFrame | None = None,
        level: str = "subject",
        history: pd.DataFrame | None = None,
        subgroups: Named | None = None,
    ) -> new_data.PredictionResults:
        """Predict as `predict` does, with confidence and prediction intervals.

        Returns
        -------
        PredictionResults
            Its ``summary_frame(alpha)`` holds both kinds of interval.

        Examples
        --------
        >>> res.get_prediction(data.head(3)).conf_int(obs=True).shape
        (3, 2)
        """
        level = options.one_of("level", level, new_data.LEVELS)
        return new_data.predict(self._fitted, exog, level, history, True, self._named(subgroups))

    def get_margeff(self, *, dummy: bool = False) -> MarginalEffects:
        """Return the average effect of each linear column on the mean of the response.

        It is the slope of the population's prediction, averaged over the fitted rows. As in
        statsmodels, each column moves alone, even where it is part of an interaction.

        Parameters
        ----------
        dummy : bool
            For a column of zeros and ones, give the change from 0 to 1 and not the slope. A
            factor's level is then compared with its reference level.

        Returns
        -------
        MarginalEffects
            Its ``summary_frame(alpha)`` has statsmodels' columns.

        Examples
        --------
        >>> res.get_margeff().summary_frame().index.tolist()
        ['age']
        """
        return marginal_effects(self._fitted, bool(dummy))

    def transformation(self, at: ArrayLike | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the transform that ``transform=`` estimated, with a pointwise confidence band.

        It leaves the response's two quartiles as they are, so the band closes at those.

        Parameters
        ----------
        at : array_like, optional
            Values of the formula's left side; by default, 100 across those that were fitted.
        alpha : float

        Returns
        -------
        DataFrame
            With the columns ``y, fit, lower, upper``.

        Examples
        --------
        >>> bent = samem.from_formula("y ~ s(time) + (1|id)", data, transform="spline")
        >>> bent.fit(n_subgroups=2).transformation().columns.tolist()
        ['y', 'fit', 'lower', 'upper']
        """
        return transformation(self._fitted, at, options.probability("alpha", alpha))

    def _named(self, subgroups: Named | None) -> dict[int, int]:
        """Return the position of each named subgroup, by partition."""
        if subgroups is None:
            return {}
        fitted, named = self._fitted, dict[int, int]()
        by_term = subgroups if isinstance(subgroups, Mapping | pd.Series) else {None: subgroups}
        for term, label in by_term.items():
            partition = fitted.names.partition(term)
            name, labels = fitted.names.partitions[partition], fitted.labels[partition].tolist()
            if is_list_like(label) or label not in labels:
                raise OptionError(
                    f"{name} has no subgroup {label!r}. Its labels are {listing(labels, 10)}."
                )
            if named.setdefault(partition, labels.index(label)) != labels.index(label):
                raise OptionError(f"subgroups= names two subgroups of {name}. Keep one.")
        return named
