"""Find subgroups in longitudinal data with semiparametric additive mixed-effect models.

The names below, and those of ``samem.datasets``, ``samem.metrics``, ``samem.exceptions`` and
``samem.paper``, are the whole public interface. Every other module is internal and may change.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from samem import datasets, exceptions, metrics
from samem.support.version import __version__ as __version__

if _TYPE_CHECKING:
    from samem.interface.pooling import pool
    from samem.interface.results import SAMEMResults
    from samem.model import SAMEM, from_formula, load

__all__ = [
    "SAMEM",
    "SAMEMResults",
    "datasets",
    "exceptions",
    "from_formula",
    "load",
    "metrics",
    "pool",
]


def __getattr__(name: str) -> object:
    """Import the model on first use, so that the data sets and measures load without it."""
    if name not in __all__:
        raise AttributeError(f"module 'samem' has no attribute {name!r}")
    return getattr(
        _import_module("samem.interface.pooling" if name == "pool" else "samem.model"), name
    )


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
