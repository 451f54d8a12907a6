"""The options of a fit."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Settings:
    """The options of a fit, with the defaults filled in.

    ``allowed`` holds each term's permitted numbers of subgroups, ``fixed_labels`` says which
    partitions the caller gave, and ``versions`` those of the libraries that did the fit.
    ``limits`` holds those that are numbers, and infinity for the others.
    """

    cov_struct: str
    fixed_correlation: float | None
    method: str
    criterion: str
    allowed: tuple[tuple[int, ...], ...]
    fixed_labels: tuple[bool, ...]
    max_subgroups: int
    min_size: int
    n_starts: int | None
    seed: int
    versions: dict[str, str]
    nugget: bool = False
    tails: str = "normal"
    family: str = "gaussian"
    link: str = "identity"
    limits: tuple[float, float] | None = None
    path: str = "auto"
    variable_labels: dict[str, str] = field(default_factory=dict)
    transform: str | None = None

    @property
    def of_model(self) -> tuple[str, float | None, dict[str, Any]]:
        """The settings that belong to the model, as its constructor takes them."""
        names = ("nugget", "tails", "family", "link", "limits", "variable_labels", "transform")
        options = {name: getattr(self, name) for name in names}
        return self.cov_struct, self.fixed_correlation, options
