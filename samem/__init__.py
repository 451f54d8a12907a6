"""Find subgroups in longitudinal data with semiparametric additive mixed-effect models.

The names below, and those of ``samem.datasets``, ``samem.metrics`` and ``samem.exceptions``, are
the whole public interface. Every other module is internal and may change.
"""

__version__ = "0.1.0"

from samem import datasets, exceptions, metrics
from samem.model import SAMEM, load
from samem.results import SAMEMResults

from_formula = SAMEM.from_formula

__all__ = ["SAMEM", "SAMEMResults", "datasets", "exceptions", "from_formula", "load", "metrics"]
