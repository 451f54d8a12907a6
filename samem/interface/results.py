"""The results of a fit. This puts names on things and delegates the statistics."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, SupportsIndex

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base import wrapper
from statsmodels.base.model import Model, Results

from samem.formula.environment import Namespace
from samem.interface.events import Events
from samem.interface.evidence import Evidence
from samem.interface.hypotheses import Hypotheses
from samem.interface.predictions import Predictions
from samem.interface.presentation import Presentation
from samem.persistence import files
from samem.persistence import format as saving
from samem.persistence import remove_data as keeping
from samem.results import evidence as findings
from samem.results import residuals as fitted_rows
from samem.results.fitted import FittedModel
from samem.results.variances import variances

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_estimating_equations import GEEResults

_Reduced = tuple[Callable[..., "SAMEMResultsWrapper"], tuple[object, ...]]


class SAMEMResults(Presentation, Evidence, Events, Predictions, Hypotheses):
    """A fitted model: subgroups, curves, coefficients and the evidence for them.

    Wherever a term is asked for, ``"s(time)"`` and ``"time"`` both work, and it may be left out
    when only one term has subgroups. Standard errors are robust by subject or by cluster, allow
    for uncertain labels (except the backfit's), and are conditional on the numbers of subgroups.
    They are computed on first use.

    Attributes
    ----------
    params : Series
        The linear coefficients, then each subgroup's B-spline coefficients, named
        ``term[subgroup].k``. ``bse``, ``pvalues``, ``conf_int``, ``cov_params``, ``t_test`` and
        ``wald_test`` are statsmodels' own.
    llf, aic, bic, icl : float
        The mixture log-likelihood and the criteria. BIC's sample size is the number of subjects.
    df_model : float
        The number of parameters that the criteria count.
    nobs, n_subjects : int
    converged : bool
    scale : float
        The variance of the errors, averaged over the subgroups if theirs differ. Of several
        responses it is the first's; `variances` has them all.
    tail_df : float
        Infinite, unless the tails are heavy: then the multivariate t's degrees of freedom, and
        ``scale`` and ``cov_re`` are its scale parameters.
    dispersion : float or None
        A negative binomial's alpha: its variance is ``mean + alpha * mean**2``.
        For the beta family it is the precision.
    nugget : float or None
        The share of ``scale`` that is measurement error, beside a serial correlation.
    """

    #: Rebuilds results with their model. The model's module, which imports this one, supplies it.
    _restore: ClassVar[Callable[..., SAMEMResultsWrapper]]

    def __init__(self, model: Model, fitted: FittedModel) -> None:
        # statsmodels reads the parameters' names from the model, and one model may be fitted
        # with several numbers of subgroups, so each fit gets a shallow copy.
        model = copy.copy(model)
        model.data = copy.copy(model.data)
        model.data.param_names = fitted.names.params[fitted.shown]
        estimate, fit = fitted.estimate, fitted.estimate.fit
        Results.__init__(self, model, estimate.params[fitted.shown].copy())
        self._fitted = fitted
        self.normalized_cov_params = None
        self.cov_type, self.use_t = "cluster", bool(fitted.tally.n_clusters)
        self.nobs, self.n_subjects = fitted.tally.n_rows, fitted.tally.n_subjects
        self.df_model, self.df_resid = fit.df, self.nobs - fit.df
        self.df_resid_inference = min(self.n_subjects - 1, fitted.error_df)
        self.aic, self.bic, self.icl = map(fitted.criterion, ("aic", "bic", "icl"))
        self.converged, self.nugget = fitted.converged, estimate.nugget
        self.dispersion = estimate.shape.get("dispersion")
        self.scale, self.tail_df = estimate.scale, fit.parameters.variance.tail

    def _wrapped(self, fitted: FittedModel) -> SAMEMResultsWrapper:
        return SAMEMResultsWrapper(SAMEMResults(self.model._fitted_as(fitted), fitted))

    @property
    def llf(self) -> float:
        """The mixture log-likelihood."""
        return self._fitted.llf

    @property
    def cov_params_default(self) -> np.ndarray:
        """The covariance that ``cov_params`` returns."""
        return self._fitted.cov_params[self._fitted.shown, self._fitted.shown].copy()

    @property
    def fe_params(self) -> pd.Series:
        """The linear coefficients alone."""
        names = list(self._fitted.linear_names)
        return pd.Series(self.params[: len(names)], index=names, copy=True)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects."""
        names = self._fitted.names.effects
        return pd.DataFrame(self._fitted.estimate.cov_re, index=names, columns=names)

    @property
    def variances(self) -> pd.DataFrame:
        """The variance components: ``term, subgroup, component, estimate, se``.

        ``term`` and ``subgroup`` are None where all subjects share a component. The errors' is
        ``"error"``. An estimate at the edge of its range has no standard error.
        """
        return variances(self._fitted)[["term", "subgroup", "component", "estimate", "se"]]

    @property
    def dep_params(self) -> float | None:
        """The errors' correlation, or None if they are independent.

        An estimated exchangeable correlation is the one that the random intercept implies.
        """
        return self._fitted.dep_params

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's predicted random effects."""
        fitted = self._fitted
        effects, ids = fitted.subjects.effects, fitted.data.ids.copy()
        return pd.DataFrame(effects, index=ids, columns=fitted.names.effects, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """Subject-level fitted values of the rows used, in the caller's order and index."""
        return fitted_rows.fitted_values(self._fitted).copy()

    @property
    def resid(self) -> pd.Series:
        """The response less ``fittedvalues``."""
        return fitted_rows.residuals(self._fitted)

    @property
    def resid_quantile(self) -> pd.Series:
        """Residuals that are standard normal under the model; see :doc:`checking`."""
        residuals, is_plain = fitted_rows.diagnostic_residuals(self._fitted)
        return residuals / residuals.std(ddof=0) if is_plain else residuals

    @property
    def thresholds(self) -> pd.Series | None:
        """An ordinal response's cut points: the logit of P(y <= k) is cut k less the terms."""
        table = findings.thresholds(self._fitted, with_errors=False)
        return None if table is None else table["estimate"].rename(None)

    @property
    def initial_fit(self) -> GEEResults | None:
        """The statsmodels GEE results that the fit started from, on at most 400 subjects.

        It was fitted to a design matrix, so its ``predict`` takes such a matrix and not a frame.
        """
        return self._fitted.initial_fit

    def save(self, path: files.File, remove_data: bool = False) -> None:
        """Write the results to a file that this or any later version opens.

        Open it with `samem.load`, or with statsmodels' ``load``.

        Parameters
        ----------
        path : str, path or binary file
            An existing file is replaced only once the new one is whole.
        remove_data : bool
            Leave out the subjects' ids and measurements, and any list of ids that the formula
            names. The results in memory keep them. The covariates' ranges stay, as does the part
            of a surface's map where subjects lie close together.

        Examples
        --------
        >>> res.save("fit.samem", remove_data=True)
        """
        keeping.complete(self._fitted)
        state = saving.to_state(keeping.without_data(self._fitted) if remove_data else self._fitted)
        files.write(files.Restorable(SAMEMResults._restore, state), path)

    @classmethod
    def load(cls, path: files.File, *, eval_env: Namespace = None) -> SAMEMResultsWrapper:
        """Open saved results, as `samem.load` does.

        Examples
        --------
        >>> res.save("fit.samem")
        >>> samem.SAMEMResults.load("fit.samem").n_subjects
        90
        """
        return cls._restore(files.read(path), eval_env)

    def remove_data(self) -> None:
        """Drop the subjects' ids and measurements from these results.

        Examples
        --------
        >>> shareable = model.fit()
        >>> shareable.remove_data()
        """
        fitted = keeping.without_data(self._fitted)
        SAMEMResults.__init__(self, self.model._fitted_as(fitted), fitted)

    def __reduce__(self) -> _Reduced:
        return SAMEMResults._restore, (saving.to_state(self._fitted), None, False)

    def __deepcopy__(self, memo: dict[int, object]) -> SAMEMResults:
        # A fit's contents never change, and sharing them keeps the formula's own functions.
        cache, found = replace(self._fitted.cache), replace(self._fitted.found)
        return SAMEMResults(self.model, replace(self._fitted, cache=cache, found=found))


class SAMEMResultsWrapper(wrapper.ResultsWrapper):
    """Puts the parameters' names on statsmodels' own attributes and methods."""

    _wrap_attrs = dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns")
    _wrap_methods = {"conf_int": "columns"}
    load = SAMEMResults.load

    @property
    def recommended(self) -> SAMEMResultsWrapper:
        """The results to report; see `SAMEMResults.recommended`."""
        found = self._results.recommended
        return self if found is self._results else found

    def cov_params(
        self, r_matrix: ArrayLike | None = None, column: ArrayLike | None = None, **options: Any
    ) -> pd.DataFrame | np.ndarray | float:
        """Return the coefficients' covariance; ``column`` takes names or positions."""
        if r_matrix is not None:
            return self._results.cov_params(r_matrix, column, **options)
        names = self.params.index
        table = pd.DataFrame(self._results.cov_params(**options), names, names)
        if column is None:
            return table
        return (table.iloc if np.asarray(column).dtype.kind in "iu" else table.loc)[column, column]

    def save(self, path: files.File, remove_data: bool = False) -> None:
        """Write the results to a file; see `SAMEMResults.save`."""
        self._results.save(path, remove_data)

    def __reduce_ex__(self, protocol: SupportsIndex) -> _Reduced:
        return SAMEMResults._restore, (saving.to_state(self._results._fitted),)

    def __deepcopy__(self, memo: dict[int, object]) -> SAMEMResultsWrapper:
        return SAMEMResultsWrapper(copy.deepcopy(self._results, memo))

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {m}" for name, m in self.n_subgroups.items()) or "none"
        if self._fitted.found.verdicts:
            sizes += f" (distinct: {', '.join(map(str, self.evidence['n_distinct']))})"
        return f"<SAMEMResults: {self.n_subjects} subjects; subgroups {sizes}; see summary()>"


wrapper.populate_wrapper(SAMEMResultsWrapper, SAMEMResults)
