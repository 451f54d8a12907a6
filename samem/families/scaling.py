"""The units of each response, relative to those of the stack of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samem.design.arrays import Design

_LEAST_WITHIN = 1e-4  # of the variance, for a response that hardly changes within subjects


@dataclass(frozen=True)
class ResponseScaling:
    """How each response is standardised.

    A whole row of [W, Z] is divided by its response's unit, and the columns are scaled after that.
    So coefficients map straight to the caller's units, but for ``centres``. A single response
    is a stack of one, with centre 0 and unit 1.

    Attributes
    ----------
    centres, units : (k,).
    of_linear, of_terms : the response of each linear column, and of each term.
    """

    centres: np.ndarray
    units: np.ndarray
    of_linear: np.ndarray
    of_terms: tuple[int, ...]

    @classmethod
    def single(cls, n_linear: int, n_terms: int) -> ResponseScaling:
        """Return the scaling of one response, which changes nothing."""
        return cls(np.zeros(1), np.ones(1), np.zeros(n_linear, dtype=np.intp), (0,) * n_terms)

    @property
    def is_stacked(self) -> bool:
        """Whether there are several responses."""
        return len(self.units) > 1

    def at(
        self, design: Design, rows: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return some rows' centre and unit, (N,); one response's are numbers, which broadcast."""
        response = design.responses[rows] if self.is_stacked else 0
        return self.centres[response], self.units[response]

    def per_unit(
        self, matrix: np.ndarray, design: Design, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Divide each row of a matrix by its response's unit; one response needs no copy."""
        return matrix / self.at(design, rows)[1][:, None] if self.is_stacked else matrix

    @classmethod
    def of(cls, design: Design, of_terms: tuple[int, ...]) -> ResponseScaling:
        """Give the responses the same spread within subjects, so that their errors start alike."""
        response, y = design.responses, design.endog
        if not response.any():
            return cls.single(design.linear.shape[1], len(of_terms))
        centres, sizes = np.bincount(response, y) / np.bincount(response), np.bincount(response)
        total = np.bincount(response, (y - centres[response]) ** 2) / sizes
        cell = design.subject_of_row * len(sizes) + response
        means = np.bincount(cell, y) / np.maximum(np.bincount(cell), 1)
        within = np.bincount(response, (y - means[cell]) ** 2) / sizes
        variances = np.maximum(within, _LEAST_WITHIN * total)
        of_linear = response[np.abs(design.linear).argmax(axis=0)]
        return cls(centres, np.sqrt(variances * np.mean(total / variances)), of_linear, of_terms)
