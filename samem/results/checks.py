"""Whether a fit describes its data: simulated responses, the checks, and what fails them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from samem.design.arrays import Design
from samem.design.baselines import time_variables_of
from samem.design.blueprint import Blueprint
from samem.estimation.fit import Fit
from samem.families.cohort import Cohort
from samem.families.effects import TIME, Covariate
from samem.families.likelihood import likelihood_of
from samem.frames.scales import Scale
from samem.inference import checking
from samem.inference.checking import Check, Checks
from samem.inference.estimate import Estimate, finish
from samem.results.fitted import FittedModel
from samem.results.outlines import outlines
from samem.results.trajectories import BEYOND, leaves_data
from samem.support.parallel import one_blas_thread

_PHRASES = {name: f"{name} in {{}}" for name in checking.HEAPS} | {
    name: name.replace("change", "mean absolute change of {}") for name in checking.CHANGES
}
_TITLES = (
    dict.fromkeys(checking.QUANTILES, "percentiles")
    | dict.fromkeys(checking.TAILS, "extremes")
    | dict.fromkeys(checking.CHANGES, "mean size of a subject's change")
)


def simulate(fitted: FittedModel, n_sim: int, seed: int) -> pd.DataFrame:
    """Draw new subjects' responses at the fitted rows, with a column for each replicate."""
    dataset, fit, rng = fitted.data, fitted.estimate.fit, np.random.default_rng(seed)
    likelihood = likelihood_of(fitted.cohort, fit.structure, fit.parameters)
    order = dataset.design.caller_order
    with one_blas_thread():
        drawn = [likelihood.simulate(fit.parameters, rng)[order] for _ in range(n_sim)]
    labels, columns = dataset.index[dataset.design.rows[order]], pd.RangeIndex(n_sim)
    table = pd.DataFrame(np.transpose(drawn), labels, columns.rename("replicate"))
    if len(names := fitted.names.responses) == 1:
        return table
    responses = dataset.design.responses[order]
    return pd.concat({y: table[responses == k] for k, y in enumerate(names)}, names=["response"])


def time_of(blueprint: Blueprint, design: Design) -> str:
    """Name the variable that orders a subject's visits, or "" if only their number does."""
    known = [name for name, is_time in time_variables_of(blueprint, design).items() if is_time]
    terms = [term.covariate for term in blueprint.smooths if term.covariate]
    terms.sort(key=lambda code: set(known).isdisjoint(blueprint.columns_of(code)))
    return blueprint.time or next((code for code in terms if _covariates(blueprint, code)), "")


def _covariates(blueprint: Blueprint, time: str) -> list[Covariate]:
    """Return where a design holds each response's times; nothing, unless it holds them all."""
    if time == blueprint.time:
        return [TIME] * len(blueprint.parts)
    terms = {term.response: j for j, term in enumerate(blueprint.smooths) if term.covariate == time}
    is_whole = time and len(terms) == len(blueprint.parts)
    return [Covariate("smooth", terms[k]) for k in sorted(terms) if is_whole]


def run_checks(blueprint: Blueprint, cohort: Cohort, estimate: Estimate, seed: int) -> Checks:
    """Check a fit, with the same draws each time."""
    time, rng = time_of(blueprint, cohort.design), np.random.default_rng([seed, 4])
    with one_blas_thread():
        drawn = checking.replicates(cohort, estimate, _covariates(blueprint, time), rng)
        return Checks(time, checking.checks(drawn))


def grade_of(blueprint: Blueprint, seed: int, cohort: Cohort, fit: Fit) -> tuple[bool, float]:
    """Say whether a candidate passes, and the most by which a mean misses, in its range's width."""
    rows = run_checks(blueprint, cohort, finish(cohort, fit, blueprint.constant)[0], seed).rows
    gaps = (check.gravity for check in rows if check.statistic == checking.MEAN)
    return all(check.ok for check in rows), max(0.0, *gaps)


def checks(fitted: FittedModel) -> Checks:
    """Return the checks, which outlast the data."""
    if fitted.found.checks is None:
        given = fitted.blueprint, fitted.cohort, fitted.estimate, fitted.settings.seed
        beyond = tuple(j for j in outlines(fitted) if leaves_data(fitted, j))
        with fitted.working("checks"):
            fitted.found.checks = run_checks(*given)._replace(beyond=beyond)
    return fitted.found.checks


def time_scale(fitted: FittedModel) -> Scale:
    """Return the scale of the times at which a fit is checked."""
    blueprint = fitted.blueprint
    scales = {term.covariate: term.scale for term in blueprint.smooths if term.covariate}
    return scales.get(checks(fitted).time) or blueprint.time_scale or Scale()


def check_table(fitted: FittedModel) -> pd.DataFrame:
    """Tabulate the checks."""
    table = pd.DataFrame(rows := checks(fitted).rows).assign(ok=[check.ok for check in rows])
    table["at"] = time_scale(fitted).from_numbers(table["at"])
    responses = np.array(fitted.names.responses)[table.pop("response")]
    return table.assign(response=responses) if fitted.blueprint.is_stacked else table


def check_panels(fitted: FittedModel) -> list[tuple[str, str, pd.DataFrame]]:
    """Return the rows of `check_table` that share a picture, with its title and their response."""
    table, responses = check_table(fitted), fitted.names.responses
    titles = table["statistic"].replace(_TITLES).str.capitalize()
    groups = table.groupby(
        [titles, np.array([c.response for c in checks(fitted).rows])], sort=False
    )
    return [(title, responses[k], rows) for (title, k), rows in groups]


def findings(fitted: FittedModel, name: str) -> Iterator[str]:
    """Say whether the results called ``name`` fit, and what to try, if that is known."""
    if fitted.dataset is None and fitted.found.checks is None:
        return
    time, rows, beyond = checks(fitted)
    if failed := [check for check in rows if not check.ok]:
        # The mean is what most readers take away, so it leads if it fails at all.
        check = max(failed, key=lambda check: (check.statistic == checking.MEAN, check.gravity))
        when, (observed, lower, upper) = "over all visits", _rounded(check)
        if not np.isnan(check.at):
            [at] = time_scale(fitted).from_numbers(check.at)
            at = f"{at:.4g}" if isinstance(at, float) else str(at).removesuffix(" 00:00:00")
            when = f"around {fitted.names.label(time or 'visit')} {at}"
        what = _PHRASES.get(check.statistic, f"{check.statistic} of {{}}")
        yield (
            f"{name}.check() fails on {len(failed)} of {len(rows)} statistics"
            f"{', though not on the means' * (check.statistic != checking.MEAN)}: {when}, the "
            f"{what.format(fitted.names.label(fitted.names.responses[check.response]))} is "
            f"{observed}, where the model expects {lower}{f' to {upper}' * (upper != lower)}."
        )
        remedies = ", or ".join(list(_remedies(fitted, {c.statistic for c in failed}))[:2])
        yield f"See plot_check(){f', and try {remedies}' * bool(remedies)}."
    else:
        yield f"{name}.check() passes on all {len(rows)} statistics."
    for term in beyond:
        yield f"A path of {fitted.names.terms[term]} {BEYOND}"


def _rounded(check: Check) -> list[str]:
    """Write a check's three numbers with as few digits as tell them apart."""
    numbers = check.observed, check.lower, check.upper
    for digits in range(3, 16):
        texts = [f"{float(f'{x:.{digits}g}'):,.15g}" for x in numbers]
        if texts[0] not in texts[1:]:
            break
    return texts


def _remedies(fitted: FittedModel, failed: set[str]) -> Iterator[str]:
    """Yield the changes that answer some failed statistics, the likeliest to help first."""
    if failed - {checking.MEAN, *checking.CHANGES} and not fitted.blueprint.is_stacked:
        yield from fitted.family.remedies(not failed.isdisjoint(checking.HEAPS))
    if checking.MEAN in failed and checks(fitted).time:
        yield f"more df for {checks(fitted).time}"
    if not failed.isdisjoint(checking.CHANGES) and fitted.settings.criterion != "strict":
        yield "a random slope or serial errors, as res.recommended does"
