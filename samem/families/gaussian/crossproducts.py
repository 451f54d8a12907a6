"""Each subject's cross-products: all that the likelihood needs from the rows.

Subjects lie along the last axis of every array, so that sums over them are matrix products.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samem.families.batch import Batch
from samem.families.cohort import KEPT_CELLS, Cohort
from samem.mixture.structure import Variance
from samem.support.stacks import subject_grams

_KEPT = 4  # earlier sets, since a search returns to its best fit; a large cohort is not searched


@dataclass(frozen=True)
class CrossProducts:
    """W'R^-1 W packed (size, n), Z'R^-1 W (q, P, n), Z'R^-1 Z (q, q, n) and log|R| (n,).

    Under a transform, ``log_det`` is less twice the log of the Jacobian.
    """

    ww: np.ndarray
    zw: np.ndarray
    zz: np.ndarray
    log_det: np.ndarray


def transformed_rows(
    cohort: Cohort, position: int, shape: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray | float]:
    """Return a batch's [W, Z] with y under any transform, and each subject's log Jacobian."""
    matrix, columns, batch = cohort.matrix(position), cohort.columns, cohort.batches[position]
    if (transform := columns.family.transform) is None:
        return matrix, 0.0
    z, log_slope = transform(cohort.design.endog[cohort.design.rows_of(batch.subjects)], shape)
    matrix = matrix.copy()
    matrix[:, len(columns.linear_map)] = (z - columns.offset) / columns.unit
    return matrix, np.add.reduceat(log_slope, batch.starts)


def cross_products(cohort: Cohort, variance: Variance) -> list[CrossProducts]:
    """Return each batch's cross-products at one value of the errors' parameters and the shape."""

    def compute() -> list[CrossProducts]:
        layout, found = cohort.layout, []
        for position, batch in enumerate(cohort.batches):
            matrix, jacobian = transformed_rows(cohort, position, variance.shape)
            square, log_det = decorrelated_gram(cohort, batch, matrix, variance.dependence)
            log_det = log_det - 2 * jacobian
            zw, zz = square[layout.width :, : layout.width], square[layout.width :, layout.width :]
            found.append(CrossProducts(layout.pack(square), zw.copy(), zz.copy(), log_det))
        return found

    key = variance.dependence, variance.shape
    return cohort.remembered("products", key, compute, sets_kept(cohort) or 1)


def sets_kept(cohort: Cohort, copies: int = 1) -> int:
    """Return how many sets, each of ``copies`` of the cross-products, are worth their memory."""
    most = _KEPT // copies if cohort.is_small else 1
    return min(most, KEPT_CELLS // (copies * cohort.layout.size * max(cohort.n_subjects, 1)))


def decorrelated_gram(
    cohort: Cohort, batch: Batch, matrix: np.ndarray, dependence: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return X'R^-1 X, (c, c, n), and log|R|, (n,), for the batch's rows of any X, (N, c).

    R^-1/2 X takes one pass over the rows, so no visits-by-visits matrix is formed.
    """
    matrix, log_det = cohort.columns.family.errors.whiten(cohort.design, batch, matrix, dependence)
    return subject_grams(matrix, matrix, batch.visits), log_det
