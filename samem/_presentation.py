"""The results' summary, plots and report."""

from __future__ import annotations


class Presentation:
    """The methods of `SAMEMResults` that show things."""
