"""The standardised columns that the engine works on, so that no result depends on units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from samem.design.arrays import Design
from samem.design.expansion import Expansion
from samem.design.random import new_functions
from samem.families.base import Event, Family
from samem.families.effects import Effect
from samem.families.scaling import ResponseScaling
from samem.mixture.blocks import Block, arrange, partition_widths
from samem.mixture.constraints import Constraints
from samem.mixture.slots import Slots, slots_of
from samem.mixture.structure import Structure

_SLAB = 2**16  # rows handled at once, to keep temporaries in the cache


@dataclass(frozen=True)
class Columns:
    """How a design's rows become W = [S, y, B_1, ..., B_p], a B per partition, and Z.

    Attributes
    ----------
    blocks : the columns of each term.
    offset, unit : y is (response - offset) / unit.
    scaling : each response's own units. With several, ``offset`` and ``unit`` are 0 and 1.
    linear_map, random_map : S and Z are the caller's columns times these, which makes them
        orthonormal (Z within each block of correlated effects).
    random_blocks : effects with the same number are correlated.
    membership_maps : the same for each partition's predictors of subgroup, or None.
    family : the distribution of the response, given the labels.
    added : random effects beyond the formula's.
    ranks : by block of random effects, the rank of its covariance if that is not full.
    hazard : the factor of the likelihood for any time to event.
    """

    blocks: tuple[Block, ...]
    offset: float
    unit: float
    scaling: ResponseScaling
    linear_map: np.ndarray
    random_map: np.ndarray
    random_blocks: np.ndarray
    membership_maps: tuple[np.ndarray | None, ...]
    family: Family
    added: tuple[Effect, ...] = ()
    ranks: dict[int, int] = field(default_factory=dict)
    hazard: Event = Event()

    @property
    def widths(self) -> tuple[int, ...]:
        """Number of columns of [S, y] and of each partition."""
        return (len(self.linear_map) + 1, *partition_widths(self.blocks))

    @property
    def block_widths(self) -> list[np.ndarray]:
        """For each partition, the number of columns of each of its blocks."""
        members = map(self.terms_of, range(len(self.membership_maps)))
        return [np.array([self.blocks[j].width for j in terms]) for terms in members]

    @property
    def n_effects(self) -> int:
        """Number of random effects, q."""
        return len(self.random_blocks)

    @property
    def effect_blocks(self) -> list[tuple[np.ndarray, int]]:
        """The members of each block of correlated effects, and its rank."""
        found = {b: np.flatnonzero(self.random_blocks == b) for b in np.unique(self.random_blocks)}
        return [(members, self.ranks.get(int(b), len(members))) for b, members in found.items()]

    @property
    def n_covariances(self) -> int:
        """Number of parameters in the random effects' covariance."""
        return sum(
            rank * (2 * len(members) - rank + 1) // 2 for members, rank in self.effect_blocks
        )

    def factor(self, covariance: np.ndarray) -> np.ndarray:
        """Return the root of the nearest allowed covariance: its axes, longest first by block."""
        root = np.zeros_like(covariance)
        for members, rank in self.effect_blocks:
            values, vectors = np.linalg.eigh(covariance[np.ix_(members, members)])
            axes = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1]
            root[np.ix_(members, members[:rank])] = axes[:, :rank]
        return root

    def terms_of(self, partition: int) -> list[int]:
        """Return the terms that follow a partition."""
        return [j for j, block in enumerate(self.blocks) if block.partition == partition]

    def levels_of(self, partition: int) -> np.ndarray:
        """Return, as columns, a partition's coefficients that add 1 to each response."""
        levels = {}
        for block in map(self.blocks.__getitem__, self.terms_of(partition)[::-1]):
            if block.expansion.has_level:
                level = np.zeros(self.widths[partition + 1])
                level[block.span] = block.level
                levels[self.scaling.of_terms[block.term]] = level
        return np.reshape(list(levels.values()), (-1, self.widths[partition + 1])).T

    def informed(self, design: Design, partition: int) -> np.ndarray | None:
        """Mark the design's subjects on whom a partition has any effect; None if that is all."""
        terms = self.terms_of(partition)
        return design.informed(terms, [self.blocks[j].expansion for j in terms])

    def slots(self, structure: Structure) -> Slots:
        """Return the index tables of a structure."""
        return slots_of(self.widths, structure.sizes)

    def constraints(self, structure: Structure) -> Constraints:
        """Return the constraints of a structure."""
        return Constraints(self.blocks, self.slots(structure), structure)

    def units(self, design: Design, rows: np.ndarray | slice = slice(None)) -> tuple[Any, Any]:
        """Return the offset and the unit of some rows' response."""
        centre, unit = self.scaling.at(design, rows)
        return self.offset + centre, self.unit * unit

    def raw_effects(self, design: Design, rows: np.ndarray | slice) -> np.ndarray:
        """Return Z before it is standardised, (N, q)."""
        return np.column_stack([design.random[rows], *(e.values(design, rows) for e in self.added)])

    def matrix(self, design: Design, rows: np.ndarray | slice) -> np.ndarray:
        """Return [W, Z], (N, P + q)."""
        order = sorted(range(len(self.blocks)), key=lambda j: self.blocks[j].partition)
        offset, _ = self.units(design, rows)
        matrix = np.column_stack(
            [
                design.linear[rows] @ self.linear_map,
                (design.endog[rows] - offset) / self.unit,
                *(self.blocks[j].values(design, rows) for j in order),
                self.raw_effects(design, rows) @ self.random_map,
            ]
        )
        return self.scaling.per_unit(matrix, design, rows)

    def with_effects(self, design: Design, effects: list[Effect]) -> Columns:
        """Add what Z does not span yet of ``effects``; if anything, let all effects correlate."""
        matrix, added = self.raw_effects(design, slice(None)), list(self.added)
        for effect in effects:
            if new := new_functions(matrix, values := effect.values(design, slice(None))):
                added.append(effect.keeping(new))
                matrix = np.hstack([matrix, values[:, new]])
        if len(added) == len(self.added):
            return self
        return replace(
            self,
            added=tuple(added),
            random_map=_orthonormalising(self.scaling.per_unit(matrix, design)),
            random_blocks=np.zeros(matrix.shape[1], dtype=int),
            ranks={},
        )


def standardise(
    design: Design,
    expansions: Sequence[Expansion],
    partitions: tuple[int, ...],
    random_blocks: np.ndarray,
    family: Family,
    has_constant: bool,
    ranks: dict[int, int],
    scaling: ResponseScaling,
) -> Columns:
    """Choose the standardised columns for a design."""
    weights = design.row_weights
    offset = float(np.average(design.endog, weights=weights)) if has_constant else 0.0
    unit = float(np.sqrt(np.average((design.endog - offset) ** 2, weights=weights)))

    if family.transform:  # a long tail, which the transform will draw in, must not set the unit
        offset, unit = family.transform.anchors[0] * has_constant, np.ptp(family.transform.anchors)
    if not family.is_measured or scaling.is_stacked:
        offset, unit = 0.0, 1.0

    random_map = np.zeros((len(random_blocks),) * 2)
    for block in np.unique(random_blocks):
        members = np.flatnonzero(random_blocks == block)
        random_map[np.ix_(members, members)] = _orthonormalising(
            scaling.per_unit(design.random[:, members], design)
        )

    return Columns(
        blocks=blocks_of(design, expansions, partitions, scaling),
        offset=offset,
        unit=unit,
        linear_map=_orthonormalising(scaling.per_unit(design.linear, design)),
        random_map=random_map,
        random_blocks=np.asarray(random_blocks, dtype=int),
        membership_maps=tuple(
            None if x is None else _orthonormalising(x, design.weights) for x in design.membership
        ),
        family=family,
        ranks=ranks,
        scaling=scaling,
    )


def _orthonormalising(matrix: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the upper triangular T for which ``matrix @ T`` has identity mean square."""
    width = matrix.shape[1]
    if width == 0:
        return np.zeros((0, 0))
    if weights is not None:
        matrix = matrix * np.sqrt(weights / weights.mean())[:, None]
    # QR, not Cholesky: a covariate near 1e9 leaves no digits in its cross-products.
    slabs = [np.linalg.qr(matrix[i : i + _SLAB], mode="r") for i in range(0, len(matrix), _SLAB)]
    upper = np.linalg.qr(np.vstack(slabs), mode="r")
    upper *= np.sign(np.diag(upper))[:, None] / np.sqrt(len(matrix))
    return linalg.solve_triangular(upper, np.eye(width))


def blocks_of(
    design: Design,
    expansions: Sequence[Expansion],
    partitions: Sequence[int],
    scaling: ResponseScaling,
) -> tuple[Block, ...]:
    """Give each term its averages, and standardise its by-variables."""
    means, scalings = [], []
    for j, expansion in enumerate(expansions):
        x, by = design.term(j)
        means.append(column_means(expansion, x, by, design.row_weights))
        scalings.append(
            None
            if by is None or expansion.across
            else _orthonormalising(scaling.per_unit(by, design)[by.any(axis=1)])
        )
        is_own = design.responses == scaling.of_terms[j]  # a term averages over its response's rows
        means[-1] = means[-1] / np.average(is_own, weights=design.row_weights)
    return arrange(expansions, means, scalings, partitions)


def column_means(
    expansion: Expansion, x: np.ndarray, by: np.ndarray | None, weights: np.ndarray | None
) -> np.ndarray:
    """Average a term's columns over the rows; a fine histogram stands in for very many rows."""
    basis = expansion.basis
    if len(x) > _SLAB and by is None:
        cells = np.minimum((basis.unit(x) * _SLAB).astype(np.intp), _SLAB - 1)
        weights = np.bincount(cells, weights, _SLAB)
        x = basis.lower + (np.arange(_SLAB) + 0.5) / _SLAB * (basis.upper - basis.lower)
    return np.average(expansion(x, by), axis=0, weights=weights)
