"""The Gaussian algebra: random effects integrated out, and the density of a residual.

With V = R + Z L L' Z' (in units of the noise variance) and C = Z'R^-1 Z, Woodbury gives
V^-1 = R^-1 - R^-1 Z M Z'R^-1 with M = L (I + L'CL)^-1 L', so nothing is larger than q x q.
"""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from samem.families.gaussian.crossproducts import CrossProducts
from samem.mixture.slots import Layout
from samem.mixture.structure import Variance
from samem.support.stacks import sandwich, times


def spherical_covariance(root: np.ndarray, zz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (I + L'CL)^-1, (q, q, n), and log|I + L'CL|, (n,).

    Sweeping all subjects at once beats a LAPACK call per subject while q is small.
    """
    size, n = len(root), zz.shape[2]
    matrix = sandwich(root.T, zz)
    if size == 1:
        return 1 / (1 + matrix), np.log1p(matrix[0, 0])
    matrix += np.eye(size)[:, :, None]
    log_det = np.zeros(n)
    for k in range(size):
        column = matrix[k].copy()
        log_det += np.log(column[k])
        scaled = column / column[k]
        matrix -= column[:, None] * scaled
        matrix[k] = matrix[:, k] = scaled
        matrix[k, k] = -1 / column[k]
    return -matrix, log_det


def effect_covariance(root: np.ndarray, zz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return M, the covariance of b given y in noise units, and log|V| - log|R|."""
    spherical, log_det = spherical_covariance(root, zz)
    return sandwich(root, spherical), log_det


def marginalise(
    layout: Layout, products: CrossProducts, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return W'V^-1 W packed, (size, n), and log|V|, (n,)."""
    if len(root) == 0:
        return products.ww, products.log_det
    covariance, log_det = effect_covariance(root, products.zz)
    explained = times(covariance, products.zw)
    gram = np.empty_like(products.ww)
    for first, second in layout.blocks:
        np.einsum(
            "qan,qbn->abn",
            products.zw[:, layout.columns[first]],
            explained[:, layout.columns[second]],
            out=layout.block(gram, first, second),
        )
    return np.subtract(products.ww, gram, out=gram), products.log_det + log_det


def loadings(products: CrossProducts, root: np.ndarray) -> np.ndarray:
    """Return L'Z'V^-1 W, (q, P, n)."""
    return times(spherical_covariance(root, products.zz)[0], np.tensordot(root.T, products.zw, 1))


def log_kernel(
    quadratic: np.ndarray, visits: np.ndarray, variance: Variance
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the part of the log density that depends on r'V^-1 r.

    Under heavy tails, also return the expected inverse noise scale, by which EM weighs each
    residual.
    """
    if np.isinf(variance.tail):
        return quadratic * (-0.5 / variance.scale), None
    spread = 1 + quadratic / (variance.scale * variance.tail)
    total = variance.tail + visits
    return -total / 2 * np.log(spread), total / variance.tail / spread


def log_constant(visits: np.ndarray, log_det: np.ndarray | float, variance: Variance) -> np.ndarray:
    """Return the rest of the log density, (n,)."""
    constant = -0.5 * (visits * np.log(2 * np.pi * variance.scale) + log_det)
    if np.isinf(variance.tail):
        return constant
    half = variance.tail / 2
    return constant + gammaln(half + visits / 2) - gammaln(half) - visits / 2 * np.log(half)
