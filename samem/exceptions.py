"""The errors and warnings that samem raises, so that callers can catch or filter them."""

from statsmodels.tools import sm_exceptions

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "FormulaError",
    "LoadError",
    "OptionError",
    "SAMEMError",
    "SAMEMWarning",
    "SubgroupWarning",
]


class SAMEMError(ValueError):
    """Base of every samem error. The message names the cause and the remedy."""


class FormulaError(SAMEMError):
    """The formula cannot be read, or asks for a model that samem does not fit."""


class DataError(SAMEMError):
    """The data cannot be used as they are."""


class OptionError(SAMEMError):
    """An argument has a value that is not allowed."""


class LoadError(SAMEMError):
    """A saved file is damaged, is not samem's, or comes from a newer version."""


class SAMEMWarning(UserWarning):
    """Base of every samem warning."""


class DataWarning(SAMEMWarning):
    """The data look suspect, or the model had to change to suit them."""


class ConvergenceWarning(SAMEMWarning, sm_exceptions.ConvergenceWarning):
    """An optimiser stopped short, or its answer depends on the start."""


class BoundaryWarning(SAMEMWarning):
    """An estimate sits at the edge of its range, such as a variance of zero."""


class SubgroupWarning(SAMEMWarning):
    """The subgroups need a second look, such as a choice at the largest number tried."""


class ExtrapolationWarning(SAMEMWarning):
    """A curve was evaluated beyond the range it was fitted on."""
