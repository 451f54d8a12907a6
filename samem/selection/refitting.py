"""The ways in which subjects may vary beyond what the formula says, and models that have them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from samem.design.spline import SplineBasis
from samem.estimation.em import Effort, maximise
from samem.estimation.fit import Fit
from samem.families.cohort import Cohort
from samem.families.columns import Columns, blocks_of
from samem.families.effects import INTERCEPT, Covariate, Effect
from samem.families.errors import error_model
from samem.families.roots import loosened
from samem.families.table import with_transform
from samem.families.transform import Transform
from samem.mixture.structure import FIRST_TAIL, Parameters, Structure
from samem.support.limits import MAX_DF

_FIRST_CORRELATION = 0.7  # at the typical gap, as is usual beside a random level
_NEW_VARIANCE = 0.05  # relative to the noise: a new random effect starts small, but not at zero
#: Enough to compare models by BIC, whose differences that matter are several points.
_TRIAL = Effort(
    tolerance=0.1,
    max_rounds=25,
    variance_steps=6,
    criterion="guarded",
    errors_within=40.0,
    errors_tolerance=0.5,
)
_KEPT_COHORTS = 4
#: What arithmetic that has broken down raises; LinAlgError is a ValueError.
BREAKDOWN = (ValueError, ArithmeticError)
Scale = tuple[str, tuple[float, float]]


@dataclass(frozen=True)
class Variation:
    """What is added to the model as it was written.

    Attributes
    ----------
    effects : covariates with the size of their random curve: 1 is a level, and 2 a slope.
    rank : that of the random effects' covariance, if it is reduced.
    time_variable : the covariate along which the errors are serially correlated.
    nugget, heavy : whether there is measurement error beside that, and t tails.
    variances : partitions, with "scaled" or "separate".
    response : "negbin" or "zip", in place of a Poisson count.
    scale : the kind of a transform of the response, and its limits.
    refined : terms whose knots are tripled, once for each mention. This only serves the test.
    """

    effects: tuple[tuple[Covariate, int], ...] = ()
    rank: int | None = None
    time_variable: Covariate | None = None
    nugget: bool = False
    heavy: bool = False
    variances: tuple[tuple[int, str], ...] = ()
    response: str | None = None
    scale: Scale | None = None
    refined: tuple[int, ...] = ()

    @property
    def description(self) -> str:
        """What it adds, in words."""
        parts = {
            "further random effects": self.effects,
            "serial errors": self.time_variable is not None,
            "a nugget": self.nugget,
            "t tails": self.heavy,
            "variances by subgroup": self.variances,
            f"family={self.response!r}": self.response,
            "a transform": self.scale,
            "more knots": self.refined,
        }
        return " and ".join(name for name, has in parts.items() if has) or "nothing added"

    def change_from(self, other: Variation) -> frozenset[tuple[str, Hashable]]:
        """Return the attributes in which it differs from another, with its own values."""
        return frozenset(vars(self).items() - vars(other).items())

    def size_on(self, covariate: Covariate) -> int:
        """Return the size of the random curve on a covariate, or 0."""
        return dict(self.effects).get(covariate, 0)

    def with_effect(self, covariate: Covariate, size: int) -> Variation:
        """Return it with another size of random curve on a covariate, at full rank."""
        effects = {**dict(self.effects), covariate: size}
        return replace(self, effects=tuple(sorted(e for e in effects.items() if e[1])), rank=None)


@dataclass(frozen=True)
class Structures:
    """What may be added, given the formula and the data.

    Attributes
    ----------
    sizes : by covariate, the sizes of random curve to choose from, ascending.
    effect : returns the random effect of a size on a covariate.
    time_variables : the covariates that behave as time, and whether each is tied within a subject.
    powers : the limits under which a power of the response may be tried; None if no transform may.
    transform : returns the transform of a kind, between some limits.
    grade : whether a fit passes its checks, and the most by which a mean misses its range.
    """

    sizes: dict[Covariate, tuple[int, ...]]
    effect: Callable[[Covariate, int], Effect]
    time_variables: dict[Covariate, bool]
    powers: list[tuple[float, float]] | None
    transform: Callable[[str, tuple[float, float]], Transform]
    grade: Callable[[Cohort, Fit], tuple[bool, float]] | None = None


@dataclass(frozen=True)
class Model:
    """A fit under some variation, with the cohort in those columns."""

    variation: Variation
    cohort: Cohort
    fit: Fit

    @cached_property
    def score(self) -> float:
        """Its BIC, guarded against chance splits."""
        return self.fit.score("guarded")


class Refitter:
    """Fits one cohort under any variation. ``written`` is what the caller asked for.

    Attributes
    ----------
    skipped : the rivals that could not be fitted, in words, each with the cause.
    barred : the random effects, or the variations without any, not to be tried again.
    settled : the variation last chosen, which is to blame if the work under it breaks down.
    passed_over : the BIC that was given up for a model that fits better.
    """

    def __init__(self, plain: Cohort, written: Structure, offered: Structures) -> None:
        self.plain, self.written, self.offered = plain, written, offered
        self.skipped: dict[str, str] = {}
        self.barred: set[Hashable] = set()
        self.settled, self.passed_over = Variation(), 0.0

    def cohort(self, variation: Variation) -> Cohort:
        """Return the subjects in the columns of a variation."""
        key = replace(variation, heavy=False, variances=())
        if key == Variation():
            return self.plain
        return self.plain.remembered(
            "variations", key, lambda: self.plain.with_columns(self._columns(key)), _KEPT_COHORTS
        )

    def _columns(self, variation: Variation) -> Columns:
        columns, design = self.plain.columns, self.plain.design
        if variation.effects:
            added = [self.offered.effect(*effect) for effect in variation.effects]
            columns = columns.with_effects(
                design, added if columns.scaling.is_stacked else [INTERCEPT, *added]
            )
        family = columns.family.for_search
        family = family.richer[variation.response] if variation.response else family
        if variation.scale:
            family = with_transform(family, self.offered.transform(*variation.scale))
        if variation.rank is not None:
            columns = replace(columns, ranks={0: variation.rank})
        if variation.time_variable is not None:
            errors = error_model("car1", None, variation.nugget, design, variation.time_variable)
            family = replace(family, errors=errors)
        elif variation.nugget:
            family = replace(family, errors=replace(family.errors, has_nugget=True))
        columns = replace(columns, family=family)
        if variation.refined:
            expansions = [block.expansion for block in columns.blocks]
            for term in variation.refined:
                finer = _finer(expansions[term].basis, design.smooth[term])
                expansions[term] = replace(expansions[term], basis=finer)
            partitions = [block.partition for block in columns.blocks]
            columns = replace(
                columns, blocks=blocks_of(design, expansions, partitions, columns.scaling)
            )
        return columns

    def structure(self, model: Model, variation: Variation) -> Structure:
        """Return a model's structure under another variation."""
        return replace(
            model.fit.structure,
            heavy_tails=self.written.heavy_tails or variation.heavy,
            variances={**dict(variation.variances), **self.written.variances},
        )

    def start(self, model: Model, variation: Variation) -> Parameters:
        """Carry a model's parameters over to another variation."""
        old, new = model.cohort.columns, self.cohort(variation).columns
        design, parameters = self.plain.design, model.fit.parameters
        structure = self.structure(model, variation)
        kept = {
            (j, name): values
            for (j, name), values in parameters.extras.items()
            if {"root": j == structure.separate, "log_scale": j in structure.scaled}.get(name, True)
        }
        tail = min(
            parameters.variance.tail, np.inf if model.fit.structure.heavy_tails else FIRST_TAIL
        )
        parameters = replace(parameters, extras=kept).with_variance(
            tail=tail if structure.heavy_tails else np.inf
        )
        if (variation.effects, variation.rank) != (model.variation.effects, model.variation.rank):
            before, after = (c.raw_effects(design, slice(None)) @ c.random_map for c in (old, new))
            projection = np.linalg.lstsq(after.T @ after, after.T @ before, rcond=None)[0]
            parameters = loosened(new, parameters.with_roots(projection.__matmul__), _NEW_VARIANCE)
        if (errors := new.family.errors) != old.family.errors:
            if not errors.is_serial:  # the effects must be free to take over what the process held
                parameters = loosened(new, parameters, _NEW_VARIANCE)
            values = dict(zip(errors.bounds, errors.start(_FIRST_CORRELATION), strict=True))
            if errors.time_variable == old.family.errors.time_variable:
                values |= zip(
                    old.family.errors.bounds, parameters.variance.dependence, strict=False
                )
            parameters = parameters.with_variance(
                dependence=tuple(values[k] for k in errors.bounds)
            )
        if (variation.response, variation.scale) != (
            model.variation.response,
            model.variation.scale,
        ):
            parameters = parameters.with_variance(shape=new.family.start(1.0, 0.0, 0).shape)
        if variation.refined != model.variation.refined:
            curves: list[list[np.ndarray]] = [[] for _ in parameters.curves]
            for was, now in zip(old.blocks, new.blocks, strict=True):
                heights = was.values(
                    design, coefficients=parameters.curves[was.partition][:, was.span].T
                )
                curves[now.partition].append(
                    np.linalg.lstsq(now.values(design), heights, rcond=None)[0].T
                )
            parameters = replace(parameters, curves=tuple(map(np.hstack, curves)))
        return parameters

    def refit(self, model: Model, variation: Variation, to_beat: float = np.inf) -> Model:
        """Fit a model under another variation, giving up once it cannot get below ``to_beat``."""
        cohort = self.cohort(variation)
        effort = replace(_TRIAL, to_beat=to_beat)
        if cohort.columns.family != model.cohort.columns.family:
            effort = replace(effort, errors_within=np.inf)  # they start far from their best
        fit = maximise(
            cohort, self.structure(model, variation), self.start(model, variation), effort
        )
        if not np.isfinite(fit.llf):
            raise FloatingPointError("its likelihood is not finite")
        return Model(variation, cohort, fit)

    def attempt(
        self, model: Model, variation: Variation, to_beat: float = np.inf, name: str = ""
    ) -> Model | None:
        """Refit as a rival. The caller did not ask for it, so one that fails is only noted."""
        if (variation.effects or variation) in self.barred:
            return None
        try:
            return self.refit(model, variation, to_beat)
        except BREAKDOWN as error:
            self.skip(name or variation.description, error)
            return None

    def skip(self, name: str, error: Exception) -> None:
        """Note a rival that could not be fitted."""
        self.skipped.setdefault(name, str(error).rstrip(".") or type(error).__name__)


def _finer(basis: SplineBasis, x: np.ndarray) -> SplineBasis:
    """Return a basis of up to three times as many pieces."""
    values = np.unique(x)
    count = min(3 * len(basis.interior) + 2, min(len(values) // 3, MAX_DF - 1) - basis.degree)
    if count <= len(basis.interior):
        return basis
    return replace(basis, interior=tuple(np.quantile(values, np.linspace(0, 1, count + 2)[1:-1])))
