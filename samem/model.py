"""The model: a formula and a frame in, fitted results out."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.design.options import DesignOptions
from samem.design.stacking import build_stack
from samem.estimation.settings import Settings
from samem.exceptions import DataError, OptionError
from samem.families.options import check_family, family_in, refuse_options
from samem.formula.environment import capture_environment
from samem.interface import model_options
from samem.interface.keywords import refuse_unknown
from samem.interface.results import SAMEMResults, SAMEMResultsWrapper
from samem.persistence import files
from samem.persistence import format as saving
from samem.persistence.migrations import current_dataset
from samem.results.fitted import FittedModel
from samem.results.fitting import Request, fit_as_written
from samem.results.recommended import fit_strictly
from samem.results.remarks import warnings_of
from samem.support import options
from samem.support.display import Displayed, Parts
from samem.support.limits import MAX_SUBGROUPS
from samem.support.messages import warn
from samem.support.parallel import one_blas_thread, progress_bar
from samem.support.version import versions


class SAMEM(Model, Displayed):
    """A semiparametric additive mixed-effect model whose smooth terms each have subgroups.

    Build one with `from_formula`; the constructor is not public.

    Attributes
    ----------
    endog, exog : ndarray
        The response and the linear covariates of the rows used, in the caller's order.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        dataset: Dataset | None,
        cov_struct: str = "independence",
        dep_params: float | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        if not isinstance(blueprint, Blueprint):
            raise OptionError(
                "Build a SAMEM from a formula: samem.from_formula('y ~ s(time) + (1|id)', data)."
            )
        self._blueprint, self._dataset = blueprint, dataset
        self._cov_struct, self._dep_params = cov_struct, dep_params
        self._options = options or {}
        endog, exog, index = np.zeros(1), np.zeros((1, len(blueprint.linear_names))), None
        if dataset is not None:
            design = dataset.design
            is_sorted = bool((design.rows[1:] > design.rows[:-1]).all())
            order = slice(None) if is_sorted else design.caller_order
            endog, exog = design.endog[order], design.linear[order]
            index = dataset.index[design.rows[order]]
        # statsmodels is given no formula: it would evaluate it again on unpickling, without s().
        # That is why the results override predict and wald_test_terms.
        super().__init__(
            pd.Series(endog, index=index, name=blueprint.response, copy=False),
            pd.DataFrame(exog, index=index, columns=blueprint.linear_names, copy=False)
            if exog.size
            else None,
            hasconst=False,
        )
        self.k_constant = int(blueprint.constant is not None)
        if dataset is None:
            self.endog = self.exog = None

    @classmethod
    def from_formula(
        cls,
        formula: str | list[str],
        data: Any,
        *,
        groups: Any = None,
        time: Any = None,
        cov_struct: Any = "independence",
        dep_params: float | None = None,
        nugget: bool = False,
        tails: str = "normal",
        family: Any = "gaussian",
        offset: Any = None,
        exposure: Any = None,
        limits: Any = None,
        transform: str | None = None,
        event: str | None = None,
        hazard: str = "spline",
        membership: str | dict[str, str] | None = None,
        weights: Any = None,
        cluster: Any = None,
        variable_labels: dict[str, str] | None = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **unknown: Any,
    ) -> SAMEM:
        """Build a model from a formula and a long frame, one row per visit.

        Parameters
        ----------
        formula : str or list of str
            Patsy's language with smooth terms ``s(x)`` and random terms ``(1|id)``, or
            ``(1|site:id)`` if ids are numbered within sites. A list has a formula for each of
            several Gaussian responses.
        data : DataFrame, polars frame or dict of arrays
            It is never changed.
        groups : str or list of str, optional
            The subject column, or several that together name a subject, for a formula with no
            random term.
        time : str, optional
            The column that orders visits; ``"ar1"`` and ``"car1"`` need it.
        cov_struct : {"independence", "exchangeable", "ar1", "car1"} or CovStruct
            The errors' correlation: ``"ar1"`` goes by visit and ``"car1"`` by elapsed time.
            statsmodels' ``Autoregressive`` means the first with ``grid=True``, else the second.
        dep_params : float, optional
            Fixes that correlation (for ``"car1"``, at one unit of time; a day for dates).
        nugget : bool
            Whether measurement error stands beside ``"ar1"`` or ``"car1"``, as in nlme.
        tails : {"normal", "t"}
            ``"t"`` gives each subject a noise scale, so that noisy subjects count for less.
        family : str or statsmodels family
            ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"negbin"``, ``"zip"``, ``"beta"``
            or ``"ordinal"``. A statsmodels family brings its link; a negative binomial's alpha is
            estimated. Trials are written ``successes + failures ~ ...``.
        offset, exposure : str, optional
            A column that is added to the linear predictor, or whose logarithm is.
        limits : (lower, upper), optional
            The floor and the ceiling at which a Gaussian response is censored: numbers, columns
            or None. With a transform they are numbers, and bound the scale.
        transform : {"power", "spline"}, optional
            Estimates a rising transform of a Gaussian response with the rest of the model: a
            Box-Cox power, or a monotone spline. Coefficients are then on the transformed scale, and
            predictions and ``llf`` on the response's own.
        event : str, optional
            A time to event: ``"Surv(time, status) ~ age"``, or
            ``Surv(entry, exit, status)``. The status is 0, or its first category, for censoring.
            It may be text, such as "alive" and "dead"; the words then say which is censoring.
        hazard : {"spline", "weibull"}
            The event's baseline hazard.
        membership : str or dict, optional
            Baseline predictors of subgroup, such as ``"gender + age"``, or a dict of them by term.
        weights : str, optional
            A column of sampling weights, constant within a subject.
        cluster : str, optional
            A column, such as the site, that holds whole subjects who may resemble each other.
            Standard errors, tests and resampling then go by it; the estimates do not change.
        variable_labels : dict, optional
            Words for columns in plots and summaries, such as ``{"bili": "bilirubin (mg/dl)"}``.
        subset : array_like, optional
            A boolean mask, or index labels, of the rows to use.
        missing : {"drop", "raise"}
            What to do with rows that have missing values.
        eval_env : int, dict or patsy.EvalEnvironment
            Where the formula's own functions are found; 0 is the caller's namespace.
        **unknown
            Any other keyword is an error that suggests the nearest option.

        Returns
        -------
        SAMEM

        Examples
        --------
        >>> model = samem.from_formula("y ~ age + s(time) + (1|id)", data)
        """
        refuse_unknown(cls.from_formula, unknown)
        cov_struct, dep_params = model_options.check_correlation(cov_struct, dep_params)
        variation = model_options.check_variation(cov_struct, dep_params, nugget, tails)
        response, spec, companions = check_family(family, offset, exposure, limits, transform)
        variation |= response
        refuse_options(variation, cov_struct, dep_params)
        formulas = model_options.check_formulas(formula, variation, cov_struct)
        reading = DesignOptions(
            event=event,
            hazard=model_options.check_hazard(hazard, event),
            groups=groups,
            time=time,
            cov_struct=cov_struct,
            membership=membership,
            weights=weights,
            cluster=cluster,
            subset=subset,
            missing=missing,
            env=capture_environment(eval_env, 1),
            nugget=bool(nugget),
            spec=spec,
            companions=companions,
            add_intercept=cov_struct == "exchangeable" and dep_params is None,
        )
        blueprint, dataset = build_stack(formulas, data, reading)
        refuse_options(variation, cov_struct, dep_params, blueprint)
        model_options.check_identified(dataset, cov_struct, dep_params)
        variation["variable_labels"] = model_options.check_labels(variable_labels, blueprint, data)
        return cls(blueprint, dataset, cov_struct, dep_params, variation)

    def __reduce__(self) -> tuple[Any, ...]:
        dataset = self._dataset and self._dataset.to_state()
        given = self._cov_struct, self._dep_params, self._options
        return _unpickle, (self._blueprint, dataset, *given)

    def _view(self) -> Parts:
        yield f"SAMEM model, {family_in(self._options).title}; fit() finds its subgroups"
        yield from (part.formula for part in self._blueprint.parts)
        if (data := self._dataset) is not None:
            used = f"{len(data.design.endog):,} rows of {data.design.n_subjects:,} subjects"
            lost = len(data.dropped)
            yield used + f"; {lost:,} incomplete (see .dropped)" * bool(lost)

    def __copy__(self) -> SAMEM:
        copied = object.__new__(type(self))
        copied.__dict__.update(self.__dict__)
        return copied

    @property
    def formula(self) -> str | list[str]:
        """The formula as it was written."""
        return self._blueprint.written

    @property
    def _data(self) -> Dataset:
        if self._dataset is None:
            raise DataError(
                "This model's data were removed (remove_data). Build it again with from_formula."
            )
        return self._dataset

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows left out for missing values, under the caller's labels, each with its reason."""
        return self._data.dropped.copy()

    @property
    def dropped_subjects(self) -> pd.Index:
        """The subjects that lost every row."""
        return self._data.dropped_subjects.copy()

    def fit(
        self,
        method: str = "em",
        *,
        n_subgroups: int | dict[str, int] | None = None,
        max_subgroups: int = 6,
        criterion: str = "bic",
        min_size: int | None = None,
        n_starts: int | None = None,
        path: str = "auto",
        memberships: pd.DataFrame | None = None,
        select: bool = False,
        seed: int | None = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        **unknown: Any,
    ) -> SAMEMResultsWrapper:
        """Find each term's subgroups and estimate the model.

        Parameters
        ----------
        method : {"em", "backfit"}
            Maximum likelihood, or the backfitting algorithm of Bo and Zhang, which stops at a
            hard partition.
        n_subgroups : int or dict, optional
            A number for every term, or a dict by term; terms left out are searched.
        max_subgroups : int
            The largest number that the search tries.
        criterion : {"bic", "aic", "icl", "strict"}
            ``"strict"`` gives the model to report: it settles how subjects vary, searches under
            that, and keeps the subgroups that `SAMEMResults.evidence` calls distinct.
        min_size : int, optional
            The fewest subjects that a searched subgroup may have. By default 3, or 1% of the
            subjects if that is more, easing to 0.5% between 5,000 and 10,000 subjects.
        n_starts : int, optional
            Starts at the chosen numbers of subgroups. By default EM takes 10, and more (up to
            100) until a third have reached the best fit; the backfit takes its best k-means run.
        path : {"auto", "full"}
            ``"full"`` fits every row of `SAMEMResults.bic_path` as ``n_subgroups`` would. By
            default those up to one past the chosen number are, in up to 1,000 subjects.
        memberships : DataFrame, optional
            Like `SAMEMResults.memberships`, for some or all terms. Those partitions are held
            fixed and keep their labels.
        select : bool
            Whether each smooth term may turn out absent, linear, smooth or subgrouped. The results
            are then those of the selected model; see `SAMEMResults.selection`.
        seed : int or None
            Seeds the starts. None draws a seed, which the summary shows.
        n_jobs : int
            joblib workers for the starts, and later for the verdict. Results do not depend on it.
        progress : bool, optional
            By default a bar appears in a terminal or notebook once the fit or its verdict is slow.
            True shows it anywhere.
        **unknown
            Any other keyword is an error that suggests the nearest option.

        Returns
        -------
        SAMEMResults

        Examples
        --------
        >>> model.fit(max_subgroups=3).n_subgroups.to_dict()
        {'s(time)': 2}
        """
        model_options.refuse_imputer(self._blueprint, "start_params" in unknown, n_subgroups)
        refuse_unknown(self.fit, unknown)
        blueprint, dataset = self._blueprint, self._data
        n_subjects = dataset.design.n_subjects
        options.one_of("criterion", criterion, ("bic", "aic", "icl", "strict"))
        if isinstance(method, int):
            raise OptionError(f"fit() takes a method first. Write fit(n_subgroups={method}).")
        if options.one_of("method", method, ("em", "backfit")) == "backfit":
            model_options.check_backfit(blueprint, criterion, self._options)
        model_options.check_select(blueprint, select)
        max_subgroups = options.whole_number("max_subgroups", max_subgroups, 1, MAX_SUBGROUPS)
        if min_size is None:
            min_size = model_options.default_min_size(n_subjects)
        min_size = options.whole_number("min_size", min_size)
        if n_starts is None and method == "backfit":
            n_starts = 1
        known, labels = model_options.known_partitions(memberships, blueprint, dataset)
        settings = Settings(
            cov_struct=self._cov_struct,
            fixed_correlation=self._dep_params,
            method=method,
            criterion=criterion,
            allowed=model_options.allowed_sizes(
                blueprint, n_subjects, n_subgroups, max_subgroups, min_size, labels
            ),
            fixed_labels=tuple(given is not None for given in known),
            max_subgroups=max_subgroups,
            min_size=min_size,
            n_starts=None if n_starts is None else options.whole_number("n_starts", n_starts),
            path=options.one_of("path", path, ("auto", "full")),
            seed=options.check_seed(seed),
            versions=versions(),
            **self._options,
        )
        n_jobs = options.check_jobs(n_jobs)

        request = Request(blueprint, dataset, settings, known, labels)
        with one_blas_thread(), progress_bar(progress, "fits", stage="start") as tick:
            request = request.with_selected_terms(tick) if select else request
            model_options.warn_if_slow(request.blueprint, n_subjects)
            fit = fit_strictly if criterion == "strict" else fit_as_written
            fitted = fit(request, n_jobs, tick)
        fitted.progress, fitted.n_jobs = progress, n_jobs
        for text, category in warnings_of(fitted):
            warn(text, category)
        return SAMEMResultsWrapper(SAMEMResults(self._fitted_as(fitted), fitted))

    def _fitted_as(self, fitted: FittedModel) -> SAMEM:
        """Return the model of a fit, which a search may have changed from this one."""
        if fitted.blueprint is self._blueprint and not fitted.additions:
            return self
        return type(self)(fitted.blueprint, fitted.dataset, *fitted.settings.of_model)

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Refuse: coefficients alone do not say which subgroups a subject is in."""
        raise OptionError("Predictions need a fit: use model.fit().predict(...).")


from_formula = SAMEM.from_formula


def _unpickle(blueprint: Blueprint, dataset: dict[str, Any] | None, *options: Any) -> SAMEM:
    rows = None if dataset is None else Dataset.from_state(current_dataset(dataset))
    return SAMEM(blueprint, rows, *options)


def load(path: str | os.PathLike[str] | Any, *, eval_env: Any = None) -> SAMEMResultsWrapper:
    """Open results written by `SAMEMResults.save`, or by ``pickle``.

    The file is a pickle, which can run code as it loads: open only files that you trust.

    Parameters
    ----------
    path : str, path or binary file
    eval_env : dict, optional
        The formula's own functions by name. Those that can be imported are found without it,
        and only predicting from new data needs any.

    Returns
    -------
    SAMEMResults

    Examples
    --------
    >>> res.save("fit.samem")
    >>> samem.load("fit.samem").n_subjects
    90
    """
    return _restore(files.read(path), eval_env)


def _restore(state: Any, eval_env: Any = None, wrapped: bool = True) -> Any:
    """Rebuild results from their state. Pickles name this function: keep its name and place."""
    fitted = saving.from_state(state, eval_env)
    model = SAMEM(fitted.blueprint, fitted.dataset, *fitted.settings.of_model)
    results = SAMEMResults(model, fitted)
    return SAMEMResultsWrapper(results) if wrapped else results


def _unpickle_results(state: Any, wrapped: bool) -> Any:
    return _restore(state, None, wrapped)


SAMEMResults._restore = staticmethod(_restore)
