"""What a model is (its structure) and where it stands (its parameters)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from samem.mixture.assignment import SOFT, Assignment

_T = TypeVar("_T")
FIRST_TAIL = 10.0  # degrees of freedom from which either heavy or normal tails are soon reached
EVERYONE = -1  # in place of a partition, for extras that no subgroup has to itself


def put(items: tuple[_T, ...], position: int, item: _T) -> tuple[_T, ...]:
    """Return ``items`` with one of them replaced."""
    return (*items[:position], item, *items[position + 1 :])


@dataclass(frozen=True)
class Structure:
    """The choices that parameters do not change.

    Attributes
    ----------
    sizes : number of subgroups of each partition.
    forms : how the subgroups may differ on each block: "free", "shape", "level" or "same".
    penalties : each block's roughness weight, "auto" or None.
    heavy_tails : whether each subject has a noise scale (a multivariate t).
    assignment : how subjects are shared among the subgroups.
    variances : by partition, "scaled" or "separate" where its subgroups do not share them.
    """

    sizes: tuple[int, ...]
    forms: tuple[str, ...]
    penalties: tuple[float | str | None, ...]
    heavy_tails: bool = False
    assignment: Assignment = SOFT
    variances: dict[int, str] = field(default_factory=dict)

    @property
    def scaled(self) -> list[int]:
        """The partitions whose subgroups each have a noise variance."""
        return [j for j in sorted(self.variances) if self.sizes[j] > 1]

    @property
    def separate(self) -> int | None:
        """The partition whose subgroups each have a covariance of the random effects."""
        return next((j for j in self.scaled if self.variances[j] == "separate"), None)

    @property
    def plain_distance(self) -> bool:
        """Whether "nearest" ignores the random effects, as the backfit's k-means does.

        It cannot where subgroups share a level: levels would drown the shapes.
        """
        return self.assignment.by_distance and "shape" not in self.forms

    @property
    def soft(self) -> Structure:
        """The same model, with subjects shared by their posterior probabilities."""
        return replace(self, assignment=SOFT)

    def with_size(self, partition: int, size: int) -> Structure:
        """Return the structure with another number of subgroups on one partition."""
        return replace(self, sizes=put(self.sizes, partition, size))

    def with_form(self, block: int, form: str) -> Structure:
        """Return the structure with the subgroups differing in another way on one block."""
        return replace(self, forms=put(self.forms, block, form))


@dataclass(frozen=True)
class Variance:
    """Cov(y_i) = scale * (R(dependence) + Z root root' Z'); ``tail`` is the t's df.

    ``shape`` holds the family's own parameters, such as a dispersion or thresholds, unconstrained.
    """

    scale: float
    root: np.ndarray
    dependence: tuple[float, ...] = ()
    tail: float = np.inf
    shape: tuple[float, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether neither the errors nor the family have parameters of their own."""
        return not (self.dependence or self.shape)


@dataclass(frozen=True)
class Parameters:
    """Parameters on the standardised columns.

    Attributes
    ----------
    linear : (k,).
    curves : each partition's coefficients, (m, d).
    logits : each partition's log odds of its subgroups, (m, r); r is 1 without predictors.
    smoothing : each partition's precision on the roughness of each curve, (m, blocks).
    extras : further parameters with a row per subgroup, by partition and name. "log_scale", (m,),
        multiplies the variance, and "root", (m, q, q), replaces its root; "log_hazard",
        (m, causes), shifts an event's. Where one is absent, the subgroups are alike in it.
    """

    linear: np.ndarray
    curves: tuple[np.ndarray, ...]
    logits: tuple[np.ndarray, ...]
    smoothing: tuple[np.ndarray, ...]
    variance: Variance
    extras: dict[tuple[int, str], np.ndarray] = field(default_factory=dict)

    @property
    def coefficients(self) -> np.ndarray:
        """[linear, -1, every curve]: the -1 multiplies y, so rows times this are residuals."""
        return np.concatenate([self.linear, [-1.0], *(curves.ravel() for curves in self.curves)])

    def split(self, coefficients: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Return other coefficients as ``linear`` and ``curves``."""
        curves, start = [], len(self.linear) + 1
        for old in self.curves:
            curves.append(coefficients[start : start + old.size].reshape(old.shape))
            start += old.size
        return coefficients[: len(self.linear)], tuple(curves)

    def with_coefficients(self, coefficients: np.ndarray) -> Parameters:
        """Invert ``coefficients``."""
        linear, curves = self.split(coefficients)
        return replace(self, linear=linear, curves=curves)

    def _arrays(self) -> list[np.ndarray]:
        variance = self.variance
        scalars = np.array(
            [variance.scale, 1 / variance.tail, *variance.dependence, *variance.shape]
        )
        extras = [self.extras[key] for key in sorted(self.extras)]
        return [self.coefficients, *self.logits, scalars, variance.root, *extras]

    @property
    def flat(self) -> np.ndarray:
        """Every parameter: the coefficients, the logits, and then the rest."""
        return np.concatenate([array.ravel() for array in self._arrays()])

    @property
    def shape_places(self) -> np.ndarray:
        """The positions of ``variance.shape`` in ``flat``."""
        before = sum(array.size for array in self._arrays()[: 2 + len(self.logits)])
        return np.arange(before - len(self.variance.shape), before)

    def with_flat(self, flat: np.ndarray) -> Parameters:
        """Invert ``flat``."""
        like = self._arrays()
        pieces = np.split(flat, np.cumsum([array.size for array in like])[:-1])
        coefficients, *rest = (p.reshape(a.shape) for p, a in zip(pieces, like, strict=True))
        logits, (scalars, root, *extras) = rest[: len(self.logits)], rest[len(self.logits) :]
        scale, inverse_tail, *own = scalars.tolist()
        tail, edge = 1 / inverse_tail if inverse_tail else np.inf, len(self.variance.dependence)
        return replace(
            self.with_coefficients(coefficients),
            logits=tuple(logits),
            variance=Variance(scale, root, tuple(own[:edge]), tail, tuple(own[edge:])),
            extras=dict(zip(sorted(self.extras), extras, strict=True)),
        )

    def log_scales(self, partition: int) -> np.ndarray:
        """Return the log of each subgroup's multiple of the variance, (m,)."""
        return self.extras.get((partition, "log_scale"), np.zeros(len(self.curves[partition])))

    def roots(self, separate: int | None) -> list[np.ndarray]:
        """Return the random effects' root in each subgroup of ``separate``, or else the one."""
        if separate is None:
            return [self.variance.root]
        shared = [self.variance.root] * len(self.curves[separate])
        return list(self.extras.get((separate, "root"), shared))

    def with_extra(self, partition: int, name: str, values: np.ndarray) -> Parameters:
        """Return the parameters with one of ``extras`` set."""
        return replace(self, extras={**self.extras, (partition, name): values})

    def with_roots(self, change: Callable[[np.ndarray], np.ndarray]) -> Parameters:
        """Return the parameters with ``change`` applied to every root."""
        extras = {
            key: np.array([change(root) for root in values]) if key[1] == "root" else values
            for key, values in self.extras.items()
        }
        return replace(self.with_variance(root=change(self.variance.root)), extras=extras)

    def with_variance(self, **changes: Any) -> Parameters:
        """Return the parameters with some variance components changed."""
        return replace(self, variance=replace(self.variance, **changes))

    def with_errors_of(self, other: Parameters) -> Parameters:
        """Return the parameters with another fit's correlation of the errors, and its shape."""
        return self.with_variance(dependence=other.variance.dependence, shape=other.variance.shape)

    def with_subgroups(self, partition: int, curves: np.ndarray, shares: np.ndarray) -> Parameters:
        """Return the parameters with new subgroups on one partition."""
        logits = np.zeros((len(curves), self.logits[partition].shape[1]))
        logits[:, 0] = np.log(np.maximum(shares, 1e-10))
        extras = {key: values for key, values in self.extras.items() if key[0] != partition}
        if (key := (partition, "log_hazard")) in self.extras:  # that of the nearest old curve
            distances = ((curves[:, None] - self.curves[partition]) ** 2).sum(axis=2)
            inherited = self.extras[key][distances.argmin(axis=1)]
            shift = inherited.mean(axis=0) - self.extras[key].mean(axis=0)
            shared = extras[EVERYONE, "hazard"].copy()
            shared[:, 0] += shift
            extras |= {key: inherited, (EVERYONE, "hazard"): shared}
        return replace(
            self,
            curves=put(self.curves, partition, curves),
            logits=put(self.logits, partition, logits),
            smoothing=put(
                self.smoothing,
                partition,
                np.tile(self.smoothing[partition].min(axis=0), (len(curves), 1)),
            ),
            extras=extras,
        )

    def reordered(self, partition: int, order: np.ndarray) -> Parameters:
        """Return the parameters with one partition's subgroups in another order."""
        return replace(
            self,
            curves=put(self.curves, partition, self.curves[partition][order]),
            logits=put(self.logits, partition, self.logits[partition][order]),
            smoothing=put(self.smoothing, partition, self.smoothing[partition][order]),
            extras={
                key: values[order] if key[0] == partition else values
                for key, values in self.extras.items()
            },
        )
