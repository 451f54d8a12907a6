"""statsmodels' GEE, which gives each family its start."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from samem.support.messages import quietly

if TYPE_CHECKING:
    from statsmodels.genmod.cov_struct import CovStruct
    from statsmodels.genmod.generalized_estimating_equations import GEEResults

SAFE_CORRELATION = 0.9  # stands in where the GEE's passes 1, and bounds the start's
_DIVERGED = 1e12  # a fitted mean beyond this has run away
_LINKED_STEPS, _LINKED_TOLERANCE = 10, 1e-2  # a start needs no more, and separation never ends


@dataclass(frozen=True)
class InitialProblem:
    """The GEE's input, in the caller's units; it is enough to repeat the fit.

    ``exog`` holds the linear columns, then each term's basis, centred and less one function.
    ``working`` is "independence", "exchangeable" or "ar1"; ``fixed`` is its parameter, if given.
    ``family`` and ``link`` go by statsmodels' names.
    """

    endog: np.ndarray
    exog: np.ndarray
    groups: np.ndarray
    weights: np.ndarray | None
    working: str
    fixed: float | None
    family: str = "Gaussian"
    link: str = "identity"
    offset: np.ndarray | None = None


def fit_gee(problem: InitialProblem, response: str, names: list[str]) -> GEEResults | None:
    """Return statsmodels' GEE results, or None if it gave no usable estimate.

    Its estimate of a high correlation can pass 1; the correlation is then held at 0.9.
    """
    import pandas as pd
    from statsmodels.genmod import cov_struct
    from statsmodels.genmod.generalized_estimating_equations import GEE

    structure = cov_struct.Independence()
    if problem.working == "exchangeable":
        structure = cov_struct.Exchangeable()
    elif problem.working == "ar1":
        structure = cov_struct.Autoregressive(grid=True)

    if problem.family != "Gaussian":
        return _fit_linked_gee(problem, structure, response, names)
    size = np.sqrt((problem.exog**2).mean(axis=0))
    size[size == 0] = 1.0
    start = np.linalg.lstsq(problem.exog / size, problem.endog, rcond=None)[0] / size
    spread = np.std(problem.endog - problem.exog @ start)
    # GEE's tolerance is absolute, so it is put in the data's units: a thousandth of the noise
    # in its estimating equations.
    tolerance = 1e-3 * spread * np.linalg.norm(size) * np.sqrt(len(problem.endog))
    with quietly(), np.errstate(all="ignore"):
        try:
            model = GEE(
                pd.Series(problem.endog, name=response),
                pd.DataFrame(problem.exog, columns=names),
                problem.groups,
                cov_struct=structure,
                weights=problem.weights,
                offset=problem.offset,
                update_dep=problem.fixed is None,
            )
            if problem.fixed is not None:
                structure.dep_params = problem.fixed
            results = model.fit(start_params=start, ctol=tolerance, maxiter=30)
        except (ValueError, ArithmeticError):
            results = None
    is_correlation = structure.dep_params is None or abs(structure.dep_params) < 1
    if results is not None and np.isfinite(results.params).all() and is_correlation:
        return results
    if problem.fixed is not None or problem.working == "independence":
        return None
    return fit_gee(replace(problem, fixed=SAFE_CORRELATION), response, names)


def _fit_linked_gee(
    problem: InitialProblem, structure: CovStruct, response: str, names: list[str]
) -> GEEResults | None:
    import pandas as pd
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_estimating_equations import GEE, OrdinalGEE

    endog, exog = pd.Series(problem.endog, name=response), pd.DataFrame(problem.exog, columns=names)
    link = {"log": "Log", "logit": "Logit", "probit": "Probit", "cloglog": "CLogLog"}[problem.link]
    with quietly(), np.errstate(all="ignore"):
        try:
            if problem.family == "Ordinal":
                exog = exog.drop(columns="Intercept")
                model = OrdinalGEE(endog, exog, problem.groups, cov_struct=structure)
            else:
                family = getattr(families, problem.family)(getattr(families.links, link)())
                options = {"offset": problem.offset, "weights": problem.weights}
                model = GEE(
                    endog, exog, problem.groups, family=family, cov_struct=structure, **options
                )
            results = model.fit(maxiter=_LINKED_STEPS, ctol=_LINKED_TOLERANCE)
        except (ValueError, ArithmeticError, IndexError, Warning):
            results = None
    if (
        results is not None
        and np.abs(results.fittedvalues).max() < _DIVERGED
        and np.isfinite(results.params).all()
    ):
        return results
    if problem.working == "independence":
        return None
    return fit_gee(replace(problem, working="independence"), response, names)


def linear_predictor(problem: InitialProblem, gee: GEEResults) -> np.ndarray:
    """Return the GEE's, without any offset; an ordinal one has an intercept for each cut."""
    params = np.asarray(gee.params)
    if problem.family == "Ordinal":
        params = np.append(params[0], params[len(params) - problem.exog.shape[1] + 1 :])
    return problem.exog @ params
