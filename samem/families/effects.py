"""Random effects that are added to those of the formula."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from samem.design.arrays import Design
from samem.design.expansion import Expansion
from samem.design.spline import SplineBasis


class Covariate(NamedTuple):
    """Where a covariate lies in a design.

    ``source`` is "level", "linear", "time", or for a smooth term "smooth" (its covariate),
    "product" (that, with its by-variables) or "across" (a surface's second covariate).
    """

    source: str
    position: int = 0

    @property
    def is_of_term(self) -> bool:
        """Whether ``position`` is that of a smooth term."""
        return self.source in ("smooth", "product", "across")

    def values(self, design: Design, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return it in the caller's units."""
        if self.source == "across":
            return design.term(self.position, rows)[1][:, 0]
        if self.source in ("smooth", "product"):
            return design.smooth[self.position][rows]
        if self.source == "linear":
            return design.linear[rows, self.position]
        assert design.time is not None
        return design.time[rows]


TIME = Covariate("time")


class Power(NamedTuple):
    """A random level (power 0) or slope (1). Old files also hold named powers of z-scores."""

    covariate: Covariate
    power: int = 1
    centre: float = 0.0
    spread: float = 1.0
    name: str = ""

    def values(self, design: Design, rows: np.ndarray | slice) -> np.ndarray:
        """Return its column, (N, 1)."""
        if self.power == 0:
            return np.ones_like(design.endog[rows])[:, None]
        standard = (self.covariate.values(design, rows) - self.centre) / self.spread
        return reduce(np.multiply, [standard] * self.power)[:, None]

    def keeping(self, columns: tuple[int, ...]) -> Power:
        """Return it with only some of its columns."""
        return self


INTERCEPT = Power(Covariate("level"), 0)


class RandomCurve(NamedTuple):
    """A random curve: the functions ``kept`` of a basis, which other effects do not span."""

    covariate: Covariate
    basis: SplineBasis
    kept: tuple[int, ...]

    def values(self, design: Design, rows: np.ndarray | slice) -> np.ndarray:
        """Return its columns, (N, width)."""
        if self.covariate.source == "product":
            x, by = design.term(self.covariate.position, rows)
            return Expansion(self.basis, by.shape[1])(x, by)[:, self.kept]
        return self.basis(self.covariate.values(design, rows))[:, self.kept]

    def keeping(self, columns: tuple[int, ...]) -> RandomCurve:
        """Return it with only some of its columns."""
        return self._replace(kept=tuple(self.kept[k] for k in columns))


Effect = Power | RandomCurve
