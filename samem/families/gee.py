"""statsmodels' GEE, which gives each family its start."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from samem.support.messages import quietly

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_estimating_equations import GEEResults

SAFE_CORRELATION = 0.9  # stands in where the GEE's passes 1, and bounds the start's
_DIVERGED = 1e12  # a fitted mean beyond this has run away
_LINKED_STEPS, _LINKED_TOLERANCE = 10, 1e-2  # a start needs no more, and separation never ends
_LINKS = {name.lower(): name for name in ("Identity", "Log", "Logit", "Probit", "CLogLog")}
_FAILURES = ValueError, ArithmeticError, IndexError, Warning


@dataclass(frozen=True)
class InitialProblem:
    """The GEE's input, in the caller's units; it is enough to repeat the fit.

    ``exog`` holds the linear columns, then each term's basis, centred and less one function.
    ``working`` is "independence", "exchangeable" or "ar1"; ``fixed`` is its parameter, if given.
    ``family`` and ``link`` go by statsmodels' names. GEE orders AR(1) errors by row, so each
    subject's rows must be in time order.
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

    Its estimate of a high correlation can pass 1; the correlation is then held at 0.9. Under a
    link, a fit that fails is tried again without any correlation.
    """
    is_gaussian = problem.family == "Gaussian"
    with quietly(), np.errstate(all="ignore"), suppress(*_FAILURES):
        results = _fit(problem, response, names)
        if is_gaussian:
            is_sound = abs(results.model.cov_struct.dep_params or 0.0) < 1
        else:
            is_sound = np.abs(results.fittedvalues).max() < _DIVERGED
        if is_sound and np.isfinite(results.params).all():
            return results
    if problem.working == "independence" or (is_gaussian and problem.fixed is not None):
        return None
    if is_gaussian:
        return fit_gee(replace(problem, fixed=SAFE_CORRELATION), response, names)
    return fit_gee(replace(problem, working="independence"), response, names)


def _fit(problem: InitialProblem, response: str, names: list[str]) -> GEEResults:
    import pandas as pd
    from statsmodels.genmod import cov_struct, families
    from statsmodels.genmod.generalized_estimating_equations import GEE, OrdinalGEE

    endog, exog = pd.Series(problem.endog, name=response), pd.DataFrame(problem.exog, columns=names)
    structure = {
        "independence": cov_struct.Independence(),
        "exchangeable": cov_struct.Exchangeable(),
        "ar1": cov_struct.Autoregressive(grid=True),
    }[problem.working]
    options = {"groups": problem.groups, "cov_struct": structure}
    if problem.family == "Ordinal":
        model = OrdinalGEE(endog, exog.drop(columns="Intercept"), **options)
    else:
        family = getattr(families, problem.family)(getattr(families.links, _LINKS[problem.link])())
        options |= {"family": family, "offset": problem.offset, "weights": problem.weights}
        model = GEE(endog, exog, update_dep=problem.fixed is None, **options)
    if problem.family != "Gaussian":
        return model.fit(maxiter=_LINKED_STEPS, ctol=_LINKED_TOLERANCE)
    if problem.fixed is not None:
        structure.dep_params = problem.fixed
    size = np.sqrt((problem.exog**2).mean(axis=0))
    size[size == 0] = 1.0
    start = np.linalg.lstsq(problem.exog / size, problem.endog, rcond=None)[0] / size
    spread = np.std(problem.endog - problem.exog @ start)
    # GEE's tolerance is absolute, so it is put in the data's units: a thousandth of the noise
    # in its estimating equations.
    tolerance = 1e-3 * spread * np.linalg.norm(size) * np.sqrt(len(problem.endog))
    return model.fit(start_params=start, ctol=tolerance, maxiter=30)


def linear_predictor(problem: InitialProblem, gee: GEEResults) -> np.ndarray:
    """Return the GEE's, without any offset; an ordinal one has an intercept for each cut."""
    params = np.asarray(gee.params)
    if problem.family == "Ordinal":
        params = np.append(params[0], params[len(params) - problem.exog.shape[1] + 1 :])
    return problem.exog @ params
