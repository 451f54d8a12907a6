"""Blocks of columns, and the partitions that their coefficients follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samem.design.arrays import Design
from samem.design.expansion import Expansion
from samem.design.spline import SplineBasis


@dataclass(frozen=True, eq=False)
class Block:
    """The columns of one term. A partition's columns are those of its blocks, side by side.

    Attributes
    ----------
    expansion : turns the term's values into columns in the caller's units.
    mean : each such column's average over the rows.
    scaling : (k, k) standardises the by-variables, or None if they need nothing.
    term, partition : its place among the terms, and the partition that its coefficients follow.
    position, span : its place among that partition's blocks, and among its columns.
    """

    expansion: Expansion
    mean: np.ndarray
    scaling: np.ndarray | None
    term: int
    partition: int
    position: int
    span: slice

    @property
    def basis(self) -> SplineBasis:
        """The splines in the term's covariate."""
        return self.expansion.basis

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.expansion.width

    @cached_property
    def to_caller(self) -> np.ndarray:
        """(d, d) turns the block's coefficients into those of the caller's columns."""
        if self.scaling is None:
            return np.eye(self.width)
        return np.kron(self.scaling, np.eye(self.basis.df))

    def values(
        self,
        design: Design,
        rows: np.ndarray | slice = slice(None),
        coefficients: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return some rows of the standardised columns, or their products with coefficients."""
        if self.scaling is not None:
            coefficients = self.to_caller if coefficients is None else self.to_caller @ coefficients
        return self.expansion(*design.term(self.term, rows), coefficients)

    @cached_property
    def level(self) -> np.ndarray:
        """(d,) the coefficients of the constant, or zeros if the columns do not span one."""
        return np.linalg.solve(self.to_caller, self.expansion.level)

    @cached_property
    def average(self) -> np.ndarray:
        """(d,) weights on the coefficients that give their multiple of ``level``."""
        return self.mean @ self.to_caller * self.expansion.has_level

    @cached_property
    def shapes(self) -> np.ndarray:
        """As columns, the coefficients of the curves that average zero; with no level, of all."""
        if not self.expansion.has_level:
            return np.eye(self.width)
        # Leaving out the best supported function keeps the rest far from collinear.
        kept = np.delete(
            np.eye(self.width), np.argmax((self.average * self.level).round(6)), axis=1
        )
        return kept - np.outer(self.level, self.average @ kept)

    def directions(self, form: str) -> np.ndarray:
        """Return, as columns, the ways in which two subgroups' coefficients may differ."""
        ways = {"free": np.eye(self.width), "shape": self.shapes, "level": self.level[:, None]}
        return ways.get(form, np.empty((self.width, 0)))


def arrange(
    expansions: Sequence[Expansion],
    means: Sequence[np.ndarray],
    scalings: Sequence[np.ndarray | None],
    partitions: Sequence[int],
) -> tuple[Block, ...]:
    """Give each term its place in its partition."""
    blocks: list[Block] = []
    for expansion, mean, scaling, partition in zip(
        expansions, means, scalings, partitions, strict=True
    ):
        earlier = [block.width for block in blocks if block.partition == partition]
        span = slice(sum(earlier), sum(earlier) + expansion.width)
        blocks.append(Block(expansion, mean, scaling, len(blocks), partition, len(earlier), span))
    return tuple(blocks)


def partition_widths(blocks: Sequence[Block]) -> tuple[int, ...]:
    """Return each partition's number of columns."""
    return tuple({block.partition: block.span.stop for block in blocks}.values())
