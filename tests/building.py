"""Build a design from the keywords of ``from_formula``."""

from samem.design import builder
from samem.design.options import DesignOptions


def build(formula, data, **options):
    return builder.build(formula, data, DesignOptions(**options))
