"""Read the cluster, such as the site, that each subject belongs to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from samem.design.arrays import Design
from samem.design.blueprint import Blueprint
from samem.design.events import COVARIATES
from samem.exceptions import DataError
from samem.formula.writing import as_variable
from samem.frames.panel import Panel
from samem.frames.subjects import varies_within
from samem.support.messages import count, listing


def by_subject(design: Design) -> list[np.ndarray]:
    """Return subjects' predictors, (n, k): of the mean, of any subgroups, and of any hazard."""
    matrices = [np.add.reduceat(design.linear, design.starts[:-1]) / design.visits[:, None]]
    matrices += [x for x in design.membership if x is not None]
    return matrices if design.events is None else [*matrices, design.events[:, COVARIATES]]


def read_clusters(name: str, panel: Panel, blueprint: Blueprint, design: Design) -> np.ndarray:
    """Return each subject's cluster, numbered from 0. The model has all its predictors by now."""
    rows, starts = panel.rows, panel.starts
    codes = pd.factorize(rows.columns[name].values)[0]
    if (moving := varies_within(codes, starts)).any():
        subject = ":".join(map(as_variable, (name, *blueprint.subject_columns)))
        raise DataError(
            f"cluster={name!r} must hold whole subjects, but it changes within "
            f"{count(moving.sum(), 'subject')}, in "
            f"{rows.describe(np.repeat(moving, np.diff(starts)))}. If ids are numbered within "
            f"clusters, name the subject by both, as in (1|{subject}). If subjects moved, give "
            "each its first cluster."
        )
    clusters = codes[starts[:-1]]
    if not clusters.any():
        raise DataError(
            f"cluster={name!r} has one value, and errors by cluster need several. Leave it out."
        )
    names = [blueprint.linear_names, *filter(None, blueprint.membership_names)]
    names += [blueprint.event.coding.names] if blueprint.event else []
    matrices = by_subject(replace(design, linear=np.abs(design.linear)))
    columns = (
        pair for k, x in zip(names, matrices, strict=True) for pair in zip(k, x.T, strict=True)
    )
    if alone := list(dict.fromkeys(k for k, x in columns if len(set(clusters[x != 0])) == 1)):
        rows.notes.add(
            f"One {name} alone determines each of {listing(alone)}, so the standard errors of "
            "those coefficients cannot allow for differences between clusters. Do not test them."
        )
    return clusters
