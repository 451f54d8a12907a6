"""The root L of the random effects' covariance: where it may start, and how it may move."""

from __future__ import annotations

import numpy as np

from samem.families.columns import Columns
from samem.mixture.structure import Parameters

_LIFT = 1e-3  # a variance, relative to the noise, from which EM can grow again
_EXPOSED = 0.25  # the largest loading that hides no difference between subjects


def loosened(columns: Columns, parameters: Parameters, lift: float = _LIFT) -> Parameters:
    """Lift the random effects' covariance off its boundary, from which EM cannot leave."""
    extra = lift * np.eye(columns.n_effects)
    return parameters.with_roots(lambda root: columns.factor(root @ root.T + extra))


def exposed(parameters: Parameters) -> Parameters:
    """Shrink the random effects, so that a first E step can use differences they would hide."""
    return parameters.with_roots(
        lambda root: root / max(1.0, np.abs(root).max(initial=0.0) / _EXPOSED)
    )


def root_directions(columns: Columns, root: np.ndarray) -> np.ndarray:
    """Return the (k, q, q) directions in which a root can move, without merely rotating.

    They lengthen each axis, and turn it towards the shorter ones. Unlike the entries of a
    Cholesky factor, these stay apart when a variance is zero.
    """
    directions = []
    for members, rank in columns.effect_blocks:
        left, _, right = np.linalg.svd(root[np.ix_(members, members)])
        signs = np.sign(left[np.abs(left).argmax(axis=0), range(len(left))])  # LAPACK's vary
        left, right = left * signs, right * signs[:, None]
        for k in range(rank):
            for j in range(k, len(members)):
                direction = np.zeros_like(root)
                direction[np.ix_(members, members)] = np.outer(left[:, j], right[k])
                directions.append(direction)
    return np.reshape(directions, (len(directions), *root.shape))
