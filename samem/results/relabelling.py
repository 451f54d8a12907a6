"""Give a partition's subgroups another order, or other names."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from samem.exceptions import OptionError
from samem.inference.standardisation import GRADIENT
from samem.mixture.structure import put
from samem.results.fitted import Cache, FittedModel
from samem.results.records import Sharpness
from samem.support.messages import listing

_Rows = TypeVar("_Rows", np.ndarray, np.ndarray | None)
_SAME_SUBJECTS = 0.8  # two fits' subgroups go by one name if they share this many of the subjects


def read_labels(
    fitted: FittedModel, partition: int, labels: Mapping[Hashable, Hashable] | pd.Series
) -> tuple[np.ndarray, pd.Index]:
    """Return the order and the names that a mapping from old labels to new asks for."""
    old, name = fitted.labels[partition].tolist(), fitted.names.partitions[partition]
    if not isinstance(labels, Mapping | pd.Series):
        raise OptionError("labels must map old labels to new, as in {2: 'rising', 1: 'stable'}.")
    mapping = dict(labels.items())
    if unknown := [label for label in mapping if label not in old]:
        raise OptionError(
            f"{name} has no subgroup {listing(unknown)}. Its labels are {listing(old, 10)}."
        )
    mapping |= {label: label for label in old if label not in mapping}
    new = [label.item() if isinstance(label, np.generic) else label for label in mapping.values()]
    if not all(isinstance(label, str | int | float) and label == label for label in new):
        raise OptionError(f"New labels must be numbers or text, not {listing(new)}.")
    if min(len(set(new)), len(set(map(str, new)))) < len(new):
        raise OptionError(
            f"The labels of {name} would be {listing(new, 10)}, which repeat. Give each its own; "
            "to merge subgroups, fit again with memberships=."
        )
    return np.array([old.index(label) for label in mapping]), pd.Index(new)


def matching(reference: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the order of ``other``'s (n, m) posteriors that is most like ``reference``.

    Also returns the share of subjects whose likeliest subgroups then agree.
    """
    order = linear_sum_assignment(reference.T @ other, maximize=True)[1]
    return order, float(np.mean(order[reference.argmax(axis=1)] == other.argmax(axis=1)))


def named_like(fitted: FittedModel, model: FittedModel) -> FittedModel:
    """Give a fit the order and the labels of another's subgroups, where they are the same."""
    for j, labels in enumerate(model.labels):
        is_numbered = labels.tolist() == list(range(1, len(labels) + 1))
        is_named = not is_numbered or (np.diff(model.estimate.fit.counts[j]) > 0).any()
        if is_named and len(labels) == len(fitted.labels[j]) > 1:
            order, agreement = matching(model.subjects.posteriors[j], fitted.subjects.posteriors[j])
            if agreement > _SAME_SUBJECTS:
                fitted = relabelled(fitted, j, order, labels)
    return fitted


def relabelled(
    fitted: FittedModel, partition: int, order: np.ndarray, labels: pd.Index
) -> FittedModel:
    """Return the fitted model with a partition's subgroups in ``order``, under new ``labels``."""
    old, position = fitted.estimate, np.append(np.argsort(order), -1)
    fit, terms = old.fit.reordered(partition, order), old.columns.terms_of(partition)

    def ordered(by_term: tuple[_Rows, ...]) -> tuple[_Rows, ...]:
        return tuple(
            rows[order] if j in terms and rows is not None else rows
            for j, rows in enumerate(by_term)
        )

    centring, ranges, cores = map(ordered, (old.centring, old.ranges, old.cores))
    estimate = replace(
        old, fit=fit, centring=centring, ranges=ranges, cores=cores, covers=ordered(old.covers)
    )
    paths = put(fitted.search.paths, partition, {**fitted.search.paths[partition], len(order): fit})
    sharpness, known = fitted.sharpness[partition], fitted.known
    sharpness = Sharpness(sharpness.shares[order], sharpness.mean_posterior[order])
    if known is not None and (given := known[partition]) is not None:
        known = put(known, partition, position[given])
    new = replace(
        fitted,
        estimate=estimate,
        search=replace(fitted.search, fit=fit, paths=paths),
        labels=put(fitted.labels, partition, labels),
        sharpness=put(fitted.sharpness, partition, sharpness),
        known=known,
        cache=Cache(initial_fit=fitted.cache.initial_fit),
        found=replace(fitted.found, midpoints={}, outlines={}),
    )
    _carry_over(fitted, new, partition, order)
    return new


def _carry_over(old: FittedModel, new: FittedModel, partition: int, order: np.ndarray) -> None:
    position, parameters = np.append(np.argsort(order), -1), old.estimate.fit.parameters
    if (subjects := old.cache.subjects) is not None:
        posteriors = put(subjects.posteriors, partition, subjects.posteriors[partition][:, order])
        assigned = put(subjects.assigned, partition, position[subjects.assigned[partition]])
        new.cache.subjects = replace(subjects, posteriors=posteriors, assigned=assigned)
    # Reordering parameters that hold their own positions shows where each one goes.
    numbered = parameters.with_flat(np.arange(len(parameters.flat)) + 1.0)
    flat = numbered.reordered(partition, order).flat.round().astype(int) - 1
    flat[len(parameters.linear)] = len(parameters.linear)

    def carried(term: int, found: np.ndarray) -> np.ndarray:
        found = found[order] if old.blueprint.partition_of[term] == partition else found.copy()
        found[..., GRADIENT] = found[..., GRADIENT][..., flat[: found[..., GRADIENT].shape[-1]]]
        return found

    new.found.midpoints |= {j: carried(j, found) for j, found in old.found.midpoints.items()}
    for j, (x, averages) in old.found.outlines.items():
        new.found.outlines[j] = x, None if averages is None else carried(j, averages)
    if (errors := old.found.uncertainty) is not None:
        flat, params = flat[: len(errors.engine)], np.arange(len(errors.params))
        for term in old.estimate.columns.terms_of(partition):
            span = old.estimate.span(term)
            params[span] = params[span].reshape(len(order), -1)[order].ravel()
        engine, reported = errors.engine[np.ix_(flat, flat)], errors.params[np.ix_(params, params)]
        new.found.uncertainty = replace(errors, engine=engine, params=reported)
    if (pairs := old.found.pairs) is not None:
        to = position.tolist()
        moved = sorted(
            (min(to[g], to[h]), max(to[g], to[h]), gap, p) for g, h, gap, p in pairs[partition]
        )
        new.found.pairs = put(tuple(pairs), partition, moved)
    if (strict := old.found.recommended) is not None:
        if old.dataset is not None:
            strict = named_like(strict, new)
        elif strict.labels[partition].equals(old.labels[partition]):
            strict = relabelled(strict, partition, order, new.labels[partition])
        new.found.recommended = strict
