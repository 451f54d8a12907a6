"""One fit under the caller's labels, and its tables."""

from importlib import import_module

#: Released pickles name these in this module, which once held the public classes.
_MOVED = {"_unpickle": "_unpickle_results"} | {
    n: n for n in ("SAMEMResults", "SAMEMResultsWrapper")
}


def __getattr__(name: str) -> object:
    if name not in _MOVED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("samem.model"), _MOVED[name])
