"""Finds collinear columns, whatever their units and origins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from samem.design.terms import SmoothTerm
from samem.exceptions import DataError

# The small sample settles most designs, and the large one those with rare levels.
_SAMPLE_ROWS = (500, 20_000)
_CHUNK_ROWS = 20_000  # bounds the memory of a pass over every row
_ORIGIN_ROWS = 100  # centring only has to be near the mean to save the digits
# The share of a column's spread that no other column may explain. Single precision blurs this much.
_TOLERANCE = 5e-7
# When x is far from zero, a:x is nearly a multiple of a, yet the model is the same as ever.
_PRODUCT_TOLERANCE = 1e-12
_ROUNDING = 4 * np.finfo(float).eps  # a column is a few operations away from the data
# Shares of a column below these come from the tolerated blur, not from a column or a constant.
_LEAST_SHARE = 1e-5
_LEAST_OFFSET = 1e-7
_WHOLE_TOLERANCE = 1e-9  # far above the factorisation's rounding
MOST_NAMED = 8  # named in an error, which must stay readable


@dataclass(frozen=True)
class ColumnGroup:
    """Columns to check, computed on demand for some rows.

    ``blur`` is the error that the columns inherit from a covariate, in units of its rounding.
    """

    names: list[str]
    at: Callable[[np.ndarray | slice], np.ndarray]
    tolerances: list[float]
    blur: float = 0.0

    @classmethod
    def of(cls, matrix: np.ndarray, names: list[str], keep: list[int] | None = None) -> ColumnGroup:
        """Wrap a matrix, or the columns ``keep`` of it."""
        keep = list(range(len(names))) if keep is None else keep
        tolerances = [_PRODUCT_TOLERANCE if ":" in names[j] else _TOLERANCE for j in keep]
        return cls([names[j] for j in keep], lambda rows: matrix[rows][:, keep], tolerances)

    @classmethod
    def of_smooth(cls, term: SmoothTerm, x: np.ndarray, by: np.ndarray | None) -> ColumnGroup:
        """Wrap a term's columns, less any that the constant makes redundant.

        A penalty settles a surface where it has no data, so only its planes must be seen.
        """
        basis, expansion = term.basis, term.expansion
        if term.across and term.penalty:
            straight = (replace(b, interior=(), degree=1) for b in (basis, term.across))
            expansion = replace(expansion, basis=next(straight), across=next(straight))
        first = int(expansion.has_level)
        width = expansion.width - first
        blur = max(abs(basis.lower), abs(basis.upper)) / (basis.upper - basis.lower)

        def at(rows: np.ndarray | slice) -> np.ndarray:
            return expansion(x[rows], None if by is None else by[rows])[:, first:]

        return cls([term.name] * width, at, [_TOLERANCE] * width, blur)


@dataclass(frozen=True)
class Dependence:
    """Column ``position`` is ``offset`` plus the earlier columns times ``coefficients``."""

    position: int
    coefficients: np.ndarray
    offset: float
    name: str
    others: list[str]


@dataclass(frozen=True)
class Factorisation:
    """The R of the QR factorisation of [1, columns - origin], which holds every dependence."""

    triangle: np.ndarray
    origin: np.ndarray
    blocks: list[ColumnGroup]

    def first_dependence(self, columns: list[int] | None = None) -> Dependence | None:
        """Find the first of ``columns``, by default all, that a constant and earlier ones give."""
        names = [name for block in self.blocks for name in block.names]
        tolerances = np.concatenate([block.tolerances for block in self.blocks])
        blur = np.array([block.blur for block in self.blocks for _ in block.names])
        triangle, origin = self.triangle, self.origin
        if columns is not None:
            chosen = triangle[:, [0, *(j + 1 for j in columns)]]
            triangle = np.asarray(np.linalg.qr(chosen, mode="r"))
            names = [names[j] for j in columns]
            origin, tolerances, blur = origin[columns], tolerances[columns], blur[columns]
        means = origin + triangle[0, 1:] / triangle[0, 0]
        centred = triangle[1:, 1:] / abs(triangle[0, 0])
        spreads = np.hypot.reduce(centred, axis=0)
        noise = _ROUNDING * (np.abs(means) + spreads + blur)
        for j, name in enumerate(names):
            coefficients = np.zeros(j)
            if j and spreads[j] > noise[j]:
                coefficients = solve_triangular(centred[:j, :j], centred[:j, j], check_finite=False)
            allowed = tolerances[j] * spreads[j] + noise[j] + np.abs(coefficients) @ noise[:j]
            if abs(centred[j, j]) <= allowed:
                coefficients[np.abs(coefficients) * spreads[:j] <= _LEAST_SHARE * spreads[j]] = 0.0
                offset = means[j] - coefficients @ means[:j]
                if abs(offset) <= _LEAST_OFFSET * (abs(means[j]) + spreads[j]):
                    offset = 0.0
                others = list(dict.fromkeys(names[i] for i in np.flatnonzero(coefficients)))
                return Dependence(j, coefficients, float(offset), name, others)
        return None


def factorise(blocks: list[ColumnGroup], n_rows: int) -> Factorisation | None:
    """Factorise every row, in chunks; return None if a sample of rows already has full rank."""
    if not any(block.names for block in blocks):
        return None

    def columns(rows: np.ndarray | slice) -> np.ndarray:
        return np.hstack([block.at(rows) for block in blocks])

    origin = columns(slice(None, None, n_rows // _ORIGIN_ROWS + 1)).mean(axis=0)
    for size in _SAMPLE_ROWS:
        if size < n_rows:
            sample = columns(np.random.default_rng(0).integers(n_rows, size=size))
            factors = Factorisation(_triangle(None, sample - origin), origin, blocks)
            if not factors.first_dependence():
                return None
    triangle = None
    for start in range(0, n_rows, _CHUNK_ROWS):
        triangle = _triangle(triangle, columns(slice(start, start + _CHUNK_ROWS)) - origin)
    assert triangle is not None
    return Factorisation(triangle, origin, blocks)


def first_dependence(blocks: list[ColumnGroup], n_rows: int) -> Dependence | None:
    """Find the first column that a constant and the columns before it explain."""
    factors = factorise(blocks, n_rows)
    return None if factors is None else factors.first_dependence()


def _triangle(previous: np.ndarray | None, centred: np.ndarray) -> np.ndarray:
    """Update the square R of the QR factorisation of [1, columns] with more rows."""
    size = centred.shape[1] + 1
    previous = np.zeros((size, size)) if previous is None else previous
    rows = np.column_stack([np.ones(len(centred)), centred])
    return np.asarray(np.linalg.qr(np.vstack([rows, previous]), mode="r"))


def check_columns(
    matrix: np.ndarray, names: list[str], place: str
) -> tuple[np.ndarray | None, ColumnGroup]:
    """Refuse collinear columns.

    Returns a vector ``a`` with ``matrix @ a == 1`` if there is one, and the columns that have
    full rank beside a constant.
    """
    constant = None
    keep = list(range(len(names)))
    if "Intercept" in names and (matrix[:, names.index("Intercept")] == 1).all():
        constant = np.eye(len(names))[names.index("Intercept")]
        keep.remove(names.index("Intercept"))
    while found := first_dependence([ColumnGroup.of(matrix, names, keep)], len(matrix)):
        if constant is not None or found.offset == 0:
            raise collinear(found, place)
        constant = np.zeros(len(names))
        constant[keep[: found.position + 1]] = np.append(-found.coefficients, 1) / found.offset
        # Dummies add up to exactly 1, which rounding in the factorisation should not spoil.
        whole = np.rint(constant)
        is_whole = np.abs(constant - whole) < _WHOLE_TOLERANCE * np.abs(whole)
        constant = np.where(is_whole, whole, constant) + 0.0
        del keep[found.position]
    return constant, ColumnGroup.of(matrix, names, keep)


def collinear(found: Dependence, place: str) -> DataError:
    """Word the error for a redundant column."""
    if not found.others:
        return DataError(
            f"{found.name} is constant in the rows that are used, so among {place} it is collinear "
            "with the intercept or has no effect. Remove it, or merge levels that have no rows."
        )
    remedy = "Remove one of them."
    if any(other.startswith("s(") for other in found.others):
        remedy += " A smooth term already includes the straight line in its covariate."
    if any(other.startswith("s(") and ", " in other for other in (found.name, *found.others)):
        remedy += " A surface includes the curve in each of its two."
    if found.others == [found.name]:
        return DataError(
            f"The rows do not determine every coefficient of {found.name}. Lower its df, or if "
            "it is a surface give it a penalty."
        )
    others = ", ".join(found.others[:MOST_NAMED])
    return DataError(
        f"Among {place}, {found.name} is collinear with {others} in the "
        f"rows that are used, so their effects cannot be told apart. {remedy}"
    )


def independent_columns(matrix: np.ndarray) -> list[int]:
    """Return the columns that those before them do not span."""
    triangle = np.linalg.qr(matrix, mode="r")
    kept, basis = [], np.empty((len(triangle), 0))
    for j, column in enumerate(np.transpose(triangle)):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > _TOLERANCE * np.linalg.norm(column):
            kept.append(j)
            basis = np.column_stack([basis, rest / length])
    return kept
