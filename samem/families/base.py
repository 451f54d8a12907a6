"""What the rest of the package may ask of a family, and of an event."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from samem.design.arrays import Design
from samem.design.blueprint import Blueprint
from samem.design.response import ResponseSpec
from samem.families.errors import Independent, State
from samem.families.observations import Observations, Units
from samem.families.transform import Transform
from samem.mixture.structure import Parameters, Variance


@dataclass(frozen=True, kw_only=True)
class Family(ABC):
    """The distribution of a subject's responses, given its labels.

    Attributes
    ----------
    link : one of ``links``; the first if none is given.
    errors : the correlation of a subject's errors.
    transform : that of the response, if one is estimated. Its parameters are ``Variance.shape``.
    name, title : what ``family=`` takes, and what the summary calls it.
    spec : the values that it takes.
    likelihood : the subclass of `Likelihood` that evaluates it.
    gee : statsmodels' family for the initial GEE.
    in_statsmodels : the class that may be passed as ``family=`` in place of the name.
    with_limits : the family that ``limits=`` turns it into.
    refusal : why it cannot have serial errors, t tails or variances by subgroup.
    allows_for : what it adds, where it is recommended in place of another family.
    has_scale : whether ``Variance.scale`` is estimated; if not, it is 1.
    is_measured : whether the linear predictor has the response's units, and can be standardised.
    is_linear : whether the mean is the linear predictor, so that averages need no integral.
    """

    link: str = ""
    errors: Independent = Independent()
    transform: Transform | None = None

    name: ClassVar[str]
    title: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    spec: ClassVar[ResponseSpec] = ResponseSpec()
    likelihood: ClassVar[Any]  # it refers to this class, so its type cannot be named here
    gee: ClassVar[str]
    in_statsmodels: ClassVar[str] = ""
    with_limits: ClassVar[str] = ""
    refusal: ClassVar[str] = ""
    allows_for: ClassVar[str] = ""
    has_scale: ClassVar[bool] = False
    is_measured: ClassVar[bool] = False
    is_linear: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", self.link or self.links[0])

    @classmethod
    def of(cls, spec: ResponseSpec, link: str, errors: Independent) -> Family:
        """Return the family of a response that has been read."""
        return cls(link=link, errors=errors)

    @abstractmethod
    def to_state(self) -> State:
        """Return it as builtins, with its ``name`` among them."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: State) -> Family:
        """Invert `to_state`."""

    @property
    def argument(self) -> str | None:
        """The code that asks for it after ``family=``, or None if it needs none."""
        return repr(self.name)

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that the response can take."""
        return -np.inf, np.inf

    @property
    def censored_at(self) -> tuple[float, float] | None:
        """Its ``limits=``, infinite where one is absent or a column; None if it has none."""
        return None

    @property
    def categories(self) -> tuple[float, ...]:
        """The values whose probabilities it predicts, if the response is one of a few."""
        return ()

    def thresholds(self, parameters: Parameters) -> np.ndarray:
        """Return the linear predictors at which one of ``categories`` gives way to the next."""
        return np.zeros(0)

    @abstractmethod
    def working(self, has_effects: bool) -> tuple[str, float | None]:
        """Return the initial GEE's working correlation, and its value if that is fixed."""

    @abstractmethod
    def start(self, variance: float, correlation: float, n_effects: int) -> Variance:
        """Return first variance components, from the GEE's residual variance and correlation."""

    @property
    def richer(self) -> dict[str, Family]:
        """The families that may be recommended in its place, by name."""
        return {}

    def remedies(self, is_heaped: bool) -> list[str]:
        """Return what to try if the data have another spread or shape, or a heap at one end."""
        return []

    @property
    def for_search(self) -> Family:
        """The family with the quick integrals that are enough to compare models."""
        return self

    def refinements(self, n_effects: int, visits: np.ndarray) -> list[Family]:
        """Return it with the nodes that it uses now, then with ever more; none if it has none."""
        return []

    def before_finest(self, n_effects: int) -> Family | None:
        """Return it with the next fewer nodes, if it has the most that there are."""
        return None

    @abstractmethod
    def observations(
        self,
        design: Design,
        rows: np.ndarray,
        units: Units,
        parameters: Parameters,
        category: int | None,
    ) -> Observations:
        """Return new observations at some rows, or whether they fall in one of ``categories``."""

    @abstractmethod
    def reported(self, parameters: Parameters, unit: float) -> dict[str, float]:
        """Return its estimated parameters other than variances, by name."""

    @property
    def labels(self) -> dict[str, str]:
        """The summary's words for the reported parameters of its shape, by name."""
        return {}

    def describe(self, blueprint: Blueprint, n_effects: int) -> Iterator[tuple[str, str]]:
        """Yield its lines at the head of the summary."""
        yield from ()

    def remarks(self, parameters: Parameters) -> Iterator[str]:
        """Yield notes on its estimated parameters."""
        yield from ()

    @property
    def ends(self) -> tuple[str, str] | None:
        """Words for a subgroup that stays at the bottom of the range, and for one at the top."""
        return None


class Event:
    """A time to event's factor of the likelihood. This base is that of a model without one.

    A ``likelihood`` is a `Likelihood` and a ``state`` its `Evaluation`, which both refer to this.
    """

    #: Whether each E step must keep the labels' posterior for it.
    needs_posterior = False
    #: What its hazard follows: "value" or "slope", and the position of a response.
    associations: tuple[tuple[str, int], ...] = ()

    def likelihood(self, family: Family) -> Any:
        """Return the subclass of `Likelihood` that evaluates it together with a family."""
        return family.likelihood

    def weigh(self, likelihood: Any, position: int, parameters: Parameters, to: np.ndarray) -> None:
        """Add a batch's log density under each label ``to`` the response's, (L, n)."""

    def penalty(self, parameters: Parameters) -> float:
        """Return minus the log of its weak prior."""
        return 0.0

    def n_parameters(self, sizes: tuple[int, ...]) -> int:
        """Count its parameters."""
        return 0

    def complete(self, parameters: Parameters) -> Parameters:
        """Return the parameters with its own written out, where they were left to default."""
        return parameters

    def steps(self, likelihood: Any) -> list[Callable[[Any], Parameters]]:
        """Return its M steps, each of which takes a ``state``."""
        return []

    def groups(self, parameters: Parameters) -> list:
        """Return its parameters as `ParameterGroup`, for the standard errors."""
        return []

    def to_state(self) -> State | None:
        """Return it as builtins and arrays."""
        return None
