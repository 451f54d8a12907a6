"""Algebra on a small matrix per subject, with the subjects along the last axis."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

# With this many subjects of one length, numpy's loops along them beat a library call for each.
_MANY_SUBJECTS = 200
_FEW_PRODUCTS = 300  # in one subject's cross-products; BLAS is quicker at more


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply each subject's matrices: (a, b, n) by (b, c, n)."""
    return left * right if len(right) == 1 else np.einsum("abn,bcn->acn", left, right)


def sandwich(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Return A X_i A' for one (a, q) A and each subject's X_i, (q, q, n)."""
    rows, (size, _, n) = len(outer), inner.shape
    if size == 1 == rows:
        return inner * outer[0, 0] ** 2
    return outer @ (outer @ inner.reshape(size, size * n)).reshape(rows, size, n)


def _runs(visits: np.ndarray) -> list[tuple[slice, slice, int]]:
    """Return the subjects, the rows and the visits of each run of subjects with as many visits."""
    runs, row = [], 0
    for first, last in pairwise([0, *(np.flatnonzero(np.diff(visits)) + 1).tolist(), len(visits)]):
        length = int(visits[first])
        runs.append((slice(first, last), slice(row, row := row + (last - first) * length), length))
    return runs


def subject_grams(left: np.ndarray, right: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Return each subject's left'right, (a, b, n), from rows (N, a) and (N, b).

    Subjects with as many visits share one call, so they should lie together.
    """
    runs, n, shape = _runs(visits), len(visits), (left.shape[1], right.shape[1])
    is_along = n >= _MANY_SUBJECTS * len(runs) and len(left) * math.prod(shape) <= _FEW_PRODUCTS * n
    gram = np.empty((*shape, n)) if is_along else np.empty((n, *shape)).transpose(1, 2, 0)
    for subjects, rows, length in runs:
        count, out = subjects.stop - subjects.start, gram[:, :, subjects]
        first, second = (side[rows].reshape(count, length, -1) for side in (left, right))
        if is_along:
            first = first.transpose(1, 2, 0).copy()
            second = first if right is left else second.transpose(1, 2, 0).copy()
            np.einsum("tan,tbn->abn", first, second, out=out)
        else:
            np.matmul(first.transpose(0, 2, 1).copy(), second, out=out.transpose(2, 0, 1))
    return gram


def solve_bidiagonal(below: np.ndarray, columns: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Solve for each row of (c, N) ``columns``, which may be overwritten.

    The matrix has ones on its diagonal and ``below`` under it, which is 0 between subjects.
    """
    runs = _runs(visits)
    if len(visits) < _MANY_SUBJECTS * len(runs):
        bands = np.ones((2, columns.shape[1]), order="F")
        bands[1, :-1] = below
        return lapack.dtbtrs(bands, columns.T, uplo="L", diag="U", overwrite_b=True)[0].T
    for _, rows, length in runs:
        for row in range(rows.start, rows.start + length - 1):
            before = slice(row, rows.stop - 1, length)
            columns[:, row + 1 : rows.stop : length] -= below[before] * columns[:, before]
    return columns
