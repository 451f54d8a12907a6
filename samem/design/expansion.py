"""The columns of one term: a spline basis, times each of the term's by-variables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samem.design.spline import SplineBasis


@dataclass(frozen=True)
class Expansion:
    """How a term's covariate x and its (N, k) by-variables become columns, a basis for each.

    ============== ================== ======================================
    Term           ``basis``          By-variables
    ============== ================== ======================================
    ``s(x)``       splines in x       none
    ``s(x):z``     splines in x       z, its contrasts, or each of its levels
    ``s(x, z)``    splines in x       z, which ``across`` turns into splines
    ``varying(a)`` the constant alone 1, then the columns of a
    ============== ================== ======================================

    ``has_level`` says whether the columns span a constant: the first by-variable is that constant,
    unless they mark each level of a factor (``is_split``) and so add up to it.
    """

    basis: SplineBasis
    n_by: int = 0
    across: SplineBasis | None = None
    has_level: bool = True
    is_split: bool = False

    @property
    def n_factors(self) -> int:
        """The number of copies of ``basis``."""
        return self.across.df if self.across else max(self.n_by, 1)

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.n_factors * self.basis.df

    def spread(self, values: np.ndarray, by: np.ndarray | None) -> np.ndarray:
        """Multiply (N, df) values of the basis by each by-variable."""
        if by is None:
            return values
        factors = self.across(by[:, 0]) if self.across else by
        return (factors[:, :, None] * values[:, None]).reshape(len(values), self.width)

    def __call__(
        self, x: np.ndarray, by: np.ndarray | None, coefficients: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the columns, (N, width), or their products with (width, m) ``coefficients``."""
        if by is None:
            return self.basis(x, coefficients)
        columns = self.spread(self.basis(x), by)
        return columns if coefficients is None else columns @ coefficients

    @property
    def level(self) -> np.ndarray:
        """(width,) the coefficients of the constant 1, or zeros if there is none."""
        is_part = (np.arange(self.n_factors) == 0) | self.is_split | bool(self.across)
        return np.repeat(is_part * float(self.has_level), self.basis.df)

    @cached_property
    def roughness(self) -> np.ndarray:
        """(width, width) the penalty on bends along x, and for a surface along z too."""
        penalty = np.kron(np.eye(self.n_factors), self.basis.roughness)
        if self.across:
            penalty += np.kron(self.across.roughness, np.eye(self.basis.df))
        return penalty

    @property
    def n_straight(self) -> int:
        """The number of directions that the penalty leaves free."""
        return 2 * (2 if self.across else self.n_factors)
