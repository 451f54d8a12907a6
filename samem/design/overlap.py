"""Leaves out the linear columns that the smooth terms already span, as mgcv does.

The side conditions are those of ``gam.side`` in mgcv's manual.
"""

from __future__ import annotations

import numpy as np

from samem.design.arrays import Design
from samem.design.rank import ColumnGroup, check_columns, factorise
from samem.design.terms import SmoothTerm
from samem.formula.coding import Coding
from samem.support.messages import Notes


def drop_spanned(
    coding: Coding, smooths: tuple[SmoothTerm, ...], design: Design, notes: Notes
) -> tuple[Coding, np.ndarray]:
    """Return the linear coding and its (N, k) matrix without the columns that the curves span.

    Each term is set against the curves alone. A dependence that takes two linear terms, such as
    age at entry and age at the visit beside ``s(time)``, is left to be refused: dropping either
    would give its effect to the other.
    """
    names, matrix = list(coding.names), design.linear
    curves = [ColumnGroup.of_smooth(term, *design.term(j)) for j, term in enumerate(smooths)]
    width = sum(len(block.names) for block in curves)
    if not curves or width + len(names) >= len(matrix):
        return coding, matrix
    constant, linear = check_columns(matrix, names, "the linear terms")
    factors = None if constant is None else factorise([*curves, linear], len(matrix))
    basis = list(range(width))
    if constant is None or factors is None or factors.first_dependence(basis):
        return coding, matrix

    position = {name: width + j for j, name in enumerate(linear.names)}
    dropped: list[int] = []
    for term, (start, stop) in coding.terms.items():
        if constant[start:stop].any():
            continue
        # Backwards, so that the first level goes and the rest are contrasts with it.
        kept = list(range(start, stop))[::-1]
        spanning: list[str] = []
        while found := factors.first_dependence(basis + [position[names[j]] for j in kept]):
            spanning += [smooth.name for smooth in smooths if smooth.name in found.others]
            del kept[found.position - width]
        if lost := [j for j in range(start, stop) if j not in kept]:
            dropped += lost
            notes.record(_describe(term, [names[j] for j in lost], spanning, partly=bool(kept)))
    if not dropped:
        return coding, matrix
    return coding.without(dropped), np.ascontiguousarray(np.delete(matrix, dropped, axis=1))


def _describe(term: str, lost: list[str], spanning: list[str], *, partly: bool) -> str:
    curves = " + ".join(dict.fromkeys(spanning))
    if not partly:
        return f"{term} was left out of the linear terms, because {curves} already spans it."
    return (
        f"{', '.join(lost)} {'was' if len(lost) == 1 else 'were'} left out of the linear terms, "
        f"because {curves} already spans that part of {term}. The term's other coefficients are "
        "departures from the curve."
    )
