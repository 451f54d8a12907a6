"""What a file of an old format lacks, and only the rebuilt fit can supply.

`migrations` changes the saved content; these steps follow once that has been read.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from samem.persistence.migrations import State
from samem.results.fitted import FittedModel
from samem.results.trajectories import additive_terms
from samem.selection.restating import restate


def repaired(fitted: FittedModel, answer: State, written: State) -> FittedModel:
    """Complete a fit from its migrated ``answer``; ``written`` holds the caller's settings."""
    estimate, errors = fitted.estimate, fitted.found.uncertainty
    if errors is not None and errors.params is None:
        width = estimate.slots.n_coefficients
        params = estimate.to_params @ errors.engine[:width, :width] @ estimate.to_params.T
        fitted.found.uncertainty = replace(errors, params=params)
    if answer["must_restate"]:
        fitted = _restated(fitted, written)
    means = answer["estimate"].get("linear_means")
    needs_rows = fitted.blueprint.spec.needed(with_response=False)
    if fitted.dataset is None and means is not None and not needs_rows:
        for term in additive_terms(fitted):
            subgroups = range(len(fitted.names.labels_of(term)))
            rows = [_midpoint(fitted, means, term, g) for g in subgroups]
            fitted.found.midpoints[term] = np.array(rows)
    return fitted


def _restated(fitted: FittedModel, written: State) -> FittedModel:
    """Move what the search added to the engine's columns into the model itself."""
    estimate = fitted.estimate
    settings = replace(fitted.settings, family=written["family"], limits=written["limits"])
    model = restate(
        fitted.blueprint, fitted.dataset, settings, estimate.columns, estimate.fit.structure
    )
    if subjects := fitted.cache.subjects:
        fitted.cache.subjects = replace(subjects, effects=subjects.effects[:, model.order])
    return replace(fitted, estimate=replace(estimate, columns=model.columns), **model.fields)


def _midpoint(fitted: FittedModel, means: np.ndarray, term: int, subgroup: int) -> np.ndarray:
    """Stand in for a row of `trajectories.midpoints`, from the linear columns' means."""
    estimate, blocks = fitted.estimate, fitted.estimate.columns.blocks
    parts = [means, *estimate.centring]
    for j in estimate.columns.terms_of(blocks[term].partition):
        parts[j + 1] = np.outer(np.arange(len(parts[j + 1])) == subgroup, blocks[j].mean)
    if (scaling := estimate.columns.scaling).is_stacked:  # keep to this term's response
        owners = scaling.of_linear, *scaling.of_terms
        parts = [p * (k == scaling.of_terms[term]) for p, k in zip(parts, owners, strict=True)]
        parts[0] /= parts[0] @ estimate.constant
    row = np.concatenate([part.ravel() for part in parts])
    return np.r_[row @ estimate.params, fitted.family.support, 0.0, row @ estimate.to_params]
