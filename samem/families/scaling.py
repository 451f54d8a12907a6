"""The units of several responses whose rows are stacked."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samem.design.arrays import Design

_LEAST_WITHIN = 1e-4  # of the variance, for a response that hardly changes within subjects


@dataclass(frozen=True)
class ResponseScaling:
    """How each response is standardised.

    A whole row of [W, Z] is divided by its response's unit, and the columns are scaled after that.
    So coefficients map straight to the caller's units, but for ``centres``.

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
    def of(cls, design: Design, of_terms: tuple[int, ...]) -> ResponseScaling:
        """Give the responses the same spread within subjects, so that their errors start alike."""
        response, y = design.responses, design.endog
        centres, sizes = np.bincount(response, y) / np.bincount(response), np.bincount(response)
        total = np.bincount(response, (y - centres[response]) ** 2) / sizes
        cell = design.subject_of_row * len(sizes) + response
        means = np.bincount(cell, y) / np.maximum(np.bincount(cell), 1)
        within = np.bincount(response, (y - means[cell]) ** 2) / sizes
        variances = np.maximum(within, _LEAST_WITHIN * total)
        of_linear = response[np.abs(design.linear).argmax(axis=0)]
        return cls(centres, np.sqrt(variances * np.mean(total / variances)), of_linear, of_terms)
