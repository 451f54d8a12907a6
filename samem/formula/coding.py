"""How terms become columns. patsy decides once; the decision is kept as plain arrays."""

from __future__ import annotations

import itertools
import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
import patsy

from samem.exceptions import DataError, FormulaError
from samem.formula.parser import Terms, codes_in
from samem.formula.variables import Learned, Variable
from samem.frames.state import State, decode, encode
from samem.support import limits
from samem.support.messages import listing

# The variables that one run of columns multiplies, each with its contrast matrix if categorical.
Product = tuple[tuple[str, np.ndarray | None], ...]


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns of one matrix: their names, each term's range, and how to compute them.

    ``omitted`` holds the positions, among all that ``products`` give, of the columns left out.
    """

    names: tuple[str, ...]
    terms: dict[str, tuple[int, int]]
    products: tuple[Product, ...]
    omitted: tuple[int, ...] = ()

    @property
    def codes(self) -> tuple[str, ...]:
        """The variables that the columns are made from."""
        return tuple(dict.fromkeys(code for product in self.products for code, _ in product))

    def matrix(self, values: dict[str, np.ndarray], n_rows: int) -> np.ndarray:
        """Compute the (n_rows, k) matrix from the values of the variables."""
        matrix = np.ones((n_rows, len(self.names)))
        columns, positions = iter(matrix.T), itertools.count()
        for product in self.products:
            # As in patsy, the first variable's columns change fastest.
            parts = product[::-1]
            widths = [math.prod((values[v] if c is None else c).shape[1:]) for v, c in parts]
            for choice in itertools.product(*map(range, widths)):
                if next(positions) in self.omitted:
                    continue
                column = next(columns)
                for (code, contrast), j in zip(parts, choice, strict=True):
                    value = values[code]
                    if contrast is not None:
                        column *= contrast[:, j][value]
                    else:
                        column *= value if value.ndim == 1 else value[:, j]
        return matrix

    @classmethod
    def beside(cls, codings: list[Coding]) -> Coding:
        """Join the columns of several codings; the result has no terms."""
        joined = cls((), {}, ())
        for coding in codings:
            first = len(joined.names) + len(joined.omitted)
            joined = cls(
                joined.names + coding.names,
                {},
                joined.products + coding.products,
                joined.omitted + tuple(first + j for j in coding.omitted),
            )
        return joined

    def without(self, columns: list[int]) -> Coding:
        """Leave out some columns, and any term that has no others."""
        given = [j for j in range(len(self.names) + len(self.omitted)) if j not in self.omitted]
        kept = [j for j in range(len(self.names)) if j not in columns]
        spans = {
            term: (bisect_left(kept, start), bisect_left(kept, stop))
            for term, (start, stop) in self.terms.items()
        }
        return Coding(
            tuple(self.names[j] for j in kept),
            {term: (start, stop) for term, (start, stop) in spans.items() if start < stop},
            self.products,
            tuple(sorted([*self.omitted, *(given[j] for j in columns)])),
        )

    def to_state(self) -> State:
        """Return builtins and plain arrays."""
        return {name: encode(value) for name, value in vars(self).items()}

    @classmethod
    def from_state(cls, state: State) -> Coding:
        """Reverse :meth:`to_state`."""
        return cls(**{name: decode(value) for name, value in state.items()})


class _StandIn:
    """A patsy factor that shows patsy a variable's type without showing it the rows."""

    origin = None

    def __init__(self, code: str, variable: Variable, contrast: object) -> None:
        self.code, self.variable, self.contrast = code, variable, contrast

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: object, eval_env: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
        if self.variable.levels is None:
            return np.zeros((1, self.variable.width))
        return patsy.builtins.C([], self.contrast, list(self.variable.levels))


def choose_coding(terms: Terms, learned: Learned) -> Coding:
    """Let patsy order and name the columns of ``terms`` and pick contrasts of full rank."""
    if not terms:
        return Coding((), {}, ())
    variables, _, contrasts = learned
    _check_levels(terms, variables)
    factors = {c: _StandIn(c, variables[c], contrasts.get(c)) for c in codes_in(terms)}
    termlist = [patsy.Term([factors[code] for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except Exception as error:
        coded = [
            f"{code}, whose levels are {listing(variables[code].levels or (), 10)}"
            for code in factors
            if contrasts.get(code) is not None
        ]
        raise FormulaError(
            f"Cannot code {'; '.join(coded or factors)}: {error}. Check the contrast and its "
            "reference level against the levels in the rows that are used."
        ) from error
    products = tuple(
        tuple((factor.code, _contrast(subterm, factor)) for factor in subterm.factors)
        for subterms in info.term_codings.values()
        for subterm in subterms
    )
    spans = {name: (int(s.start), int(s.stop)) for name, s in info.term_name_slices.items()}
    return Coding(tuple(info.column_names), spans, products)


def _contrast(subterm: patsy.SubtermInfo, factor: _StandIn) -> np.ndarray | None:
    contrast = subterm.contrast_matrices.get(factor)
    return None if contrast is None else np.array(contrast.matrix, dtype=float)


def _check_levels(terms: Terms, variables: dict[str, Variable]) -> None:
    total = 0
    for term in terms:
        widths = []
        for code in term:
            levels = variables[code].levels
            if levels is not None and len(levels) < 2:
                raise DataError(
                    f"{code} has only one level, {listing(levels)}, in the rows that are used. "
                    "Remove it from the formula."
                )
            widths.append(variables[code].width if levels is None else len(levels) - 1)
        total += math.prod(widths)
        if total > limits.MAX_COLUMNS:
            raise FormulaError(
                f"{':'.join(term)} brings the model to {total:,} columns; the limit is "
                f"{limits.MAX_COLUMNS:,}. Merge rare levels, or use (1|id) for subjects."
            )
