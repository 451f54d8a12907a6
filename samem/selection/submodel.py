"""A model with some of its smooth terms left out, or made linear."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from samem.design.arrays import Design
from samem.design.blueprint import Blueprint
from samem.formula.coding import Coding
from samem.formula.parser import parse
from samem.formula.writing import as_term, formula_text, smooth_text

#: By term: "linear", "smooth" or "subgroups". Terms that are left out are absent.
Forms = dict[int, str]


def smooth_terms(forms: Forms) -> list[int]:
    """Return the terms that stay curves, in their new order."""
    return [j for j in sorted(forms) if forms[j] != "linear"]


def kept_partitions(blueprint: Blueprint, forms: Forms) -> list[int]:
    """Return the partitions that those terms follow, in their new order."""
    return list(dict.fromkeys(blueprint.partition_of[j] for j in smooth_terms(forms)))


def submodel(blueprint: Blueprint, design: Design, forms: Forms) -> tuple[Blueprint, Design]:
    """Keep the terms in ``forms``, the linear ones as straight lines."""
    smooth = smooth_terms(forms)
    linear = sorted(forms.keys() - smooth)
    partitions, coding = kept_partitions(blueprint, forms), blueprint.linear
    codes = [blueprint.smooths[j].covariate for j in linear]
    width = len(coding.names)
    coding = Coding(
        (*coding.names, *codes),
        coding.terms | {code: (width + k, width + k + 1) for k, code in enumerate(codes)},
        (*coding.products, *(((code, None),) for code in codes)),
        coding.omitted,
    )
    constant = (
        None if blueprint.constant is None else np.append(blueprint.constant, np.zeros(len(codes)))
    )
    smaller = replace(
        blueprint,
        constant=constant,
        smooths=tuple(blueprint.smooths[j] for j in smooth),
        membership_formulas=tuple(blueprint.membership_formulas[j] for j in partitions),
        membership=tuple(blueprint.membership[j] for j in partitions),
        variables={code: blueprint.quantities[code] for code in codes} | blueprint.variables,
        linear=coding,
    )
    return smaller, replace(
        design,
        linear=np.column_stack([design.linear, *(design.smooth[j] for j in linear)]),
        smooth=tuple(design.smooth[j] for j in smooth),
        by=tuple(design.by[j] for j in smooth),
        membership=tuple(design.membership[j] for j in partitions),
    )


def submodel_formula(blueprint: Blueprint, forms: Forms) -> str:
    """Write the formula of that model."""
    parts, smooth = parse(blueprint.formula), smooth_terms(forms)
    linear = sorted(forms.keys() - smooth)
    lines = tuple((as_term(blueprint.smooths[j].covariate),) for j in linear)
    parts = replace(parts, linear=tuple(dict.fromkeys(parts.linear + lines)))
    return formula_text(parts, [smooth_text(parts.smooths[j]) for j in smooth])
