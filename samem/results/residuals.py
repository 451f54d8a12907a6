"""The fitted rows' predictions and residuals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from samem.families.errors import ByVisit
from samem.families.likelihood import likelihood_of
from samem.results.fitted import FittedModel, Labelled
from samem.results.predictions import by_response, predict


def fitted_values(fitted: FittedModel) -> Labelled:
    """Return the subject-level predictions of the fitted rows, in the caller's order."""
    if fitted.cache.fitted_values is None:
        found = predict(fitted, None, "subject", None, errors=False)
        fitted.cache.fitted_values = by_response(fitted, found.predicted_mean, found.row_labels)
    return fitted.cache.fitted_values


def _like_fitted(fitted: FittedModel, values: np.ndarray) -> Labelled:
    """Lay out a value for each of the design's rows as `fitted_values` does."""
    design, means = fitted.data.design, fitted_values(fitted)
    table = np.full((len(means), len(fitted.names.responses)), np.nan)
    table[np.unique(design.rows, return_inverse=True)[1], design.responses] = values
    return 0 * means + table.reshape(means.shape)


def _by_row(fitted: FittedModel, values: Labelled) -> np.ndarray:
    """Undo `_like_fitted`."""
    design, table = fitted.data.design, values.to_numpy().reshape(len(values), -1)
    return table[np.unique(design.rows, return_inverse=True)[1], design.responses]


def residuals(fitted: FittedModel) -> Labelled:
    """Return the response less its fitted values."""
    return _like_fitted(fitted, fitted.data.design.endog) - fitted_values(fitted)


def _transformed_residuals(fitted: FittedModel) -> np.ndarray:
    """Return the residuals of the design's rows, on the scale of any transform."""
    if not fitted.family.transform:
        return _by_row(fitted, residuals(fitted))
    linear = predict(fitted, None, "subject", None, False, quantity="linear").predicted_mean
    response = fitted.estimate.transformed(fitted.data.design.endog)
    return response - _by_row(fitted, pd.Series(linear))


def diagnostic_residuals(fitted: FittedModel) -> tuple[Labelled, bool]:
    """Return residuals that the model takes to be normal, and whether they are the plain ones."""
    fit, rng = fitted.estimate.fit, np.random.default_rng([fitted.settings.seed, 3])
    likelihood = likelihood_of(fitted.cohort, fit.structure, fit.parameters)
    found = likelihood.quantile_residuals(fit.parameters, rng)
    return residuals(fitted) if found is None else _like_fitted(fitted, found), found is None


def innovations(fitted: FittedModel) -> np.ndarray:
    """Return the design's residuals, less the serial error that a subject's earlier ones foretell.

    Those who stay were selected by their earlier errors, so only what is new at a visit averages
    zero among them.
    """
    found, errors, cohort = _transformed_residuals(fitted), fitted.family.errors, fitted.cohort
    if isinstance(errors, ByVisit):
        design, dependence = cohort.design, fitted.estimate.fit.parameters.variance.dependence
        for batch in cohort.batches:
            rows = design.rows_of(batch.subjects)
            new, _ = errors.innovations(design, batch, found[rows, None], dependence)
            found[rows[errors.order(design, batch)]] = new[:, 0]
    return found
