"""Average effects of the linear terms, in the response's units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from samem.exceptions import OptionError
from samem.inference.prediction import Predictor, delta_variance
from samem.inference.standardisation import GRADIENT, MEAN, averages
from samem.inference.wald import wald_table
from samem.results.fitted import FittedModel
from samem.support.display import Displayed, Parts
from samem.support.options import probability
from samem.support.parallel import one_blas_thread

_NUDGE = 1e-2  # of a column's standard deviation, on either side


@dataclass(frozen=True, repr=False)
class MarginalEffects(Displayed):
    """Average marginal effects, under the names that statsmodels uses.

    Attributes
    ----------
    margeff, margeff_se : Series
        Each linear column's effect, and its standard error.
    """

    margeff: pd.Series
    margeff_se: pd.Series
    _df: float = np.inf

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects with their tests and confidence intervals."""
        table = wald_table(self.margeff, self.margeff_se, self._df, probability("alpha", alpha))
        # The last is spelled as statsmodels spells it.
        names = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(table.drop(columns="df").to_numpy(), self.margeff.index, names)

    def _view(self) -> Parts:
        yield from ("Average marginal effects", self.summary_frame())


def marginal_effects(fitted: FittedModel, dummy: bool) -> MarginalEffects:
    """Move each linear column in turn, and average the change in the population's prediction."""
    design, estimate, blueprint = fitted.data.design, fitted.estimate, fitted.blueprint
    weights = np.ones(len(design.endog)) if design.row_weights is None else design.row_weights
    found, everyone = {}, np.arange(design.n_subjects)

    def average(linear: np.ndarray, shares: np.ndarray) -> np.ndarray:
        predictor = Predictor(estimate, replace(design, linear=linear), errors=True)
        with one_blas_thread():
            [row] = averages(predictor.population(everyone, {}), shares)
        return np.r_[row[MEAN], row[GRADIENT]]

    for span in blueprint.linear_terms.values():
        for k in range(span.start, span.stop):
            is_own = design.responses == design.responses[np.abs(design.linear[:, k]).argmax()]
            column, shares = design.linear[is_own, k], weights * is_own / (weights @ is_own)
            if np.ptp(column) == 0:
                continue
            ends, step = np.array([design.linear, design.linear]), 2 * _NUDGE * column.std()
            if dummy and np.isin(column, (0, 1)).all():
                if np.isin(design.linear[:, span].sum(axis=1), (0, 1)).all():  # a factor's levels
                    ends[:, :, span] = 0.0
                ends[:, is_own, k], step = [[0.0], [1.0]], 1.0
            else:
                ends[:, is_own, k] += [[-step / 2], [step / 2]]
            low, high = (average(linear, shares) for linear in ends)
            found[blueprint.linear_names[k]] = (high - low) / step
    if not found:
        raise OptionError(
            "The model has no linear term to give an effect for. For a smooth term, see "
            "trajectories()."
        )
    table = pd.DataFrame(found)
    variances = delta_variance(table.to_numpy()[1:], fitted.uncertainty.engine)
    effects, errors = table.iloc[0].rename(None), pd.Series(np.sqrt(variances), table.columns)
    return MarginalEffects(effects, errors, fitted.error_df)
