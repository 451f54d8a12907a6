"""A subject's Gaussian or t density under each joint label, from its cross-products alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samem.families.gaussian import algebra
from samem.families.likelihood import Expectation
from samem.mixture.labels import Labels
from samem.mixture.slots import Slots
from samem.mixture.structure import Parameters, Structure

#: W'V^-1 W packed, (size, n), and log|V|, (n,), under each covariance of the random effects.
Grams = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Density:
    """A batch under each label. Arrays are (L, n), or (L, 1) where subjects agree.

    Attributes
    ----------
    kernel, constant : the log density is their sum; ``constant`` is (n,).
    quadratic : r'V^-1 r, over the label's multiple of the variance.
    inverse_scale : the expected inverse of the subject's noise scale, or None if it has none.
    multiple : the label's multiple of the variance, or None if that is 1.
    masks : for each covariance of the random effects, which labels have it; None if all do.
    """

    kernel: np.ndarray
    constant: np.ndarray
    quadratic: np.ndarray
    inverse_scale: np.ndarray | None
    multiple: np.ndarray | None
    masks: list[np.ndarray] | None

    def weighted(self, shares: np.ndarray) -> np.ndarray:
        """Multiply by u, the weight of the residuals under each label."""
        if self.inverse_scale is not None:
            shares = shares * self.inverse_scale
        return shares if self.multiple is None else shares / self.multiple


@dataclass(frozen=True)
class GaussianExpectation(Expectation):
    """Adds what the variance components need.

    Attributes
    ----------
    squares : (n,) E[u r'V^-1 r].
    slot_squares : (M, n) E[u z r'V^-1 r], if any subgroups scale the variance.
    inverse_scale : (n,) the expected inverse of the subject's noise scale.
    by_root : ``moments`` over the labels of each covariance of the random effects.
    by_label : under heavy tails, the shares in the labels and their r'V^-1 r, both (L, n).
    pulls : for each covariance, what an event adds to E[u t t'], with t = Z'R^-1 r, (q, q, n).
    """

    squares: np.ndarray
    slot_squares: np.ndarray | None
    inverse_scale: np.ndarray
    by_root: list[np.ndarray]
    by_label: tuple[np.ndarray, np.ndarray] | None
    pulls: list[np.ndarray | float]


def label_density(
    slots: Slots,
    structure: Structure,
    parameters: Parameters,
    labels: Labels,
    visits: np.ndarray,
    pairs: list[np.ndarray],
    grams: Grams,
) -> Density:
    """Return the density, given the pairs of Gamma under each covariance of the random effects."""
    masks, multiple, log_det, separate = None, None, grams[0][1], structure.separate
    penalty: np.ndarray | float = 0.0
    if separate is None:
        quadratic = labels.quadratic(pairs[0])
    else:
        masks = [labels.total(slots.column_of({separate: row})) for row in np.eye(len(pairs))]
        quadratic = np.sum([m * labels.quadratic(p) for m, p in zip(masks, pairs, strict=True)], 0)
        penalty = sum(m * (other - log_det) for m, (_, other) in zip(masks, grams, strict=True))
    np.maximum(quadratic, 0.0, out=quadratic)
    if scaled := structure.scaled:
        log_multiple = labels.total(slots.column_of({j: parameters.log_scales(j) for j in scaled}))
        multiple = np.exp(log_multiple)
        quadratic /= multiple
        penalty = penalty + visits * log_multiple
    kernel, inverse_scale = algebra.log_kernel(quadratic, visits, parameters.variance)
    if scaled:
        kernel -= penalty / 2
    constant = algebra.log_constant(visits, log_det, parameters.variance)
    return Density(kernel, constant, quadratic, inverse_scale, multiple, masks)


def expect(
    labels: Labels, density: Density, shares: np.ndarray, loglike: np.ndarray, objective: np.ndarray
) -> GaussianExpectation:
    """Average over each subject's ``shares`` in the labels."""
    weighted = density.weighted(shares)
    by_root = [labels.moments(weighted * mask) for mask in density.masks or []]
    by_root = by_root or [labels.moments(weighted)]
    heavy = shares if density.inverse_scale is None else shares * density.inverse_scale
    return GaussianExpectation(
        loglike,
        objective,
        labels.marginals(shares),
        by_root[0] if len(by_root) == 1 else np.sum(by_root, axis=0),
        np.einsum("ln,ln->n", heavy, density.quadratic),
        None if density.multiple is None else labels.marginals(heavy * density.quadratic),
        np.ones(len(loglike)) if heavy is shares else heavy.sum(axis=0),
        by_root,
        None if heavy is shares else (shares, density.quadratic),
        [0.0] * len(by_root),
    )
