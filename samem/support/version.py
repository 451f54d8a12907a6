"""The version of the package, and of what it runs on."""

import platform
from importlib import import_module

__version__ = "0.1.0"


def versions() -> dict[str, str]:
    """Return the versions that a fit records."""
    names = ("numpy", "scipy", "pandas", "patsy", "statsmodels")
    libraries = {name: str(import_module(name).__version__) for name in names}
    return {"samem": __version__, **libraries, "Python": platform.python_version()}
