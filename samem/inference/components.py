"""The variance components in the caller's units, subgroup by subgroup."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from samem.estimation.starts import shares_of
from samem.families.columns import Columns
from samem.mixture.structure import Parameters, Structure


class Component(NamedTuple):
    """One figure. ``partition`` and ``subgroup`` are None if all subjects share it.

    ``kind`` is "variance" or "covariance", ``of`` one or two random effects; "error", of one
    response if there are several; or the name of another parameter of the family.
    """

    partition: int | None
    subgroup: int | None
    kind: str
    of: tuple[int, ...]
    value: float


def components(
    columns: Columns, structure: Structure | None, parameters: Parameters
) -> Iterator[Component]:
    """Yield the variances, then the family's other parameters.

    A subgroup's variances are averaged over the subgroups of the other partitions, and without a
    ``structure`` over all subgroups.
    """
    separate, scaled = (structure.separate, structure.scaled) if structure else (None, ())
    blocks = columns.random_blocks
    multiples = {j: np.exp(parameters.log_scales(j)) for j in scaled}
    shares = {j: shares_of(parameters, j) for j in scaled}
    roots = columns.random_map @ np.array(parameters.roots(separate))
    covariances = roots @ roots.transpose(0, 2, 1)
    pairs = [(j, j) for j in range(len(blocks))]
    pairs += [(j, k) for j, k in combinations(range(len(blocks)), 2) if blocks[j] == blocks[k]]

    groups: list = [(j, g) for j in scaled for g in range(len(shares[j]))]
    for partition, subgroup in groups or [(None, None)]:
        weights = {
            j: multiple * (np.arange(len(multiple)) == subgroup if j == partition else shares[j])
            for j, multiple in multiples.items()
        }
        scale = parameters.variance.scale * columns.unit**2
        scale *= np.prod([weight.sum() for weight in weights.values()])
        shares_of_roots = None if separate is None else weights[separate]
        covariance = np.average(covariances, 0, shares_of_roots) if pairs else covariances[0]
        for j, k in pairs:
            kind, of = ("variance", (j,)) if j == k else ("covariance", (j, k))
            yield Component(partition, subgroup, kind, of, scale * covariance[j, k])
        if columns.scaling.is_stacked:
            ratios = np.exp([0.0, *parameters.variance.dependence]) * columns.scaling.units**2
            for k, ratio in enumerate(ratios):
                yield Component(partition, subgroup, "error", (k,), scale * ratio)
        elif columns.family.has_scale:
            yield Component(partition, subgroup, "error", (), scale)
    for name, value in columns.family.reported(parameters, columns.unit).items():
        yield Component(None, None, name, (), value)
